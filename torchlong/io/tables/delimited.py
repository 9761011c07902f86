"""Tables of text: CSV, TSV and their kin."""

import csv
import io
import itertools
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.faults import naming
from torchlong.io.tables.reading import Reading
from torchlong.io.tables.table import (
    Rows,
    Table,
    find_header,
    from_rows,
    usual_width,
    without_trailing_blanks,
)
from torchlong.messages import note, some, warn

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_SAMPLE = 500  # lines that decide the separator

# A spreadsheet runs a cell that starts so, unless an apostrophe comes first. A number is harmless.
_FORMULA = re.compile(r"(?!-?\d+(\.\d+)?\Z)'*[=+\-@\t\r]")


def read_delimited(text: str, path: Path, reading: Reading) -> Table:
    def rank(separator: str) -> tuple[int, bool, int]:
        try:
            rows = _rows(text, separator, _SAMPLE)[0]
        except csv.Error:  # a whole line is then one cell, and too long
            return -1, False, 0
        named, line = find_header(rows, reading)
        width = 0 if line is None else min(len(rows[line]), usual_width(rows))
        return named, separator != " " and width > 1, width

    if "\0" in text:
        raise InputError(f"{path} is not a file of text.")
    separator = max(_SEPARATORS, key=rank)
    with naming(path, csv.Error, InputError):
        rows, widths = _rows(text, separator, None)
    note(f"{path} is a table separated by {_SEPARATORS[separator]}.")
    if (first := find_header(rows, reading)[1]) is not None:
        _mend_header(rows, first, widths, separator)
        _check_rows(rows, first, widths, separator, path)
    # R quotes every word, and so a bare NA is none.
    of_r = re.match(r'("[^"\n]*"[,;\t ]?)+[\r\n]', text) and '"NA"' not in text
    table = from_rows(rows, str(path), "line", path.parent, reading)
    return replace(table, missing=("na",) * bool(of_r))


def _mend_header(rows: Rows, first: int, widths: dict[int, int], separator: str) -> None:
    """numpy puts a # before the header, and R gives its row names no heading."""
    if rows[first][0] == "#" and separator == " ":
        del rows[first][0]
    below = {width for line, width in widths.items() if line > first}
    widest = max(len(row) for line, row in rows.items() if line >= first)  # no mere last tab
    if separator in " \t" and below == {len(rows[first]) + 1} == {widest}:
        rows[first].insert(0, "")


def _check_rows(rows: Rows, first: int, widths: dict[int, int], separator: str, path: Path) -> None:
    """For cells that swallowed rows, and rows whose cells may lie under the wrong names."""
    full = len(rows[first])
    body = [line for line, row in rows.items() if line > first and not row[0].startswith("#")]
    for line in body:
        for cell in rows[line]:
            if not cell.isprintable() and any(
                later.count(separator) >= full - 1 > 1 and re.search(r"\d", later)
                for later in cell.splitlines()[1:]
            ):
                raise InputError(
                    f"{path}, line {line}: a quotation mark opens a cell that runs on over other "
                    "rows. Remove the mark, or close it."
                )
    short = [line for line in body if widths[line] < full]
    if short and separator == " ":
        raise InputError(
            f"{path}, line {some(short)}: fewer cells than column names, and spaces cannot show "
            "which is missing. Write NA there."
        )
    if short and 2 * len(short) < len(body):
        warn(f"{path}, line {some(short)}: fewer cells than usual. The last count as missing.")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would take for a formula gets an apostrophe, which reading drops."""
    safe = frame.rename(columns=_escaped)
    for place, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(place, frame.iloc[:, place].astype(object).map(_escaped))
    # Where the separator is a semicolon or a tab, those would start a new cell.
    texts = (column for _, column in safe.select_dtypes(exclude="number").items())
    risky = any(re.search("[;\t\r]", str(cell)) for cell in itertools.chain(safe, *texts))
    quoting = csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
    safe.to_csv(path, index=False, lineterminator="\n", quoting=quoting)


def unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell


def _escaped(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _rows(text: str, separator: str, most: int | None) -> tuple[Rows, dict[int, int]]:
    """And how many cells each had, the empty ones included."""
    lines = io.StringIO(text if most is None else text[:1_000_000], newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, widths, line = {}, {}, 1
    for cells in itertools.islice(reader, most):
        limits.check_limit(0 if most else len(cells), limits.TABLE_COLUMNS, "columns")
        if row := without_trailing_blanks([_cell(cell.strip()) for cell in cells]):
            rows[line], widths[line] = row, len(row if separator == " " else cells)
        line = reader.line_num + 1
    return rows, widths


def _cell(cell: str) -> str:
    if not cell.startswith(("'", '="')):
        return cell
    kept = re.fullmatch(r'="(\d+)"', cell)  # how exports keep Excel from dropping leading zeros
    return kept[1] if kept else unescaped(cell)
