"""A run's files. docs/run-format.md describes them; a change needs a new FORMAT_VERSION.

In place of its meshes, a run of shapes has these tensors.

- By visit and object: the squared distance ``local_heights``, with its ``local_gradients`` and
  ``local_hessians`` in the stage and sources ``local_values``, and its ``local_dimensions``; the
  observed ``local_volumes`` and ``local_radii``, with their ``_residuals``, and
  ``local_fitted_volumes``; and ``local_net_volumes``, without the visit covariates' effects.
- ``local_point_variances (2, m)``: each vertex's residual variance between and within subjects.
  ``local_point_labels (m,)``, if its volumes had several labels.
- With own anatomies: the template's ``harmonics_``, the ``law_`` of ``shapes/anatomy/law.py``, and
  the ``own_`` of ``shapes/anatomy/subjects.py``. By visit, ``local_weights``, ``local_suspects``,
  the harmonics of its change as ``local_changes``, and ``local_digests``: the SHA-256 of its time,
  covariates, head size and shapes as they were read. The quadratics are then of the subjects'
  levels, slopes and bends, as ``Departed`` in ``shapes/evidence.py`` has them.
- With scores: ``link`` (a, b, log σ_u, c, d, log σ_v); the covariates' effects on the two
  ``departures``; the effects' ``slopes`` on a subject's mean time, about ``usual_time``; and
  ``scanned``, the visits that have shapes.

With pieces or classes, ``momenta`` has a leading axis of the pieces of each class. A geodesic's
``position`` is in the manifold's chart. Its ``velocity`` and ``modulation`` are too if the setting
``flat`` is true, and are otherwise tangent vectors. ``tests/saved_runs`` has runs of each format.
"""

import hashlib
import io
import json
import os
import re
import warnings
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from safetensors import SafetensorError
from safetensors.torch import load, save

from torchlong.data.cohort import Columns
from torchlong.errors import InputError
from torchlong.inference.results import CONSTANT, VALUE, Data, Record, Result
from torchlong.io.exports import write_cohort
from torchlong.io.runs.checkpoints import write_durably
from torchlong.io.runs.upgrade import upgrade_run, upgraded_tree, with_upgraded_covariance
from torchlong.io.runs.upgrade_shapes import upgrade_shapes
from torchlong.io.shapes.writing import object_suffix, write_series, write_shape
from torchlong.io.tables.delimited import unescaped, write_csv
from torchlong.model.parameters import prefixed
from torchlong.model.quantities import CLASS
from torchlong.recipes.blueprint import Blueprint
from torchlong.recipes.family import OwnCode
from torchlong.sampler.protocol import Values
from torchlong.shapes.clock.results import FOLDERS
from torchlong.shapes.results import ShapeResult, is_atlas, shapes_of
from torchlong.shapes.saving import restored_clock, restored_shapes

FORMAT_VERSION = 8
SUMMARY, TENSORS, REPORT = "summary.json", "model.safetensors", "report.html"

_TABLES = ("individuals", "visits", "traces")
_EXPORTS = re.compile(
    r"fitted(\.csv)?|template(_\d+)?\.vtk|trajectory(\.(csv|png|pvd))?|report\.html|view_\w+\.png"
)
_ARRAYS = ("observed", "censored", "design", "visit_design", "events", "clusters")
_ROOT = "covariance_root."
_FIT_STATISTICS = (
    "standard_errors",
    "log_likelihood",
    "monte_carlo_error",
    "degrees_of_freedom",
    "correlation_errors",
)
_FRAMES = 21  # along the average trajectory of shapes


def is_entry(name: str) -> bool:
    """Whether a run of any model may have it, so that it must not outlive that run."""
    own = (SUMMARY, TENSORS, *FOLDERS, *(f"{table}.csv" for table in _TABLES))
    return name in own or bool(_EXPORTS.fullmatch(name))


def write_files(result: Result, folder: Path) -> None:
    _write_exports(result, folder)
    _write(result, folder)


