"""Which column is the time; or how to make one, from visit codes or from two columns."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchlong.errors import InputError
from torchlong.io.tables import dates, names, roles
from torchlong.io.tables.numbers import Numbers, of_times
from torchlong.io.tables.reading import Reading, flag
from torchlong.io.tables.table import Table, text_of
from torchlong.io.tables.units import unit_of
from torchlong.io.tables.visit_codes import DAYS, Due, are_waves, due
from torchlong.messages import doubt, note, some, warn

_SINCE_ENTRY = {*names.BASELINE_WORDS, "fu", "followup", "follow"}
_SINCE = {*_SINCE_ENTRY, "since", "from", "elapsed"}
_OF_A_STEP = {"last", "previous", "prev", "prior"}
_OF_AN_AGE = {"age", "at", "in", "study", "visit", "years", "yrs", "months", "weeks", "days"}
_SLIPS = 0.2  # of the subjects, in whom a column may change and still count as constant
_AGREEING = 0.9  # of the pairs of visits, which two clocks put in the same order


def time_column(table: Table, numbers: Numbers, subjects: list[str], given: str | None) -> str:
    """One that changes within subjects comes first: an age may be a band, or that at entry."""
    if given:
        return roles.named(table, given, "time")

    def rank(name: str) -> tuple[bool, bool]:
        cells = table.cells[name]
        known = numbers.holds_numbers(name) or roles.holds_dates(cells) or cells.dtype.kind == "m"
        return known, changes(table, name, subjects)

    if found := roles.usual(table, names.TIME + names.DATE):
        return max(found, key=rank) if len(found) > 1 else found[0]
    raise roles.lack(table, "no column that is plainly the time", "time")


def changes(table: Table, name: str, subjects: list[str]) -> bool:
    return _changing(table, name, subjects).mean() > _SLIPS


def _changing(table: Table, name: str, subjects: list[str]) -> pd.Series:
    """Of each subject who has several values in that column, whether they differ."""
    texts = pd.Series(table.texts(name), subjects)
    groups = texts[texts != ""].groupby(level=0)
    return groups.nunique()[groups.size() > 1] > 1


def with_time(table: Table, reading: Reading, subjects: list[str]) -> tuple[Table, Reading]:
    """With one more column, if none can serve as it is."""
    numbers, given = of_times(table, reading), reading.time or table.time
    if given and ("+" not in given or given in table.cells):
        parts = [roles.named(table, given, "time")]
        parts += _time_since(table, numbers, reading, subjects, parts[0])
    elif given:
        parts = [roles.named(table, part, "time") for part in given.split("+", 1)]
    elif not (parts := _found_parts(table, numbers, subjects)):
        if not _is_timeless(table, subjects):
            return table, reading
        note("Each subject has one row, and no column is plainly their age, so all are at time 0.")
        return table.with_column("time", ["0"] * len(subjects)), replace(reading, time="time")
    coded, name = _is_coded(numbers, parts[-1]), parts[-1]
    if coded:
        code, last = max(
            ((x, due(x) or Due(0, None)) for x in _codes(numbers, name)), key=lambda x: x[1].days
        )
        example = (
            f", as {code!r} is {last.days / DAYS[last.unit]:g} {last.unit}" if last.unit else ""
        )
        warn(f"{name!r} says when each visit was due{example}. A date or age would be more exact.")
    if len(parts) == 2:
        name, cells = "+".join(parts), _sums(table, numbers, reading, subjects, *parts)
        note(f"The time is the age at baseline, {parts[0]!r}, plus {parts[1]!r}.")
    elif coded:
        units = Counter(x.unit for x in map(due, _codes(numbers, name)) if x and x.unit)
        asked = (unit for unit in DAYS if f"({unit})" in (given or ""))
        unit = next(asked, None) or max(DAYS, key=lambda x: (units[x], x == "months"))
        name, cells = f"{name} ({unit})", _in_unit(numbers, name, unit)
    else:
        return table, replace(reading, time=name)
    return table.with_column(name, cells), replace(reading, time=name)


def _is_timeless(table: Table, subjects: list[str]) -> bool:
    """Of shapes that were seen once, which need no time."""
    if len(set(subjects)) < len(subjects) or roles.usual(table, names.TIME + names.DATE):
        return False
    return any(roles.holds_shapes(table, name) for name in table.cells if name)


def _found_parts(table: Table, numbers: Numbers, subjects: list[str]) -> list[str]:
    """Where no column of a usual name will do: the time since baseline, after any age then."""
    for name in roles.usual(table, names.TIME + names.DATE):
        if changes(table, name, subjects):
            return [name] * _is_coded(numbers, name)
    elapsed = [x for x in _single(table) if _is_elapsed(x) and numbers.holds_numbers(x)]
    elapsed.sort(key=lambda name: _unit(name) is None)
    coded = [x for x in roles.usual(table, names.VISIT) if _is_coded(numbers, x)]
    if not (found := next((x for x in elapsed + coded if changes(table, x, subjects)), None)):
        return []
    adds = found in coded or (_unit(found) and names.words(found) & _SINCE_ENTRY)
    return [*_ages_at_entry(table, numbers, subjects)[: bool(adds)], found]


def _time_since(
    table: Table, numbers: Numbers, reading: Reading, subjects: list[str], time: str
) -> list[str]:
    """What to add to an age that stands still, as in new data for a fit on ages."""
    if names.stem(time) not in names.AGE or changes(table, time, subjects):
        return []
    if (parts := _found_parts(table, numbers, subjects))[:-1] != [time]:
        return []
    # An age in whole years may stand still for some months in the middle of a study.
    years = pd.to_numeric(
        pd.Series(_spans(table, numbers, reading, subjects, parts[1], "years")), errors="coerce"
    )
    return parts[1:] if years.min() <= 0 or years.max() - years.min() >= 1 else []


def _ages_at_entry(table: Table, numbers: Numbers, subjects: list[str]) -> list[str]:
    def is_named_so(name: str) -> bool:
        words = names.words(name)
        own = "age" in words and words & _SINCE_ENTRY and words <= _OF_AN_AGE | _SINCE_ENTRY
        return names.stem(name) in names.AGE or bool(own)

    ages = (x for x in _single(table) if is_named_so(x) and numbers.holds_numbers(x))
    return [name for name in ages if not changes(table, name, subjects)]


def _sums(
    table: Table, numbers: Numbers, reading: Reading, subjects: list[str], age: str, since: str
) -> list[Any]:
    """In the age's unit. A cell that cannot be read stays as it is, to be reported."""
    unit, who = _stated_unit(table, age) or "years", np.array(subjects, object)
    if changes(table, age, subjects):
        raise InputError(
            f"{table.where}: {age!r} changes between visits, so it is the time as it is."
        )
    if (differs := _changing(table, age, subjects)).any():
        doubt(
            f"{age!r} is taken as the age at baseline, but differs between the visits of "
            f"{some(differs.index[differs])}. Each one's median is used."
        )
    spans = _spans(table, numbers, reading, subjects, since, unit)
    if early := [
        k
        for k, x in enumerate(spans)
        if not isinstance(x, str) and x * DAYS[unit] <= -DAYS["years"]
    ]:
        texts = table.texts(since)
        doubt(
            f"{since!r} puts some visits a year or more before baseline: "
            f"{some(f'{texts[k]} for {subjects[k]}' for k in early)}. If that means missing, say "
            f"so with {flag('missing')}."
        )
    firsts = pd.Series(numbers[age].values).groupby(who).transform("median").to_numpy()
    pairs = zip(_or_faults(table, numbers, age, firsts), spans, strict=True)
    return [a if isinstance(a, str) else b if isinstance(b, str) else a + b for a, b in pairs]


