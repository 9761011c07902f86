"""Tables other than a cohort's: visits to predict, subjects' effects, one column."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort, Columns
from torchlong.errors import InputError
from torchlong.io.sources import Data, open_table
from torchlong.io.tables import names, roles
from torchlong.io.tables.layouts import with_subject, with_visits
from torchlong.io.tables.numbers import Numbers
from torchlong.io.tables.reading import Reading, flag
from torchlong.io.tables.table import Table
from torchlong.io.tables.visits import read_schedule, read_subjects
from torchlong.messages import refuse


def open_like(data: Data, reading: Reading, columns: Columns) -> tuple[Table, Reading]:
    """A table, and how to read it: with a fit's own subject and time columns, if it has them."""
    table = open_table(data, reading)
    present = {names.plain(name) for name in table.cells}

    def is_there(name: str) -> bool:
        """Itself, or what it was made of."""
        parts = re.split(r"[,+]", re.sub(r" \((year|month|week|day)s\)$", "", name))
        return names.plain(name) in present or present >= {*map(names.plain, parts)}

    subject, time = (name if is_there(name) else None for name in columns[:2])
    return table, replace(reading, subject=reading.subject or subject, time=reading.time or time)


def check_time_name(found: str, fitted: str) -> None:
    """An age is not months since baseline. A bare "time" may be either."""
    kinds = [
        {word.rstrip("s") for word in names.words(name.replace("(", " ")) & names.TIME_WORDS}
        for name in (found, fitted)
    ]
    alike = kinds[0] <= kinds[1] or kinds[1] <= kinds[0]
    a_part = found != fitted and (
        names.plain(found) in map(names.plain, fitted.split("+")[1:])
        or (not kinds[0] and kinds[1] and names.stem(found) == names.stem(fitted) in names.VISIT)
    )
    if a_part or not alike:
        raise InputError(
            f"The fit's time is {fitted!r}, but these data have {found!r}. Add that column; or if "
            f"the two are the same, say so with {flag('time')}."
        )


def read_visits(
    data: Cohort | Data,
    reading: Reading,
    columns: Columns,
    origins: Mapping[str, float],
    wanted: Sequence[str] = (),
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """``subject`` and ``time`` of every row, in order; and those it has of the ``wanted``."""
    folded = {name.casefold() for name in wanted}
    if isinstance(data, Cohort):
        visits = pd.DataFrame({"subject": data.subjects, "time": data.times})
        others = pd.DataFrame(data.others, visits.index)
        return visits, others[[name for name in others if str(name).casefold() in folded]]
    table, own = with_visits(*open_like(data, reading, columns))
    numbers = Numbers(table, own)
    visits, found, (subject, time, *_), faults, dated = read_schedule(table, numbers, own, origins)
    if not (reading.time or (dated and origins)):
        check_time_name(found[1], columns.time)
    for column, empty in ((subject, visits["subject"] == ""), (time, visits["time"].isna())):
        rows = set(np.flatnonzero(empty).tolist()) - {row for row, *_ in faults}
        faults += [(row, column, "the cell is empty.") for row in rows]
    refuse([f"{table.place(row, column)}: {fault}" for row, column, fault in sorted(faults)])
    found_columns = (roles.named(table, x, None) for x in table.cells if x.casefold() in folded)
    return visits, pd.DataFrame(
        {name: numbers.or_text(name) for name in found_columns}, visits.index
    )


def read_effects(data: Data, columns: Columns) -> pd.DataFrame:
    """``subject``, and every column of numbers."""
    table, reading = with_subject(*open_like(data, Reading(), columns))
    subject, numbers = roles.subject_column(table, reading.subject), Numbers(table, reading)
    effects = {name: numbers[name].values for name in table.cells if name and name != subject}
    return pd.DataFrame(effects | {"subject": read_subjects(table, subject, [])})


def read_column(
    data: Data, name: str, reading: Reading, columns: Columns
) -> tuple[list[str], pd.Series]:
    """Each row's subject, and its cell in that column. The table needs no time."""
    table, reading = with_subject(*open_like(data, reading, columns))
    subjects = read_subjects(table, roles.subject_column(table, reading.subject), [])
    return subjects, Numbers(table, reading).or_text(roles.named(table, name, None))
