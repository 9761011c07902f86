"""A table of raw cells under their column names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.tables import names
from torchlong.io.tables.reading import Reading, listed
from torchlong.messages import note, some

Rows = dict[int, list[Any]]
"""By line number, the rows that hold anything, without their trailing empty cells."""

_TITLE_ROWS = 200
_INVISIBLE = re.compile("[\u200b\u2060\ufeff\u200e\u200f]")


@dataclass(frozen=True, eq=False)
class Table:
    """The index of ``cells`` numbers the file's lines or rows, which ``noun`` names.

    Paths in the cells are relative to ``folder``. ``categories`` name the numbers in some columns.
    If the table was rearranged, ``source`` gives the line and the column that a cell came from, and
    ``units`` those of its new columns. ``missing`` has any words that the file declares so.
    ``time`` is the default of that option, if the file's format has one.
    """

    cells: pd.DataFrame
    where: str
    noun: str = "line"
    folder: Path = Path()
    categories: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    source: Callable[[int, str], tuple[Any, str]] | None = None
    units: Mapping[str, str | None] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    time: str | None = None

    def place(self, row: int, column: str | None = None) -> str:
        line = self.cells.index[row]
        if column is None:
            return f"{self.where}, {self.noun} {line}"
        if self.source:
            line, column = self.source(row, column)
        return f"{self.where}, {self.noun} {line}, column {column!r}"

    def texts(self, name: str) -> np.ndarray:
        return np.array([text_of(cell) for cell in self.cells[name].tolist()], object)

    def with_column(self, name: str, cells: Any) -> "Table":
        wider = self.cells.copy(deep=False)
        wider[name] = np.array(cells, object)
        return replace(self, cells=wider)


def from_frame(frame: pd.DataFrame, reading: Reading) -> Table:
    """Named levels of the index become columns. So may two unnamed ones: subject, then time."""
    has_subject = any(names.stem(str(name)) in names.SUBJECT for name in frame.columns)
    if frame.index.nlevels == 2 and not (any(frame.index.names) or has_subject or reading.subject):
        frame = frame.rename_axis(["subject", "time"])
    levels = [name for name in frame.index.names if name and name not in frame.columns]
    if len(set(levels)) < len(levels):
        raise InputError(f"The table's index has two levels of one name: {levels}. Rename one.")
    cells = frame.reset_index(levels) if levels else frame
    cells = cells.set_axis([text_of(name) for name in cells.columns], axis=1)
    if cells.empty:
        raise InputError("The table has no rows.")
    return Table(cells.set_axis(list(frame.index)), "The table", "row")


def from_rows(rows: Rows, where: str, noun: str, folder: Path, reading: Reading) -> Table:
    """Titles above the header, and any repeats of it below, are passed over."""
    first = find_header(rows, reading)[1]
    header = [text_of(cell) for cell in rows[first]] if first is not None else []
    body = {line: row for line, row in rows.items() if first is not None and line > first}
    remarks = [line for line, row in body.items() if row == header or _is_comment(row)]
    for line in remarks:
        del body[line]
    if not body:
        raise InputError(f"{where} has no rows of data under a header.")
    if skipped := [line for line in rows if first is not None and line < first] + remarks:
        note(f"Passed over as titles, comments or repeated headers: {noun} {some(skipped)}.")
    limits.check_limit(len(body) * len(header), limits.TABLE_CELLS, "cells", where)
    if noun == "row":  # in a sheet, a cell beyond the header is a side note, and shifts nothing
        header += [""] * (max(map(len, body.values())) - len(header))
    for line, row in body.items():
        if len(row) > len(header):
            raise InputError(
                f"{where}, {noun} {line}: {len(row)} cells under {len(header)} column names. "
                "Name every column, and put quotes around cells that hold the separator."
            )
    cells = [row + [""] * (len(header) - len(row)) for row in body.values()]
    return Table(pd.DataFrame(cells, list(body), header, dtype=object), where, noun, folder)


def find_header(rows: Rows, reading: Reading) -> tuple[int, int | None]:
    """How many of the subject and the time it names, and its line.

    Failing those names, it is the first line that is full to the table's usual width.
    """
    subjects = (
        {*map(names.stem, [reading.subject, *listed(reading.subject)])}
        if reading.subject
        else set(names.SUBJECT)
    )
    times = (
        {*map(names.stem, [reading.time, *reading.time.split("+")])}
        if reading.time
        else {*names.TIME, *names.DATE}
    )
    width, best = usual_width(rows), (0, None)
    ranks: list[tuple[int, int | None]] = []
    for _, (line, row) in zip(range(_TITLE_ROWS), rows.items(), strict=False):
        words = {names.stem(cell[:100]) for cell in row if isinstance(cell, str)}
        count = bool(words & subjects) + bool(words & times)
        if count == 2 or len(row) >= min(width, 3):
            ranks.append((count, line))
    return max(ranks, key=lambda rank: rank[0], default=best)


def usual_width(rows: Rows) -> int:
    widths = Counter(len(row) for row in rows.values())
    return max(widths, key=lambda width: (widths[width], width), default=0)


def without_trailing_blanks(row: list[Any]) -> list[Any]:
    while row and is_blank(row[-1]):
        row.pop()
    return row


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return pd.api.types.is_scalar(cell) and pd.isna(cell)


def text_of(cell: Any) -> str:
    """A name as its user sees it. A gap turns a column of whole numbers into floats."""
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
        return cell.strip()
    if is_blank(cell):
        return ""
    return str(int(cell)) if pd.api.types.is_float(cell) and cell % 1 == 0 else str(cell).strip()


def _is_comment(row: list[Any]) -> bool:
    return isinstance(row[0], str) and row[0].startswith("# ") and not any(map(_is_data, row[1:]))


def _is_data(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(re.match(r"[+-]?\d", cell))
