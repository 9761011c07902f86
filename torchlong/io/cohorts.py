"""Turn a table of visits into a cohort, and back."""

import os
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort, Columns
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.io.meshes import SUFFIXES, read_shape, write_shape
from torchlong.io.tables import number, read_table

_USUAL_NAMES = {
    "subject": ("subject", "subject_id", "participant_id", "participant", "patient", "id"),
    "time": ("age", "time", "years", "year", "months", "month", "days", "day"),
}
_MOST_PROBLEMS = 10
T = TypeVar("T")


def read_cohort(
    data: str | os.PathLike[str] | pd.DataFrame,
    *,
    subject: str | None = None,
    time: str | None = None,
    features: str | list[str] | None = None,
) -> Cohort:
    """Read a table with one row per visit: a subject, a time and a mesh.

    Parameters
    ----------
    data
        A CSV or TSV file, whose mesh paths are relative to it; or a DataFrame, whose mesh column
        holds paths, pyvista meshes or :class:`Shape` objects.
    subject, time
        The columns, if their names are not among the usual ones.
    features
        The column of meshes, if there are several.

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
    columns = Columns(
        _column(table, "subject", subject, where),
        _column(table, "time", time, where),
        _mesh_column(table, features, where),
    )
    if len(set(columns)) < len(columns):
        raise InputError(f"{where}: subject, time and mesh need three columns, not {[*columns]}.")

    problems: list[str] = []

    def read(column: str, convert: Callable[[Any], T]) -> list[T]:
        values = []
        for place, cell in zip(places, table[column], strict=True):
            try:
                if _is_blank(cell):
                    raise InputError("the cell is empty. Fill it in, or remove the row.")
                values.append(convert(cell))
            except InputError as error:
                problems.append(f"{where}, {place}, column {column!r}: {error}")
        return values

    subjects = read(columns.subject, lambda cell: unicodedata.normalize("NFC", str(cell).strip()))
    times = read(columns.time, number)
    shapes = read(columns.mesh, lambda cell: _shape(cell, folder))
    if problems:
        more = len(problems) - _MOST_PROBLEMS
        raise InputError("\n".join(problems[:_MOST_PROBLEMS] + [f"And {more} more."] * (more > 0)))
    return Cohort(tuple(subjects), np.array(times), tuple(shapes), columns)


def write_cohort(cohort: Cohort, path: Path) -> None:
    """Write a table that :func:`read_cohort` reads, with its meshes in a folder of its name.

    The meshes are numbered by row, so that no subject's name becomes a path.
    """
    (path.parent / path.stem).mkdir(parents=True, exist_ok=True)
    names = [f"{path.stem}/{row + 1:05d}.vtk" for row in range(len(cohort))]
    for shape, name in zip(cohort.shapes, names, strict=True):
        write_shape(shape, path.parent / name)
    cohort.to_frame().assign(**{cohort.columns.mesh: names}).to_csv(path, index=False)


def _is_blank(cell: Any) -> bool:
    return (
        not cell.strip()
        if isinstance(cell, str)
        else pd.api.types.is_scalar(cell) and pd.isna(cell)
    )


def _shape(cell: Any, folder: Path) -> Shape:
    if not isinstance(cell, str):
        return read_shape(cell)
    path = folder / cell.strip()
    return read_shape(path if path.exists() else folder / cell.strip().replace("\\", "/"))


def _column(table: pd.DataFrame, role: str, given: str | None, where: str) -> str:
    """The column asked for, or else the first usual name that the table has, in any letter case."""
    names = list(table.columns)
    if names.count(given) == 1:
        return str(given)
    for wanted in [given] if given else _USUAL_NAMES[role]:
        found = [name for name in names if _plain(name) == _plain(wanted)]
        if len(found) > 1:
            raise InputError(
                f"{where} has {len(found)} columns named {wanted!r}. Rename all but one."
            )
        if found:
            return str(found[0])
    lack = f"no column {given!r}" if given else f"no column that is plainly the {role}"
    raise InputError(
        f"{where} has {lack}. Its columns are {', '.join(map(repr, names))}. "
        f"Name one with --{role} (in Python, {role}=)."
    )


def _plain(name: str) -> str:
    return "".join(letter for letter in name.casefold() if letter.isalnum())


def _mesh_column(table: pd.DataFrame, features: str | list[str] | None, where: str) -> str:
    def is_mesh(cell: Any) -> bool:
        if isinstance(cell, str | os.PathLike):
            return str(cell).strip().lower().endswith(SUFFIXES)
        return hasattr(cell, "points")

    if features:
        found = features.split(",") if isinstance(features, str) else list(features)
    else:
        found = [n for n, cells in table.items() if _plain(n) == "mesh" or any(map(is_mesh, cells))]
    if not found:
        raise InputError(
            f"{where} has no column of meshes. Add one named 'mesh', with paths relative to it."
        )
    if len(found) > 1:
        raise InputError(
            f"{where} has several columns of meshes: {', '.join(map(repr, found))}. "
            "The shape model fits one; choose it with --features (in Python, features=)."
        )
    return _column(table, "features", found[0].strip(), where)
