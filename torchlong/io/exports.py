"""Write a table that :func:`torchlong.read_cohort` reads, with any meshes beside it."""

import os
from pathlib import Path

import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.data.shape import SPACE, Shape
from torchlong.errors import InputError
from torchlong.io.shapes.writing import object_suffix, write_shape
from torchlong.io.tables.delimited import write_csv


def check_file_destination(
    path: Path, suffixes: tuple[str, ...], overwrite: bool, with_meshes: bool = False
) -> None:
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(
            f"Cannot write {path}. Give a file's name ending in {' or '.join(suffixes)}."
        )
    check_creatable(path.with_suffix("") if with_meshes else path.parent)
    for taken in (path, path.with_suffix("")) if with_meshes else (path,):
        if taken.exists() and not overwrite:
            raise InputError(
                f"{taken} exists. Choose another name, or replace it with --overwrite "
                "(in Python, overwrite=True)."
            )


def check_creatable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"{folder} cannot be created: {nearest} is not a writable folder.")


def write_cohort(
    table: Cohort | pd.DataFrame, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a cohort, or a table such as a forecast, to a CSV file.

    Shapes go in a folder of its name, numbered by row, with any ``_uncertainty`` as point data.
    """
    path, table = Path(path), table.to_frame() if isinstance(table, Cohort) else table.copy()
    objects = ((name, cells) for name, cells in table.items() if cells.dtype == object)
    meshes = [name for name, cells in objects if any(isinstance(x, Shape) for x in cells)]
    check_file_destination(path, (".csv",), overwrite, bool(meshes))
    (path.with_suffix("") if meshes else path.parent).mkdir(parents=True, exist_ok=True)
    for index, name in enumerate(meshes):
        suffix, extra = object_suffix(index, len(meshes)), f"{name}_uncertainty"
        files = [f"{path.stem}/{row + 1:05d}{suffix}.vtk" for row in range(len(table))]
        data = (
            [{"uncertainty": x} for x in table.pop(extra)] if extra in table else [{}] * len(table)
        )
        for shape, file, point_data in zip(table[name], files, data, strict=True):
            if isinstance(shape, Shape):
                write_shape(shape, path.parent / file, table.attrs.get(SPACE), **point_data)
        table[name] = pd.Series(files, table.index).where(table[name].notna())
    write_csv(table, path)
