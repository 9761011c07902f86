"""Tables of text: CSV, TSV and their kin."""

import csv
import io
import itertools
import re
from pathlib import Path
from typing import Any

import pandas as pd

from torchlong.errors import InputError
from torchlong.findings import note, warn
from torchlong.io.tables.reading import Reading
from torchlong.io.tables.table import (
    Rows,
    Table,
    find_header,
    from_rows,
    usual_width,
    without_trailing_blanks,
)

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_SAMPLE = 500  # lines that decide the separator

# A spreadsheet runs a cell that starts so, unless an apostrophe comes first. A number is harmless.
_FORMULA = re.compile(r"(?!-?\d+(\.\d+)?\Z)'*[=+\-@\t\r]")


def read_delimited(text: str, path: Path, reading: Reading) -> Table:
    def rank(separator: str) -> tuple[int, bool, int]:
        rows = _rows(text, separator, _SAMPLE)
        named, line = find_header(rows, reading)
        width = 0 if line is None else min(len(rows[line]), usual_width(rows))
        return named, separator != " " and width > 1, width

    try:
        separator = max(_SEPARATORS, key=rank)
        rows = _rows(text, separator, None)
    except csv.Error as error:
        raise InputError(f"{path} is not a table of text: {error}.") from error
    line = max(rows, default=0)
    if text.count('"') % 2 and line and re.search("[\r\n]", rows[line][-1]):
        raise InputError(f"{path}, line {line}: a quotation mark is never closed.")
    note(f"{path} is a table separated by {_SEPARATORS[separator]}.")
    table = from_rows(rows, str(path), "line", path.parent, reading)
    last = re.split("[\r\n]", text[-100_000:])[-1]
    if last.strip() and 0 < last.count(separator) < table.cells.shape[1] - 1:
        warn(f"{table.place(-1)} stops before its last column. Was the file cut short?")
    return table


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would take for a formula gets an apostrophe, which reading drops."""
    safe = frame.rename(columns=_escaped)
    for place, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(place, frame.iloc[:, place].astype(object).map(_escaped))
    # Where the separator is a semicolon or a tab, those would start a new cell.
    risky = any(
        re.search("[;\t\r]", str(cell))
        for cell in itertools.chain(
            safe, *(c for _, c in safe.select_dtypes(exclude="number").items())
        )
    )
    quoting = csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
    safe.to_csv(path, index=False, lineterminator="\n", quoting=quoting)


def unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell


def _escaped(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _rows(text: str, separator: str, most: int | None) -> Rows:
    lines = io.StringIO(text if most is None else text[:1_000_000], newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, line = {}, 1
    for cells in itertools.islice(reader, most):
        if row := without_trailing_blanks([_cell(cell.strip()) for cell in cells]):
            rows[line] = row
        line = reader.line_num + 1
    return rows


def _cell(cell: str) -> str:
    if not cell.startswith(("'", '="')):
        return cell
    kept = re.fullmatch(r'="(\d+)"', cell)  # how exports keep Excel from dropping leading zeros
    return kept[1] if kept else unescaped(cell)
