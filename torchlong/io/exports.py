"""Write a cohort as a table that :func:`torchlong.read_cohort` reads."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.io.shapes.writing import object_suffix, write_shape
from torchlong.io.tables.delimited import write_csv

PointData = Mapping[str, Mapping[str, Sequence[np.ndarray]]]
"""By object and then by name, an array per visit with a row per point."""


def check_table_destination(path: Path, with_meshes: bool, overwrite: bool) -> None:
    if path.suffix.lower() != ".csv":
        raise InputError(f"Cannot write {path}. Give a name ending in .csv.")
    for taken in (path, path.with_suffix("")) if with_meshes else (path,):
        if taken.exists() and not overwrite:
            raise InputError(
                f"{taken} exists. Choose another name, or replace it with --overwrite "
                "(in Python, overwrite=True)."
            )


def write_cohort(cohort: Cohort, path: Path, point_data: PointData | None = None) -> None:
    """Meshes go in a folder of its name, numbered by row, so that no subject's name is a path."""
    table = cohort.to_frame()
    path.parent.mkdir(parents=True, exist_ok=True)
    for index, (name, shapes) in enumerate(cohort.objects.items() if cohort.values is None else ()):
        path.with_suffix("").mkdir(exist_ok=True)
        suffix, arrays = object_suffix(index, len(cohort.objects)), (point_data or {}).get(name, {})
        table[name] = [f"{path.stem}/{row + 1:05d}{suffix}.vtk" for row in range(len(cohort))]
        for row, (shape, file) in enumerate(zip(shapes, table[name], strict=True)):
            write_shape(shape, path.parent / file, **{k: v[row] for k, v in arrays.items()})
    write_csv(table, path)