def _write(result: Result, folder: Path) -> str:
    """Gives the checksum of the summary, which holds those of all the other files."""
    tensors = result.tensors() | {_ROOT + k: x for k, x in (result.covariance_root or {}).items()}
    arrays = {name: getattr(result.data, name) for name in _ARRAYS}
    tensors |= {name: torch.from_numpy(np.array(x)) for name, x in arrays.items() if x is not None}
    write_durably(folder / TENSORS, save({k: v.contiguous().clone() for k, v in tensors.items()}))
    checksums = {TENSORS: _checksum((folder / TENSORS).read_bytes())}
    tables = result.individuals, result.visits, result.record.traces
    for name, table in zip(_TABLES, tables, strict=True):
        write_csv(table, path := folder / f"{name}.csv")
        with path.open("r+b") as file:
            checksums[path.name] = _checksum(_as_written(file.read()))
            os.fsync(file.fileno())
    for name, part in result.parts.items():
        (folder / name).mkdir()
        checksums[name] = _write(part, folder / name)
    summary = {
        "format_version": FORMAT_VERSION,
        "model": result.name,
        "converged": not result.record.convergence["objections"],
        "parameters": result.parameters,
        **(result.statistics or {}),
        "suspect_visits": result.suspect_visits,
        "convergence": result.record.convergence,
        "settings": result.settings,
        "columns": result.columns._asdict(),
        "warnings": result.record.warnings,
        "doubts": result.record.doubts,
        "notes": result.record.notes,
        "fingerprint": result.record.fingerprint,
        "checksums": checksums,
    }
    summary["checksums"] = checksums | {SUMMARY: _checksum_of_summary(summary)}
    write_durably(folder / SUMMARY, (json.dumps(summary, indent=2) + "\n").encode())
    return summary["checksums"][SUMMARY]


def read_files(folder: Path, code: OwnCode) -> Result:
    try:
        summary = json.loads(_bytes(folder / SUMMARY))
        if summary["format_version"] <= FORMAT_VERSION:
            return _read(folder, summary, code)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RecursionError, SafetensorError) as error:
        cause = (
            error if isinstance(error, _Damage) else f"{SUMMARY}: {type(error).__name__}: {error}"
        )
        raise InputError(
            f"The run in {folder} is damaged ({cause}). Copy it again, or fit again."
        ) from error
    raise InputError(
        f"The run in {folder} has format {summary['format_version']}, and this torchlong reads "
        f"up to {FORMAT_VERSION}. Upgrade to a newer torchlong."
    )


def write_trajectory(result: ShapeResult, path: Path, ages: np.ndarray) -> None:
    """Of shapes, for ParaView."""
    trajectory = result.shapes
    frames = [list(shapes) for shapes in trajectory.average(ages).values()]
    write_series(ages, frames, trajectory.speeds(ages), path, result.frame)


class _Damage(ValueError):
    """Names its file."""


def _write_exports(result: Result, folder: Path) -> None:
    """For other programs. Loading needs none of them."""
    if not result.of_scores.has_shapes:
        write_csv(result.of_scores.average_curve().reset_index(), folder / "trajectory.csv")
    if (shapes := shapes_of(result)) and not find_spec("pyvista"):
        warnings.warn(
            "The run is saved whole, but without the mesh files for other programs, which need "
            "pyvista. To get them, load it where pyvista is installed, and save it again.",
            RuntimeWarning,
            stacklevel=2,
        )
        return
    write_cohort(result.fitted(), folder / "fitted.csv")
    if shapes:
        _write_shapes(shapes, folder)


def _write_shapes(result: ShapeResult, folder: Path) -> None:
    trajectory = result.shapes
    templates = trajectory.average(trajectory.reference_time)
    for index, (shape,) in enumerate(templates.values()):
        write_shape(
            shape, folder / f"template{object_suffix(index, len(templates))}.vtk", result.frame
        )
    if not is_atlas(result):
        write_trajectory(result, folder / "trajectory.pvd", result.ages(_FRAMES))


