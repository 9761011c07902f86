"""Deformetrica's ``data_set.xml`` as a table, and its ``model.xml`` as a model."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from torchlong.errors import InputError
from torchlong.io.faults import naming, refusing
from torchlong.io.limits import read_bytes
from torchlong.io.paths import Finder
from torchlong.io.tables.table import Table, text_of
from torchlong.io.text import read_text, unmarked
from torchlong.io.xml import parse_xml
from torchlong.messages import note, some, warn
from torchlong.shapes.options import ShapeModel

_STARTS = {
    "initial-control-points": "control_points",
    "initial-momenta": "momenta",
    "initial-modulation-matrix": "modulation",
}
_OBJECT = ("deformable-object-type", "attachment-type", "kernel-width", "noise-std", "filename")
_KINDS = ("surfacemesh", "polyline", "pointcloud", "landmark")


class Settings(NamedTuple):
    model: ShapeModel
    seed: int | None


class _Document:
    """Tags in any letter case. Those that nothing asks for are remembered, to be warned of."""

    def __init__(self, path: Path, root: str, other: str) -> None:
        self.path, raw, self._unknown = path, read_bytes(path), dict[str, None]()
        with naming(path, InputError):
            self.root = parse_xml(unmarked(raw).lstrip())
        if _tag(self.root) != root:
            raise InputError(
                f"{path} starts with <{self.root.tag}>, not with Deformetrica's <{root}>. {other}"
            )

    def children(self, element: Element, known: Collection[str]) -> dict[str, list[Element]]:
        found: dict[str, list[Element]] = {name: [] for name in known}
        for child in element:
            if _tag(child) in found:
                found[_tag(child)].append(child)
            else:
                self._unknown[f"<{child.tag}>"] = None
        return found

    def text(self, elements: list[Element]) -> str | None:
        if len(elements) > 1:
            raise InputError(f"{self.path} has <{elements[0].tag}> twice in one place. Keep one.")
        return text_of(elements[0].text) or None if elements else None

    def number(self, elements: list[Element], kind: type = float) -> Any:
        text = self.text(elements)
        noun = "a whole number" if kind is int else "a number"
        with refusing(f"{self.path}: <{elements and elements[0].tag}> is {text!r}, not {noun}."):
            return None if text is None else kind(text)

    def warn_of_unknown(self) -> None:
        if self._unknown:
            warn(f"{self.path}: torchlong has no use for {some(self._unknown, 30)}, and goes on.")


def read_data_set(path: Path) -> Table:
    document = _Document(path, "data-set", "A model.xml is given with --model.")
    rows, places, seen = [], [], set[str]()
    for subject in document.children(document.root, ["subject"])["subject"]:
        if (name := _attribute(subject, "id")) in seen:
            warn(f"{path} has the subject {name!r} twice. Their visits are taken as one subject's.")
        seen.add(name)
        for count, visit in enumerate(document.children(subject, ["visit"])["visit"], 1):
            parts = document.children(visit, ["age", "filename"])
            row = {"subject": name, "age": document.text(parts["age"])}
            places.append(f"{name!r}, visit {_attribute(visit, 'id') or count}")
            for file in parts["filename"]:
                if (column := _attribute(file, "object_id") or "mesh") in row:
                    raise InputError(f"{path}, subject {places[-1]}: {column!r} is there twice.")
                row[column] = text_of(file.text)
            rows.append(row)
    document.warn_of_unknown()
    if not rows:
        raise InputError(f"{path} has no <visit> within a <subject>.")
    note(f"{path} is a data set of Deformetrica.")
    return Table(pd.DataFrame(rows, places, dtype=object), str(path), "subject", path.parent)


def read_model(path: str | os.PathLike[str]) -> ShapeModel:
    """The settings and starting values in Deformetrica's ``model.xml``, as a model to fit."""
    return read_settings(Path(path)).model


