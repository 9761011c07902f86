"""A table from whatever the user gives: a DataFrame, a file of any kind, or a folder."""

import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from torchlong.errors import InputError
from torchlong.io.bids import is_bids, read_bids
from torchlong.io.faults import naming
from torchlong.io.freesurfer import is_qdec, is_subjects_dir, plain_qdec, qdec_in, with_asegs
from torchlong.io.limits import read_bytes
from torchlong.io.packed import unpacked
from torchlong.io.peers.deformetrica import read_data_set
from torchlong.io.shapes.files import SUFFIXES, names_a_shape
from torchlong.io.tables.delimited import read_delimited
from torchlong.io.tables.packages import kind_of, read_package
from torchlong.io.tables.reading import Reading
from torchlong.io.tables.spreadsheets import MARKS, read_workbook
from torchlong.io.tables.table import Table, from_frame
from torchlong.io.text import decode
from torchlong.io.unread import SHAPES, TABLES, refuse_unread
from torchlong.messages import note

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_SECOND_FILES = (".img", ".img.gz")


def open_table(data: Data, reading: Reading) -> Table:
    if isinstance(data, pd.DataFrame):
        return with_asegs(from_frame(data, reading), reading)
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"A table is read from a path or a DataFrame, not a {type(data).__name__}."
        )
    path = Path(data)
    if os.path.isdir(path):  # noqa: PTH112, since it never raises
        if is_subjects_dir(path):
            return _read_file(qdec_in(path), reading, path.absolute())
        return (
            read_bids(path, reading)
            if is_bids(path) and not _shapes_in(path)
            else _list_folder(path)
        )
    if path.suffix.lower() == ".xml":
        return read_data_set(path)
    if path.name.lower().endswith(SUFFIXES):
        raise InputError(f"{path} is one shape. Give a table of visits, or a folder of shapes.")
    return _read_file(path, reading)


def _read_file(path: Path, reading: Reading, subjects_dir: Path | str | None = None) -> Table:
    raw = read_bytes(path)
    with naming(path, InputError):
        raw, name = unpacked(raw, path.name)
    refuse_unread(name, TABLES, path)
    if raw.startswith(MARKS):
        table = read_workbook(raw, path, reading)
    elif kind := kind_of(raw, name):
        table = read_package(*kind, raw, path, reading)
    else:
        if is_qdec(text := decode(raw, path, reading.encoding)):
            text, named = plain_qdec(text)
            subjects_dir = subjects_dir or named
        table = read_delimited(text, path, reading)
    return with_asegs(table, reading, subjects_dir)


def _shapes_in(folder: Path) -> list[str]:
    """A volume in two files counts by its header."""
    visible = (entry.name for entry in folder.iterdir() if not entry.name.startswith("."))
    return sorted(x for x in visible if names_a_shape(x) and not x.lower().endswith(_SECOND_FILES))


def _list_folder(folder: Path) -> Table:
    """Each file is a subject of its name, seen once. So it can be prepared, not fitted."""
    if not (files := _shapes_in(folder)):
        for entry in folder.iterdir():
            refuse_unread(entry.name, SHAPES, entry)
        raise InputError(f"{folder} is a folder with no shapes in it. Give a table of visits.")
    stems = [
        next((name[: -len(x)] for x in SUFFIXES if name.lower().endswith(x)), name)
        for name in files
    ]
    note(f"{folder} is a folder, so each shape in it is a subject seen once, at time 0.")
    cells = {
        "subject": stems if len(set(stems)) == len(files) else files,
        "time": 0.0,
        "mesh": files,
    }
    return Table(pd.DataFrame(cells, files), str(folder), "file", folder)
