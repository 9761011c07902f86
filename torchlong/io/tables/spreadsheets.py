"""Excel workbooks, new and old."""

import io
import re
import warnings
import zipfile
from pathlib import Path

import pandas as pd

from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.faults import naming, refusing
from torchlong.io.tables.reading import Reading, flag
from torchlong.io.tables.table import Rows, Table, find_header, from_rows, without_trailing_blanks
from torchlong.messages import note, some, warn

Place = tuple[int, int]  # a row and a column, counted from 1

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FILLED = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)\d+"[^>]*(?<!/)>')
_ROW = re.compile(rb'<(?:\w+:)?row [^>]*?\br="(\d+)"[^>]*(?<!/)>')
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_ERROR = re.compile(
    rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>(?:<f[^>]*>[^<]*</f>|<f[^>]*/>)?'
    rb"<v>(#(?!N/A)[^<]*)"
)
_UNREADABLE = (
    "It is not a readable Excel workbook. It may be damaged, locked by a password or of another "
    "kind. Save the table as .xlsx or CSV."
)


def read_workbook(raw: bytes, path: Path, reading: Reading) -> Table:
    """The sheet asked for, or else the only one that looks like a table of visits."""
    with naming(path, InputError), refusing(_UNREADABLE), warnings.catch_warnings(action="ignore"):
        errors = _check_sheets(zipfile.ZipFile(io.BytesIO(raw))) if raw.startswith(MARKS[0]) else {}
        frames = pd.read_excel(io.BytesIO(raw), None, header=None, dtype=object, na_filter=False)
    sheets = {name: _rows(frame, errors) for name, frame in frames.items()}
    if reading.sheet is not None:
        found = [name for name in sheets if name.casefold() == str(reading.sheet).casefold()]
    else:
        ranks = {name: find_header(rows, reading)[0] for name, rows in sheets.items() if rows}
        found = [name for name, rank in ranks.items() if rank == max(ranks.values())]
        if len(found) == 1 and (
            others := [x for x, rank in ranks.items() if rank and x not in found]
        ):
            warn(
                f"{path}: the sheet {found[0]!r} is read, not {some(map(repr, others))}. "
                f"Or set {flag('sheet')}."
            )
    if len(found) != 1:
        raise InputError(
            f"{path} has the sheets {', '.join(map(repr, sheets))}. "
            f"Name one that holds the visits with {flag('sheet')}."
        )
    note(f"{path} is a workbook, read from its sheet {found[0]!r}.")
    return from_rows(sheets[found[0]], f"{path}, sheet {found[0]!r}", "row", path.parent, reading)


def _check_sheets(archive: zipfile.ZipFile) -> dict[Place, str]:
    """pandas fills a sheet up to its farthest cell, and reads an uncomputed formula as empty.

    It gives NaN for every error. Only #N/A means missing, so this returns the others by place.
    """
    unpacked, errors = sum(entry.file_size for entry in archive.infolist()), dict[Place, str]()
    limits.check_limit(unpacked, limits.FILE_BYTES, "bytes once unpacked")
    for sheet in (archive.read(x) for x in archive.namelist() if "worksheets/" in x):
        letters = max(_FILLED.findall(sheet), key=lambda x: (len(x), x), default=b"A")
        limits.check_limit(rows := max(map(int, _ROW.findall(sheet)), default=0), 2**20, "rows")
        limits.check_limit(rows * _column(letters), limits.TABLE_CELLS, "cells")
        if found := _UNCOMPUTED.search(sheet):
            raise InputError(
                f"Its cell {found[1].decode()} holds a formula that has not been computed. Open "
                "the workbook in a spreadsheet, and save it."
            )
        errors |= {(int(row), _column(x)): text.decode() for x, row, text in _ERROR.findall(sheet)}
    return errors


def _column(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**k for k, letter in enumerate(letters[::-1]))


def _rows(frame: pd.DataFrame, errors: dict[Place, str]) -> Rows:
    rows = (
        [
            x.strip() if isinstance(x, str) else x if pd.notna(x) else errors.get((line, k), "")
            for k, x in enumerate(row, 1)
        ]
        for line, row in enumerate(frame.to_numpy(), 1)
    )
    return {line: row for line, row in enumerate(map(without_trailing_blanks, rows), 1) if row}