def _spans(
    table: Table, numbers: Numbers, reading: Reading, subjects: list[str], since: str, unit: str
) -> list[Any]:
    if _is_coded(numbers, since):
        return _in_unit(numbers, since, unit)
    if roles.holds_dates(cells := table.cells[since]):
        days = dates.day_numbers(cells, reading.date_order)
        return list((days - days.groupby(np.array(subjects, object)).transform("min")) / DAYS[unit])
    if own := _stated_unit(table, since):
        return _or_faults(table, numbers, since, numbers[since].values * DAYS[own] / DAYS[unit])
    raise InputError(
        f"{table.where}: {since!r} does not say its unit, so it cannot be added to an age. "
        "Put years, months, weeks or days in its name."
    )


def _or_faults(table: Table, numbers: Numbers, name: str, values: np.ndarray) -> list[Any]:
    faults, texts = numbers[name].faults, table.texts(name)
    return [texts[row] if row in faults else x for row, x in enumerate(values)]


def _in_unit(numbers: Numbers, name: str, unit: str) -> list[Any]:
    return [x.days / DAYS[unit] if (x := due(code)) else code for code in _codes(numbers, name)]


def _codes(numbers: Numbers, name: str) -> list[str]:
    return ["" if numbers.is_missing(x) else text_of(x) for x in numbers.or_text(name).tolist()]


