"""Who was seen when: a table's subjects and times."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlong.data.missing_words import MISSING, UNCLEAR
from torchlong.errors import InputError
from torchlong.io.tables import dates, names, roles
from torchlong.io.tables.numbers import Numbers, of_times
from torchlong.io.tables.reading import Reading, flag
from torchlong.io.tables.table import Table, text_of
from torchlong.io.tables.times import time_column
from torchlong.messages import doubt, note, some, warn

_TOTALS = ("total", "totals", "grandtotal", "sum", "mean", "average", "median", "stdev", "std")
_FIRST_YEAR, _LAST_YEAR = 1850, 2200

Faults = list[tuple[int, str, str]]
"""The row, the column, and what is wrong there."""


class Schedule(NamedTuple):
    """``visits`` has ``subject`` and ``time``, which is NaN where it is missing or at fault.

    ``names`` are what the results call the two, and ``columns`` are those that gave them. If the
    times were dates, ``origins`` has the day that each subject's count from.
    """

    visits: pd.DataFrame
    names: tuple[str, str]
    columns: list[str]
    faults: Faults
    origins: Mapping[str, float]


def read_schedule(
    table: Table, numbers: Numbers, reading: Reading, known: Mapping[str, float] | None = None
) -> Schedule:
    """``known`` origins, from another table of these subjects, come before any others."""
    faults: Faults = []
    starts = None
    subject = roles.subject_column(table, reading.subject)
    subjects = read_subjects(table, subject, faults)
    time = time_column(table, numbers, subjects, reading.time)
    if time == subject:
        raise InputError(f"{table.where}: {time!r} is used twice, as the subject and the time.")
    cells, columns, name = table.cells[time], [subject, time], time
    dated = roles.holds_dates(cells) or names.stem(time) in names.DATE
    if dated or all(map(dates.is_compact, cells.head(1000))):
        days, starts, name, origins = _days(
            table, numbers, subjects, time, reading, known or {}, faults
        )
        times = dates.years_between(starts, days, time).to_numpy()
        columns += origins
    elif reading.origin is not None and not known:
        raise InputError(f"{table.where}: an origin is for dates, but {time!r} holds none.")
    elif cells.dtype.kind == "m":
        times = (cells / pd.Timedelta(days=1)).to_numpy(float)
        note(f"The durations in {time!r} are counted in days.")
    else:
        times, wrong, remark = of_times(table, reading)[time]
        faults += [(row, time, fault) for row, fault in wrong.items()]
        if remark:
            warn(remark)
    visits = pd.DataFrame({"subject": pd.Series(subjects, dtype=object), "time": times})
    firsts = {} if starts is None else starts.groupby(visits["subject"]).first().dropna().to_dict()
    return Schedule(visits, (subject, name), columns, faults, firsts)


def read_subjects(table: Table, column: str, faults: Faults) -> list[str]:
    """Blanks take the name above them, but only if no name is written twice."""
    subjects = [text_of(cell) for cell in table.cells[column]]
    if all(re.fullmatch(r"(\d+\.0)?", name) for name in subjects):  # written as real numbers
        subjects = [name[:-2] for name in subjects]
    counts = Counter(filter(None, subjects))
    # A row of a wide table has become several.
    lines = Counter(name for name, _ in set(zip(subjects, table.cells.index, strict=True)))
    last = set(table.cells.index.unique()[-6:])
    faults += [
        (row, column, f"{name!r} is no subject. Remove that row.")
        for row, (name, line) in enumerate(zip(subjects, table.cells.index, strict=True))
        if line in last and names.plain(name) in _TOTALS and lines[name] == 1
    ]
    if "" in subjects and max(counts.values(), default=0) == 1:
        gaps = np.diff(table.cells.index) > 1 if table.noun == "line" else np.zeros(1, bool)
        if not subjects[-1] and gaps[-1] and not gaps[:-1].any():
            warn(
                f"{table.place(-1)} stands apart, and has no subject. If it is a total, remove it."
            )
        for row in range(1, len(subjects)):
            subjects[row] = subjects[row] or subjects[row - 1]
        note(f"Each {column!r} is written once, and holds for the rows below it.")
    if odd := [name for name in counts if name.casefold() in MISSING | UNCLEAR]:
        warn(
            f"In {column!r}, {some(map(repr, odd))} is read as one subject's name. "
            "If it means missing, remove those rows."
        )
    alike = defaultdict(list)
    for name in counts:
        alike[re.sub(r"(?<![\d.])0+(?=\d)|\.0+$|\s", "", name.casefold())].append(name)
    if twins := [" and ".join(map(repr, group)) for group in alike.values() if len(group) > 1]:
        doubt(
            "These differ only in letter case, spaces or leading zeros, and are read as different "
            f"subjects: {some(twins)}. If they are the same, spell each one way."
        )
    return subjects


def _days(
    table: Table,
    numbers: Numbers,
    subjects: list[str],
    time: str,
    reading: Reading,
    known: Mapping[str, float],
    faults: Faults,
) -> tuple[pd.Series, pd.Series, str, list[str]]:
    """Each visit's day and origin, a name for the years between, and any column of origins."""
    origin, columns = reading.origin, []
    if known:
        origin = "the history's origin"
    elif origin is None:
        columns = [c for c in roles.usual(table, names.BIRTH + names.BASELINE) if c != time][:1]
        if not columns:
            raise InputError(
                f"{table.where}: {time!r} holds dates, which count from a birth or baseline "
                f"date. With {flag('origin')}, give a column of those, or one date for all, or "
                "'first' for each subject's first visit."
            )
    elif not dates.is_date(origin) and (origin != "first" or origin in table.cells):
        columns = [roles.named(table, origin, "origin")]

    proofs = dates.proven_orders(cell for name in (time, *columns) for cell in table.cells[name])
    if len(proofs) > 1 and not reading.date_order:
        raise InputError(
            f"{table.where} has the day first in {proofs['dmy']!r}, but the month first in "
            f"{proofs['mdy']!r}. Write all the dates as 2020-12-31."
        )
    order = reading.date_order or next(iter(proofs), None)
    if proofs and not reading.date_order:
        note(f"Dates are in the order {order}, as {proofs[str(order)]!r} shows.")

    zeros = _counted_from(numbers, [time, *columns])

    def days(column: str) -> pd.Series:
        if dates.is_half_converted(table.cells[column].tolist()):
            raise InputError(
                f"{table.where}: {column!r} has true dates up to the 12th of a month, and text for "
                "the rest. A spreadsheet does that when it swaps day and month. Import them again."
            )

        def day(row: int, cell: Any) -> float:
            if column in zeros and np.isfinite(number := numbers[column].values[row]):
                return zeros[column] + number
            try:
                return np.nan if numbers.is_missing(cell) else dates.day_number(cell, order)
            except InputError as error:
                faults.append((row, column, str(error)))
                return np.nan

        return pd.Series([day(*pair) for pair in enumerate(table.cells[column])], dtype=float)

    seen, who = days(time), np.array(subjects, dtype=object)
    if not columns:
        first = origin == "first"
        if known:  # a stranger is refused by name later
            start = pd.Series([*map(known.get, subjects)], dtype=float).fillna(seen)
        else:
            firsts = seen.groupby(who).transform("min")
            start = firsts if first else 0 * seen + dates.day_number(origin, order)
        note(f"The time is in years from {'the first visit' if first else origin} to {time!r}.")
        return seen, start, "years", []

    groups, birth = days(columns[0]).groupby(who), names.stem(columns[0]) in names.BIRTH
    start, faulty = groups.transform("min"), {subjects[row] for row, *_ in faults}
    dates.years_between(start, seen, time)
    for wrong, fault in (
        (start.isna() & seen.notna(), "has no date to count from."),
        (start < groups.transform("max"), "has more than one date here."),
        ((seen < start) & birth, "has a visit before birth."),
    ):
        for row in pd.Series(who)[wrong].drop_duplicates().index:
            if subjects[row] and subjects[row] not in faulty:
                faults.append((row, columns[0], f"{subjects[row]!r} {fault}"))
    note(f"The time is in years from {columns[0]!r} to {time!r}.")
    return seen, start, "age" if birth else "years", columns


def _counted_from(numbers: Numbers, columns: list[str]) -> dict[str, int]:
    """The day 0 of those that hold numbers of days, and not years. The first is the visits'."""
    found = {x: numbers[x].values[np.isfinite(numbers[x].values)] for x in columns}
    found = {
        name: days
        for name, days in found.items()
        if len(days)
        and np.abs(days).max() < dates.LAST_COUNT
        and (days.max() > _LAST_YEAR or (name != columns[0] and days.min() < _FIRST_YEAR))
    }
    if found:
        note(f"The numbers in {some(map(repr, found))} are dates, as a count of days.")
    return {name: dates.day_zero(next(iter(found.values()))) for name in found}
