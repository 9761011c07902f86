"""Read a text table into cells, whatever program saved it."""

import codecs
import csv
import io
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from torchlong.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_MISSING = {"na", "n/a", "#n/a", "<na>", "nan", "null", "none", "missing", ".", "-"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_table(path: Path) -> pd.DataFrame:
    """Every cell as trimmed text, indexed by line number.

    The header is the first line that is full to the table's usual width, so titles are skipped.
    """
    text = _decode(path)
    try:
        rows = max((_rows(text, mark) for mark in ",;\t|"), key=_usual_width)
    except csv.Error as error:
        raise InputError(f"{path} is not a table of text: {error}.") from error
    width = _usual_width(rows)
    first = next((line for line, row in rows.items() if len(row) >= min(width, 3)), None)
    if first is None or first == max(rows):
        raise InputError(f"{path} has no rows of data under a header.")
    header = rows[first]
    body = {line: row for line, row in rows.items() if line > first}
    for line, row in body.items():
        if len(row) > len(header):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under {len(header)} column names. "
                "Name every column, and put quotes around cells that hold the separator."
            )
    cells = [row + [""] * (len(header) - len(row)) for row in body.values()]
    return pd.DataFrame(cells, index=list(body), columns=header, dtype=object)


def number(cell: Any) -> float:
    """A finite number from a cell, with a decimal point or comma; otherwise an error."""
    if isinstance(cell, str):
        text = cell.strip().replace("\N{MINUS SIGN}", "-")
        if _THOUSANDS.fullmatch(text):
            raise InputError(f"{cell!r} may have a decimal comma or a thousands mark. Use a point.")
        value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
    else:
        value = float(cell) if pd.api.types.is_number(cell) else math.nan
    if not math.isfinite(value):
        raise InputError(f"{cell!r} is not a number.")
    return value


def score(cell: Any) -> float:
    """As :func:`number`, but NaN for a cell that is empty or spells "missing"."""
    if is_blank(cell) or (isinstance(cell, str) and cell.strip().casefold() in _MISSING):
        return math.nan
    return number(cell)


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return pd.api.types.is_scalar(cell) and pd.isna(cell)


def _decode(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if raw.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is a spreadsheet or an archive. Save the table as CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save it as CSV UTF-8.") from error
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save it as CSV UTF-8.")
    return text.rstrip("\x1a")


def _rows(text: str, separator: str) -> dict[int, list[str]]:
    """The rows that hold anything, without their trailing empty cells."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    rows = {}
    for cells in reader:
        row = [cell.strip() for cell in cells]
        while row and not row[-1]:
            row.pop()
        if row:
            rows[reader.line_num] = row
    return rows


def _usual_width(rows: dict[int, list[str]]) -> int:
    widths = Counter(len(row) for row in rows.values())
    return max(widths, key=lambda width: (widths[width], width), default=0)