def _read(folder: Path, summary: dict[str, Any], code: OwnCode) -> Result:
    def verified(name: str) -> bytes:
        content = _bytes(folder / name)
        content = content if name == TENSORS else _as_written(content)
        if _checksum(content) != summary["checksums"][name]:
            raise _Damage(f"{name} is not as it was saved")
        return content

    if _checksum_of_summary(summary) != summary["checksums"][SUMMARY]:
        raise _Damage(f"{SUMMARY} is not as it was saved")
    with torch.device("cpu"):  # safetensors puts empty tensors on the default device
        tensors = {name: tensor.clone() for name, tensor in load(verified(TENSORS)).items()}
    upgrade_run(summary, tensors)
    individuals, visits, traces = (_table(verified(f"{name}.csv")) for name in _TABLES)
    names, arrays = summary["columns"], {x: tensors[x].numpy() for x in _ARRAYS if x in tensors}
    messages: dict[str, Any] = {
        name: tuple(summary[name]) for name in ("warnings", "notes", "doubts")
    }
    how = summary["settings"], traces, summary["convergence"], prefixed(tensors, CONSTANT)
    common: dict[str, Any] = {
        "name": summary["model"],
        "parameters": summary["parameters"],
        "individuals": individuals,
        "data": Data(
            Columns(names["subject"], names["time"], (*names["features"],)), visits, **arrays
        ),
        "record": Record(*how, summary["fingerprint"], **messages),
        "statistics": {name: summary[name] for name in _FIT_STATISTICS if name in summary} or None,
        "covariance_root": prefixed(tensors, _ROOT) or None,
    }
    result: Result
    if "scanned" in tensors:
        parts = (_read_channel(folder / name, summary["checksums"][name]) for name in FOLDERS)
        result = restored_clock(common, tensors, *parts)
    elif "template" in tensors:
        upgrade_shapes(common, tensors)
        result = restored_shapes(common, tensors)
    else:
        result = _numbers(common, tensors, code)
    return with_upgraded_covariance(result, tensors)


def _numbers(common: dict[str, Any], tensors: Values, code: OwnCode) -> Result:
    record, data = common["record"], common["data"]
    blueprint = Blueprint(common["name"], record.settings, data.columns, code)
    if record.constants:
        model = blueprint.model(record.constants)
        return Result(**common, model=model, values=model.tree.nested(prefixed(tensors, VALUE)))
    constants, values = upgraded_tree(
        blueprint, data, common["individuals"], common["parameters"], tensors
    )
    common = common | {"record": replace(record, constants=constants)}
    return Result(**common, model=blueprint.model(constants), values=values)


def _read_channel(folder: Path, checksum: str) -> Result:
    summary = json.loads(_bytes(folder / SUMMARY))
    if summary["checksums"][SUMMARY] != checksum:
        raise _Damage(f"{folder.name} is that of another run")
    return _read(folder, summary, OwnCode())


def _table(content: bytes) -> pd.DataFrame:
    """Read as text first: subjects named 007 or NA keep their names, and numbers every digit."""
    table = pd.read_csv(io.BytesIO(content), dtype=str, na_filter=False)
    types = {"subject": str, "phase": str, "iteration": int, CLASS: int}
    for name in table.columns:
        cells = table[name].map(unescaped) if name in types else table[name].replace("", "nan")
        table[name] = cells.astype(types.get(name, float))
    return table


def _bytes(path: Path) -> bytes:
    if not path.is_file():
        raise _Damage(f"{path.name} is missing")
    return path.read_bytes()


def _as_written(text: bytes) -> bytes:
    """Copying between systems may have changed the ends of the lines, and added a mark."""
    if text.partition(b"\n")[0].endswith(b"\r"):
        text = text.replace(b"\r\n", b"\n")
    return text.removeprefix(b"\xef\xbb\xbf")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _checksum_of_summary(summary: dict[str, Any]) -> str:
    """Of all its other entries, however the file is laid out."""
    entries = {key: value for key, value in summary.items() if key != "checksums"}
    return _checksum(json.dumps(entries, sort_keys=True).encode())
