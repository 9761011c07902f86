"""Excel workbooks, new and old."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.packed import ZIP
from torchlong.io.tables.reading import Reading, flag
from torchlong.io.tables.table import Rows, Table, find_header, from_rows, without_trailing_blanks
from torchlong.messages import note, some, warn

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_LAST_ROW = 2**20


def read_workbook(raw: bytes, path: Path, reading: Reading) -> Table:
    """The sheet asked for, or else the only one that looks like a table of visits."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and the like
            sheets = dict(_new_sheets(raw) if raw.startswith(ZIP) else _old_sheets(raw))
    except InputError as error:
        raise InputError(f"{path} cannot be read. {error}") from error
    except Exception as error:  # the two libraries raise errors of many kinds on a damaged file
        raise InputError(
            f"{path} is not a readable Excel workbook ({type(error).__name__}). It may be damaged, "
            "locked by a password or of another kind. Save the table as .xlsx or CSV."
        ) from error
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


def _new_sheets(raw: bytes) -> Iterator[tuple[str, Rows]]:
    import openpyxl  # it parses with defusedxml, and so expands no entity

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    limits.check_limit(unpacked, limits.FILE_BYTES, "bytes once unpacked")
    load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    values, formulas = (load(io.BytesIO(raw), data_only=only) for only in (True, False))
    count = 0
    for sheet, source in zip(values.worksheets, formulas.worksheets, strict=True):
        sheet.reset_dimensions()  # what a file declares is often wrong
        source.reset_dimensions()
        rows = {}
        for line, pair in enumerate(zip(sheet.rows, source.rows, strict=True), 1):
            count += len(pair[0])
            limits.check_limit(count, limits.TABLE_CELLS, "cells")
            limits.check_limit(line, _LAST_ROW, "rows")
            if row := without_trailing_blanks(list(map(_value, *pair))):
                rows[line] = row
        yield sheet.title, rows


def _value(cell: Any, source: Any) -> Any:
    if cell.value is None:
        # A formula that no spreadsheet has computed yet is text to refuse, not a missing value.
        return str(source.value) if source.data_type == "f" and cell.data_type == "n" else ""
    return _as_shown(cell.value, cell.number_format)


def _old_sheets(raw: bytes) -> Iterator[tuple[str, Rows]]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=raw, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype != xlrd.XL_CELL_NUMBER:
            return _as_shown(cell.value, "")
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _as_shown(cell.value, style.format_str if style else "")

    for sheet in book.sheets():
        rows = (without_trailing_blanks(list(map(value, row))) for row in sheet.get_rows())
        yield sheet.name, {line: row for line, row in enumerate(rows, 1) if row}


def _as_shown(value: Any, number_format: str | None) -> Any:
    """The subject 007 may be the number 7, shown with zeros before it."""
    if isinstance(value, str):
        return value.strip()
    padded = re.fullmatch("00+", number_format or "")
    if padded and isinstance(value, int | float) and value % 1 == 0:
        return f"{int(value):0{len(padded[0])}d}"
    return value