def _is_coded(numbers: Numbers, name: str) -> bool:
    labelled = _unit(name) and not numbers[name].faults  # whose numbers are the time
    if labelled or pd.api.types.is_float_dtype(numbers.or_text(name)):
        return False
    codes = Counter(filter(None, _codes(numbers, name)))
    timed = sum(count for code, count in codes.items() if due(code))
    return 2 * timed > codes.total() and not (are_waves(codes) and not _unit(name))


def _is_elapsed(name: str) -> bool:
    words = names.words(name)
    return bool((_unit(name) or "time" in words) and words & _SINCE) and not words & {
        "age",
        *_OF_A_STEP,
    }


def _unit(name: str) -> str | None:
    words = names.words(name.replace("(", " ").replace("[", " "))
    found = [unit for unit in DAYS if words & {unit, unit[:-1]}]
    return found[0] if len(found) == 1 else "days" if names.stem(name) in names.STUDY_DAY else None


def _stated_unit(table: Table, name: str) -> str | None:
    return _unit(unit_of(table, name, np.ones(len(table.cells), bool), None) or name)


def _single(table: Table) -> list[str]:
    return [name for name, count in Counter(table.cells.columns).items() if name and count == 1]


def mention_other_times(
    table: Table, numbers: Numbers, visits: pd.DataFrame, time: str, taken: set[str]
) -> None:
    """Of a time that the user did not name. Two true clocks put the visits in one order."""
    subjects = visits["subject"].tolist()
    clocks, against = list[tuple[str, bool]](), list[tuple[str, bool]]()
    ordered = visits.dropna().sort_values(["subject", "time"])
    later = ordered.groupby("subject")["time"].diff() > 0
    for name in (x for x in _single(table) if x not in taken):
        is_clock = names.stem(name) in (*names.TIME, *names.DATE) or _is_elapsed(name)
        if is_clock or names.stem(name) in names.VISIT:
            steps = _as_clock(table, numbers, name)[ordered.index].diff()[later].dropna()
            if (steps != 0).sum() >= 3:
                agrees = (steps > 0).sum() >= _AGREEING * (steps != 0).sum()
                (clocks if agrees else against).append((name, is_clock))
    if against and names.stem(time) not in (*names.AGE, *names.DATE):
        doubt(
            f"{time!r} was taken as the time, but {some(repr(x) for x, _ in against)} would put "
            f"the visits in another order. Say which it is with {flag('time')}."
        )
    elif others := [repr(name) for name, is_clock in against if is_clock]:
        warn(f"{time!r} was taken as the time, and not {some(others)}. Or set {flag('time')}.")
    others = [name for name, is_clock in clocks if is_clock]
    if since := [x for x in (*others, time) if _unit(x) and "age" not in names.words(x)]:
        others += [f"{age}+{since[0]}" for age in _ages_at_entry(table, numbers, subjects)[:1]]
    if others:
        note(f"The time is {time!r}. It could also be {some(map(repr, others))}: {flag('time')}.")


def _as_clock(table: Table, numbers: Numbers, name: str) -> pd.Series:
    if _is_coded(numbers, name):
        return pd.to_numeric(pd.Series(_in_unit(numbers, name, "days")), errors="coerce")
    if not roles.holds_dates(table.cells[name]):
        return pd.Series(numbers[name].values)
    try:
        return dates.day_numbers(table.cells[name], None)
    except InputError:  # a column that is not used need not be readable
        return pd.Series(np.nan, range(len(table.cells)))
