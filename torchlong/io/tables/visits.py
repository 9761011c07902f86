"""Who was seen when: a table's subjects and times."""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlong.errors import InputError
from torchlong.findings import note, some, warn
from torchlong.io.tables import dates, names, roles
from torchlong.io.tables.numbers import Numbers
from torchlong.io.tables.reading import Reading, flag
from torchlong.io.tables.table import Table, text_of

_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")

Faults = list[tuple[int, str, str]]
"""The row, the column, and what is wrong there."""


class Schedule(NamedTuple):
    """``visits`` has ``subject`` and ``time``, which is NaN where it is missing or at fault.

    ``names`` are what the results call the two, and ``columns`` are those that gave them.
    """

    visits: pd.DataFrame
    names: tuple[str, str]
    columns: list[str]
    faults: Faults


def read_schedule(table: Table, numbers: Numbers, reading: Reading) -> Schedule:
    faults: Faults = []
    subject = roles.subject_column(table, reading.subject)
    subjects = read_subjects(table, subject, faults)
    time = roles.time_column(table, numbers, subjects, reading.time)
    if time == subject:
        raise InputError(f"{table.where}: {time!r} is used twice, as the subject and the time.")
    cells, columns, name = table.cells[time], [subject, time], time
    if roles.holds_dates(cells) or names.stem(time) in names.DATE:
        times, name, origins = _years(table, numbers, subjects, time, reading, faults)
        columns += origins
    elif reading.origin is not None:
        raise InputError(f"{table.where}: an origin is for dates, but {time!r} holds none.")
    elif cells.dtype.kind == "m":
        times = (cells / pd.Timedelta(days=1)).to_numpy(float)
        note(f"The durations in {time!r} are counted in days.")
    else:
        times, wrong, remark = numbers[time]
        faults += [(row, time, fault) for row, fault in wrong.items()]
        if remark:
            warn(remark)
    visits = pd.DataFrame({"subject": pd.Series(subjects, dtype=object), "time": times})
    return Schedule(visits, (subject, name), columns, faults)


def read_subjects(table: Table, column: str, faults: Faults) -> list[str]:
    """Blanks take the name above them, but only if no name is written twice."""
    subjects = [text_of(cell) for cell in table.cells[column]]
    counts = Counter(filter(None, subjects))
    if subjects[-1].casefold() in _TOTALS and counts[subjects[-1]] == 1:
        faults.append(
            (len(subjects) - 1, column, f"{subjects[-1]!r} is no subject. Remove that row.")
        )
    if "" in subjects and max(counts.values(), default=0) == 1:
        for row in range(1, len(subjects)):
            subjects[row] = subjects[row] or subjects[row - 1]
        note(f"Each {column!r} is written once, and holds for the rows below it.")
    alike = defaultdict(list)
    for name in counts:
        alike[name.casefold()].append(name)
    if twins := [" and ".join(map(repr, group)) for group in alike.values() if len(group) > 1]:
        warn(
            f"These differ only in letter case, and are read as different subjects: {some(twins)}."
        )
    return subjects


def _years(
    table: Table, numbers: Numbers, subjects: list[str], time: str, reading: Reading, faults: Faults
) -> tuple[np.ndarray, str, list[str]]:
    """Years from each subject's origin, a name for them, and any column that held the origins."""
    origin, columns = reading.origin, []
    if origin is None:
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

    def days(column: str) -> pd.Series:
        def day(row: int, cell: Any) -> float:
            try:
                return np.nan if numbers.is_missing(cell) else dates.day_number(cell, order)
            except InputError as error:
                faults.append((row, column, str(error)))
                return np.nan

        return pd.Series([day(*pair) for pair in enumerate(table.cells[column])], dtype=float)

    seen, who = days(time), np.array(subjects, dtype=object)
    if not columns:
        first = origin == "first"
        start = seen.groupby(who).transform("min") if first else dates.day_number(origin, order)
        note(f"The time is in years from {'the first visit' if first else origin} to {time!r}.")
        return (seen - start).to_numpy() / dates.DAYS_PER_YEAR, "years", []

    groups, birth = days(columns[0]).groupby(who), names.stem(columns[0]) in names.BIRTH
    start, faulty = groups.transform("min"), {subjects[row] for row, *_ in faults}
    for wrong, fault in (
        (start.isna() & seen.notna(), "has no date to count from."),
        (start < groups.transform("max"), "has more than one date here."),
        ((seen < start) & birth, "has a visit before birth."),
    ):
        for row in pd.Series(who)[wrong].drop_duplicates().index:
            if subjects[row] not in faulty:
                faults.append((row, columns[0], f"{subjects[row]!r} {fault}"))
    note(f"The time is in years from {columns[0]!r} to {time!r}.")
    return (seen - start).to_numpy() / dates.DAYS_PER_YEAR, "age" if birth else "years", columns