def read_settings(path: Path) -> Settings:
    document = _Document(path, "model", "A data_set.xml is given as the data.")
    known = ["model-type", "dimension", "random-seed", "template", "deformation-parameters"]
    top, finder = document.children(document.root, [*known, *_STARTS]), Finder(path.parent)
    if (
        kind := document.text(top["model-type"]) or "LongitudinalAtlas"
    ).lower() != "longitudinalatlas":
        warn(
            f"{path} describes a {kind}, but torchlong fits a LongitudinalAtlas with its settings."
        )

    options: dict[str, Any] = {
        "distance": {},
        "distance_width": {},
        "template": {},
        "noise_std": {},
    }
    for template in top["template"]:
        for element in document.children(template, ["object"])["object"]:
            for option, value in _object(document, element, finder).items():
                if value is not None:
                    options[option][_attribute(element, "id") or "mesh"] = value
    options = {option: values for option, values in options.items() if values}
    for element in top["deformation-parameters"]:
        parts = document.children(element, ["kernel-width", "number-of-sources"])
        options["deformation_width"] = document.number(parts["kernel-width"])
        options["sources"] = document.number(parts["number-of-sources"], int)
    files = {option: document.text(top[tag]) for tag, option in _STARTS.items()}
    options |= _starts({option: finder.find(file) for option, file in files.items() if file})
    dimension, points = document.number(top["dimension"], int), options.get("control_points")
    if dimension not in (None, 2, 3) or (points is not None and points.shape[1] < (dimension or 0)):
        raise InputError(f"{path}: <dimension> must be 2 or 3, and that of the control points.")
    document.warn_of_unknown()
    try:
        return Settings(ShapeModel(**options), document.number(top["random-seed"], int))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _object(document: _Document, element: Element, finder: Finder) -> dict[str, Any]:
    parts = document.children(element, _OBJECT)
    kind, distance, file = (document.text(parts[_OBJECT[k]]) for k in (0, 1, 4))
    if (kind := (kind or _KINDS[0]).lower()) not in _KINDS:
        raise InputError(
            f"{document.path}: torchlong fits a SurfaceMesh, PolyLine, PointCloud or Landmark, "
            f"not an object of the type {kind!r}."
        )
    noise = document.number(parts["noise-std"])
    return {
        "distance": "landmark" if kind == "landmark" else (distance or "varifold").lower(),
        "distance_width": document.number(parts["kernel-width"]) or None,
        "template": file and finder.find(file),
        "noise_std": noise if noise and noise > 0 else None,
    }


def _starts(files: dict[str, Path]) -> dict[str, np.ndarray]:
    arrays = {option: _matrix(path, option == "momenta") for option, path in files.items()}
    if "modulation" in arrays and "control_points" in arrays:
        matrix, (n, d) = arrays["modulation"], arrays["control_points"].shape
        if len(matrix) != n * d:
            raise InputError(
                f"{files['modulation']} has {len(matrix)} rows, but {n} control points in {d}D "
                f"need {n * d}."
            )
        arrays["modulation"] = matrix.T.reshape(-1, n, d)
    return arrays


def _matrix(path: Path, counted: bool) -> np.ndarray:
    """If it may be ``counted``, a first line can give the number of sets, and their two sizes."""
    with refusing(f"{path} is not rows of numbers, all of one length."):
        first, *rest = re.findall(r"(?m)^[ \t]*[^#\s].*", read_text(path).replace("\r", "\n"))
        sets, *sizes = np.loadtxt([first], ndmin=1)
        body = np.loadtxt(rest or [first], ndmin=2)
        if not (counted and len(sizes) == 2 and rest and body.shape == (sets * sizes[0], sizes[1])):
            return np.loadtxt([first, *rest], ndmin=2)
    if sets != 1:
        raise InputError(f"{path} holds {sets:g} sets of momenta, not one.")
    return body


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2].lower().replace("_", "-")


def _attribute(element: Element, name: str) -> str:
    values = {key.lower().replace("-", "_"): value for key, value in element.attrib.items()}
    return text_of(values.get(name, ""))
