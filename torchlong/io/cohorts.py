"""Turn a table of visits into a cohort, and back."""

import os
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.io.columns import choose_columns, holds_meshes
from torchlong.io.meshes import read_shape, write_shape
from torchlong.io.tables import is_blank, number, read_table, score

_MOST_PROBLEMS = 10
_TOTALS = ("total", "sum", "mean", "average")  # what a spreadsheet puts under a table
T = TypeVar("T")


def read_cohort(
    data: str | os.PathLike[str] | pd.DataFrame,
    *,
    subject: str | None = None,
    time: str | None = None,
    features: str | list[str] | None = None,
) -> Cohort:
    """Read a table with one row per visit: a subject, a time, and a mesh or some numbers.

    Parameters
    ----------
    data
        A CSV or TSV file, whose mesh paths are relative to it; or a DataFrame, whose mesh column
        holds paths, pyvista meshes or :class:`Shape` objects.
    subject, time
        The columns, if their names are not among the usual ones.
    features
        The columns to fit, in order. By default the column of meshes; or else the landmarks; or
        else every column of numbers that changes within subjects.

    Raises
    ------
    InputError
        Listing the rows that cannot be read.
    """
    if isinstance(data, pd.DataFrame):
        indexed = [name for name in data.index.names if name and name not in data.columns]
        table, where, folder = data.reset_index(indexed) if indexed else data, "The table", Path()
        places = [f"row {label}" for label in data.index]
    elif isinstance(data, str | os.PathLike):
        table, where, folder = read_table(Path(data)), str(data), Path(data).parent
        places = [f"line {line}" for line in table.index]
    else:
        raise InputError(
            f"A cohort is read from a path or a DataFrame, not a {type(data).__name__}."
        )
    table = table.rename(columns=lambda name: str(name).strip())
    if table.empty:
        raise InputError(f"{where} has no rows.")
    columns = choose_columns(table, where, subject, time, features)

    problems: list[str] = []

    def read(column: str, convert: Callable[[Any], T], required: bool = True) -> list[T]:
        values = []
        for place, cell in zip(places, table[column], strict=True):
            try:
                if required and is_blank(cell):
                    raise InputError("the cell is empty. Fill it in, or remove the row.")
                values.append(convert(cell))
            except InputError as error:
                problems.append(f"{where}, {place}, column {column!r}: {error}")
        return values

    subjects = read(columns.subject, lambda cell: unicodedata.normalize("NFC", str(cell).strip()))
    times = read(columns.time, number)
    shapes, values = [], []
    if holds_meshes(table, columns.features[0]):
        shapes = read(columns.features[0], lambda cell: _shape(cell, folder))
    else:
        values = [read(name, score, required=False) for name in columns.features]
    if subjects and subjects[-1].casefold() in _TOTALS and subjects.count(subjects[-1]) == 1:
        problems.append(f"{where}, {places[-1]}: {subjects[-1]!r} is no subject. Remove that row.")
    if problems:
        more = len(problems) - _MOST_PROBLEMS
        raise InputError("\n".join(problems[:_MOST_PROBLEMS] + [f"And {more} more."] * (more > 0)))
    cells = np.ascontiguousarray(np.array(values).T) if values else None
    return Cohort(tuple(subjects), np.array(times), columns, tuple(shapes), cells)


def write_cohort(cohort: Cohort, path: Path) -> None:
    """Write a table that :func:`read_cohort` reads, with any meshes in a folder of its name.

    The meshes are numbered by row, so that no subject's name becomes a path.
    """
    table = cohort.to_frame()
    if cohort.values is None:
        (path.parent / path.stem).mkdir(parents=True, exist_ok=True)
        names = [f"{path.stem}/{row + 1:05d}.vtk" for row in range(len(cohort))]
        for shape, name in zip(cohort.shapes, names, strict=True):
            write_shape(shape, path.parent / name)
        table[cohort.columns.features[0]] = names
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False)


def _shape(cell: Any, folder: Path) -> Shape:
    if not isinstance(cell, str):
        return read_shape(cell)
    path = folder / cell.strip()
    return read_shape(path if path.exists() else folder / cell.strip().replace("\\", "/"))
