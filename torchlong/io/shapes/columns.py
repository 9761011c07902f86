"""A table's columns of shapes."""

import os
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torchlong.data.drawing import draw_surfaces
from torchlong.data.shape import Elsewhere, Segmented, Shape
from torchlong.errors import InputError
from torchlong.geometry.mesh import KINDS
from torchlong.io.paths import Finder
from torchlong.io.shapes.files import is_volume, open_shape
from torchlong.io.shapes.labels import split_labels
from torchlong.io.shapes.voxels import UNORIENTED
from torchlong.io.tables.names import plain
from torchlong.io.tables.numbers import Numbers
from torchlong.io.tables.reading import Labels, flag
from torchlong.io.tables.table import Table
from torchlong.io.tables.visits import Faults
from torchlong.messages import doubt, note, some, warn
from torchlong.progress import tracked
from torchlong.workers import Workers


def read_objects(
    table: Table,
    numbers: Numbers,
    columns: list[str],
    label: Labels | None,
    faults: Faults,
    workers: Workers,
    own: np.ndarray,
) -> dict[str, list[Shape | None]]:
    """By object, a shape per row; ``None`` where the cell is empty or at fault.

    Only this process's ``own`` rows are opened. Of the others it learns sizes, digests and faults.
    """
    objects = {}
    for name, (column, values) in _plan(table, columns, label).items():
        finder, shapes, found = Finder(table.folder), list[Shape | None](), list[Any]()
        spellings: dict[Path, dict[str, int]] = defaultdict(dict)
        for row, cell in enumerate(tracked(list(table.cells[column]), f"reading {name}", "shapes")):
            shape = None
            try:
                if not numbers.is_missing(cell):
                    source = cell
                    if isinstance(cell, str | os.PathLike):
                        source = finder.find(str(cell))
                        spellings[source].setdefault(str(cell).strip().strip('"'), row)
                    shape = open_shape(source, values) if own[row] else None
            except InputError as error:
                found += [(row, column, str(error))] * bool(own[row])
            shapes.append(shape)
        for row, fault in draw_surfaces(shapes, name).items():
            shapes[row] = None
            found.append((row, column, fault))
        faults += workers.join(found)
        _say_remarks(table, column, shapes, workers)
        if workers.size > 1:
            outlines = [(row, Elsewhere.outline(x)) for row, x in enumerate(shapes) if x]
            for row, outline in workers.join(outlines):
                shapes[row] = shapes[row] or Elsewhere(*outline)
        _check_moved(finder, spellings, column, faults)
        objects[name] = _of_one_kind(shapes, column, faults)
    return objects


def _say_remarks(table: Table, column: str, shapes: list[Shape | None], workers: Workers) -> None:
    """Once for all the files that each is true of."""
    places = defaultdict(list)
    own = [(row, text) for row, shape in enumerate(shapes) if shape for text in shape._remarks]
    for row, text in sorted(workers.join(own)):
        cell = table.cells[column].iloc[row]
        places[text].append(cell if isinstance(cell, str | os.PathLike) else table.place(row))
    for text, files in places.items():
        (warn if text == UNORIENTED else doubt)(f"{some(dict.fromkeys(files), 4)}: {text}")


def _of_one_kind(shapes: list[Shape | None], column: str, faults: Faults) -> list[Shape | None]:
    kinds = Counter(shape.order for shape in shapes if shape)
    usual = max(kinds, key=kinds.__getitem__, default=0)
    faults += [
        (row, column, f"this is a {KINDS[shape.order]}, but most are {KINDS[usual]}s.")
        for row, shape in enumerate(shapes)
        if shape and shape.order != usual
    ]
    return shapes


def _plan(table: Table, columns: list[str], label: Labels | None) -> dict[str, tuple[str, Any]]:
    """Each object's column and labels. Named labels draw several objects from one volume."""
    volumes = [name for name in columns if any(map(is_volume, table.cells[name]))]
    named, common = split_labels(label)
    if (named or common) and not volumes:
        warn(f"{table.where} names no label volume, so the label is not used.")
        named = {}
    plan = {name: (name, named.get(name, common)) for name in columns}
    if new := {name: values for name, values in named.items() if name not in columns}:
        if len(volumes) != 1:
            raise InputError(
                f"There is a label for {some(map(repr, new))}, but the columns of volumes are "
                f"{some(map(repr, volumes))}. Use those names with {flag('label')}."
            )
        if volumes[0] not in named and not common:
            del plan[volumes[0]]
        plan |= {name: (volumes[0], values) for name, values in new.items()}
    if volumes:
        note(f"The volumes in {some(map(repr, volumes))} became surfaces, in mm in the scanner.")
    return plan


def segment_names(
    objects: Mapping[str, Sequence[Shape | None]], workers: Workers
) -> dict[str, str]:
    """By object, those of its labels. 3D Slicer numbers segments in the order they were drawn."""
    found = dict[str, str]()
    for name, shapes in objects.items():
        own = [
            pair for x in shapes if isinstance(x, Segmented) for pair in x.header.segments.items()
        ]
        pairs = sorted(
            {(value, plain(word)): (value, word) for value, word in workers.join(own)}.values()
        )
        for (value, first), (other, second) in pairwise(pairs):
            if value == other:
                raise InputError(
                    f"In {name!r}, the label {value} is the segment {first!r} in some files, and "
                    f"{second!r} in others. Give the segment's name with {flag('label')}; "
                    f"or if those are one structure, both, as {f'{first}|{second}'!r}."
                )
        found |= {name: ", ".join(word for _, word in pairs)} if pairs else {}
    return found


def _check_moved(
    finder: Finder, spellings: dict[Path, dict[str, int]], column: str, faults: Faults
) -> None:
    for path, rows in spellings.items():
        if len(rows) > 1:  # different files, which only end alike
            faults += [
                (row, column, f"{text} does not exist, and {path} cannot stand for several files.")
                for text, row in rows.items()
                if text in finder.moved
            ]
    if finder.moved:
        written, found = next(iter(finder.moved.items()))
        warn(
            f"{len(finder.moved)} paths in {column!r} are not on this machine, and were found "
            f"beside the table by their last parts: {written} is {found}."
        )
