"""Cells as dates. Neither the order of day and month nor a century is ever guessed."""

import re
from collections.abc import Iterable
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from dateutil.parser import parse

from torchlong.errors import InputError
from torchlong.io.faults import naming, refusing
from torchlong.io.tables.reading import flag
from torchlong.io.tables.table import is_blank, text_of

DAYS_PER_YEAR = 365.25
LAST_COUNT = 80_000
"""Day numbers below this are counts from an unknown day, and those above are true dates."""

_SPREADSHEETS = date(1899, 12, 30).toordinal()  # their day 0, as they count a 29 February in 1900
_YEAR_1970 = 25_569

# dateutil would fill in any part that a text lacks, so it gets only those that have all three.
_DAY, _YEAR, _GAP = r"\d\d?(?:st|nd|rd|th)?", r"(?:\d{4}|(?<=\D)\d\d)", "[-/., ]*"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_FORM = re.compile(
    rf"(?P<date>\d{{4}}[-/.]\d\d?[-/.]\d\d?|(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_YEAR}"
    rf"|(?:{_DAY}{_GAP}{_MONTH}|{_MONTH}{_GAP}{_DAY}(?!\d)){_GAP}{_YEAR})"
    r"(?:[T :]+(?P<clock>\d\d?:\d\d.{,30}))?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"(?P<date>(19|20)\d\d(0[1-9]|1[012])(0[1-9]|[12]\d|3[01]))")


def is_date(cell: Any) -> bool:
    """By its form alone. ``20200131`` is not, being a number too."""
    if isinstance(cell, str):
        return bool(_FORM.fullmatch(cell.strip()[:60]))
    return isinstance(cell, date | np.datetime64 | pd.Period) and not pd.isna(cell)


def is_compact(cell: Any) -> bool:
    return bool(_COMPACT.fullmatch(text_of(cell)))


def is_half_converted(cells: list[Any]) -> bool:
    """Whether just those are text that could not be read with their day and month swapped."""
    days = [cell.day for cell in cells if isinstance(cell, date) and not pd.isna(cell)]
    texts = [cell for cell in cells if isinstance(cell, str) and is_date(cell)]
    return bool(days and texts) and max(days) <= 12 and all(proven_orders([x]) for x in texts)


def proven_orders(cells: Iterable[Any]) -> dict[str, str]:
    """``dmy`` or ``mdy``, each with a date that can be read in no other order."""
    proofs: dict[str, str] = {}
    for cell in cells:
        if isinstance(cell, str) and (form := _FORM.fullmatch(cell.strip())) and form["first"]:
            first, second = int(form["first"]), int(form["second"])
            if min(first, second) <= 12 < max(first, second) <= 31:
                proofs.setdefault("dmy" if first > 12 else "mdy", cell)
    return proofs


def day_numbers(cells: pd.Series, order: str | None) -> pd.Series:
    """Of a whole column, in the ``order`` that it proves if none is given."""
    proofs = proven_orders(cells)
    order = order or (next(iter(proofs)) if len(proofs) == 1 else None)
    with naming(f"The column {cells.name!r}", InputError):
        return pd.Series([np.nan if is_blank(x) else day_number(x, order) for x in cells])


def day_number(cell: Any, order: str | None) -> float:
    """Days from the year 1, by the clock on the wall."""
    if isinstance(cell, str) or not is_date(cell):
        cell = _parsed(text_of(cell), order)
    moment = cell.to_timestamp() if isinstance(cell, pd.Period) else pd.Timestamp(cell)
    return moment.toordinal() + (moment.hour + (moment.minute + moment.second / 60) / 60) / 24


def day_zero(counts: np.ndarray) -> int:
    """The day number that some counts of days start from, or 0 if that is unknown.

    Spreadsheets count from 1900, SAS and Stata from 1960, and R from 1970. Only a spreadsheet's can
    be told by their size, since the others' would lie in the future.
    """
    return _SPREADSHEETS if np.nanmedian(counts) >= _YEAR_1970 else 0


def years_between(starts: Any, days: Any, name: str) -> Any:
    """Counts from an unknown day go with one another, but not with true dates."""
    if (
        (starts < LAST_COUNT) & (days >= LAST_COUNT) | (starts >= LAST_COUNT) & (days < LAST_COUNT)
    ).any():
        raise InputError(
            f"{name!r} and the dates that it counts from mix true dates with numbers of days. "
            "Those start in 1900 in a spreadsheet, in 1960 in SAS and Stata, and in 1970 in R. "
            "Write all the dates as 2020-12-31."
        )
    return (days - starts) / DAYS_PER_YEAR


def _parsed(text: str, order: str | None) -> date:
    if not (form := _FORM.fullmatch(text) or _COMPACT.fullmatch(text)):
        raise InputError(f"{text!r} is not a date. Write it as 2020-12-31.")
    day, first, second, clock = map(form.groupdict("").get, ("date", "first", "second", "clock"))
    if not re.search(r"\d{4}", form["date"]):
        raise InputError(f"{text!r} does not say its century. Write the year in full.")
    if first and second:
        if order is None and int(first) != int(second) and max(int(first), int(second)) <= 12:
            raise InputError(
                f"{text!r} may have the day or the month first. Say dmy or mdy with "
                f"{flag('date_order')}, or write the dates as 2020-12-31."
            )
        # With the year first, since dateutil swaps a day and a month that do not fit.
        day = "-".join([form["date"][-4:], *[first, second][:: 1 if order == "mdy" else -1]])
    with refusing(f"{text!r} is not a day of the calendar."):
        return parse(f"{day} {clock or ''}", ignoretz=True)
