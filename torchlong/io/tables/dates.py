"""Cells as dates. Which of two small numbers is the day is never guessed."""

import re
from collections.abc import Iterable
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from torchlong.errors import InputError
from torchlong.io.tables.reading import flag
from torchlong.io.tables.table import is_blank, text_of

DAYS_PER_YEAR = 365.25
SERIAL_ORIGIN = date(1899, 12, 30).toordinal()
"""The day 0 of spreadsheets, for dates from March 1900: they count a 29 February in that year."""

_MONTHS = [
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
]
_CLOCK = re.compile(
    r"(?:[T ]+|(?<=\d{4}):)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?"
    r" ?([ap]m)? ?(?:Z|UTC|[+-]\d\d:?\d\d)?$",
    re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)")
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})"
_NAMED = [
    re.compile(rf"{first}[-/., ]*{second}[-/., ]*?(?P<year>\d{{4}}|(?<=\D)\d\d)", re.IGNORECASE)
    for first, second in ((_DAY, _MONTH), (_MONTH, _DAY))
]


def is_date(cell: Any) -> bool:
    """By its form alone. ``20200131`` is not, being a number too."""
    if not isinstance(cell, str):
        return isinstance(cell, date | np.datetime64 | pd.Period) and not pd.isna(cell)
    text = _CLOCK.sub("", cell.strip()[:60])
    return any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, *_NAMED))


def is_compact(cell: Any) -> bool:
    match = _COMPACT.fullmatch(text_of(cell))
    return bool(match and 1 <= int(match[2]) <= 12 and 1 <= int(match[3]) <= 31)


def is_half_converted(cells: list[Any]) -> bool:
    """Whether just those are text that could not be read with their day and month swapped."""
    days = [cell.day for cell in cells if isinstance(cell, date) and not pd.isna(cell)]
    texts = [cell for cell in cells if isinstance(cell, str) and is_date(cell)]
    return bool(days and texts) and max(days) <= 12 and all(proven_orders([x]) for x in texts)


def proven_orders(cells: Iterable[Any]) -> dict[str, str]:
    """``dmy`` or ``mdy``, each with a date that can be read in no other order."""
    proofs: dict[str, str] = {}
    for cell in cells:
        if isinstance(cell, str) and (match := _YEAR_LAST.fullmatch(_CLOCK.sub("", cell.strip()))):
            first, second = int(match[1]), int(match[2])
            if min(first, second) <= 12 < max(first, second) <= 31:
                proofs.setdefault("dmy" if first > 12 else "mdy", cell)
    return proofs


def day_numbers(cells: pd.Series, order: str | None) -> pd.Series:
    """Of a whole column, in the ``order`` that it proves if none is given."""
    proofs = proven_orders(cells)
    order = order or (next(iter(proofs)) if len(proofs) == 1 else None)
    try:
        return pd.Series([np.nan if is_blank(x) else day_number(x, order) for x in cells])
    except InputError as error:
        raise InputError(f"In {cells.name!r}: {error}") from error


def day_number(cell: Any, order: str | None) -> float:
    """Days from the year 1, by the clock on the wall."""
    if isinstance(cell, np.datetime64 | pd.Period):
        cell = cell.to_timestamp() if isinstance(cell, pd.Period) else pd.Timestamp(cell)
    if isinstance(cell, datetime):
        return cell.toordinal() + (cell.hour + (cell.minute + cell.second / 60) / 60) / 24
    if isinstance(cell, date):
        return cell.toordinal()
    text, hours = text_of(cell), 0.0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
        hours = hour + (int(clock[2]) + int(float(clock[3] or 0)) / 60) / 60
        text = text[: clock.start()]
    year, month, day = _parts(text, order)
    if len(year) < 4:
        raise InputError(f"{cell!r} does not say its century. Write the year in full.")
    try:
        return date(int(year), month, day).toordinal() + hours / 24
    except ValueError as error:
        raise InputError(f"{cell!r} is not a day of the calendar.") from error


def _parts(text: str, order: str | None) -> tuple[str, int, int]:
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return match[1], int(match[2]), int(match[3])
    if match := _YEAR_LAST.fullmatch(text):
        first, second = int(match[1]), int(match[2])
        if order is None and first != second and max(first, second) <= 12:
            raise InputError(
                f"{text!r} may have the day or the month first. Say dmy or mdy with "
                f"{flag('date_order')}, or write the dates as 2020-12-31."
            )
        return (match[3], first, second) if order == "mdy" else (match[3], second, first)
    if match := _NAMED[0].fullmatch(text) or _NAMED[1].fullmatch(text):
        for number, name in enumerate(_MONTHS, 1):
            if name.startswith(match["month"].lower()):
                return match["year"], number, int(match["day"])
    raise InputError(f"{text!r} is not a date. Write it as 2020-12-31.")
