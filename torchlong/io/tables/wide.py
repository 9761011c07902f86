"""Tables with a row per subject, and columns such as ``age_v1``, ``age_v2``, ``mmse_v1``."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from torchlong.data.landmarks import landmark_columns
from torchlong.io import limits
from torchlong.io.tables import names
from torchlong.io.tables.reading import Reading, listed
from torchlong.io.tables.table import Table, is_blank
from torchlong.io.tables.visit_codes import CODE, due
from torchlong.messages import note, some

_VISIT = rf"(?P<visit>{CODE}|(?:v|visit|t|tp|time|wave|fu|ses|session|i)?[ _.-]?\d+)"
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?P<measure>)(?P<visit>{CODE})",
        rf"(?P<measure>.+?)[ _.-]+{_VISIT}(?:\.0)?",
        rf"{_VISIT}[ _.-]+(?P<measure>.+)",
        r"(?P<measure>.*\D)(?P<visit>\d+)",
    )
]

Families = dict[str, dict[str, str]]
"""By measure and then by visit, the columns."""


def stacked(table: Table, reading: Reading, subjects: list[str]) -> Table:
    """With a row per visit. Something must tell the time: a column at each visit, or its name."""
    columns = table.cells.columns
    asked = {name.casefold() for name in listed(reading.features)}
    if not columns.is_unique:
        return table
    families = _families(list(columns), reading.time, len(set(subjects)) < len(subjects))
    wide = {name for family in families.values() for name in family.values()}
    if not wide or asked & {name.casefold() for name in wide}:
        return table
    visits = [*dict.fromkeys(visit for family in families.values() for visit in family)]
    named = {entry.partition("=")[0].strip().casefold() for entry in reading.covariates}
    common = [x for x in columns if (x not in wide or x.casefold() in named) and x not in families]
    size = len(subjects) * len(visits) * (len(common) + len(families))
    limits.check_limit(size, limits.TABLE_CELLS, "cells as a row per visit", table.where)

    who, when = np.divmod(np.arange(len(subjects) * len(visits)), len(visits))
    blank = [""] * len(subjects)
    measured = {
        measure: np.array(
            [table.cells[own[x]].tolist() if x in own else blank for x in visits], object
        )[when, who]
        for measure, own in families.items()
    }
    held = np.array([not all(map(is_blank, row)) for row in zip(*measured.values(), strict=True)])
    cells = table.cells[common].iloc[who].assign(**measured)
    if "visit" not in cells and any(map(due, visits)):
        cells["visit"] = np.array(visits, object)[when]
    cells, when = cells[held], when[held]

    def source(row: int, column: str) -> tuple[object, str]:
        return cells.index[row], families.get(column, {}).get(visits[when[row]], column)

    note(f"The table has a row per subject, with {some(families)} at the visits {some(visits)}.")
    return replace(table, cells=cells, source=source)


def _families(columns: list[str], time: str | None, repeats: bool) -> Families:
    found: Families = defaultdict(dict)
    spellings: dict[str, str] = {}
    for name in columns:
        bare = re.sub(r"(?i)[ _.-]units?$", "", name)  # wt_v1_unit is wt_unit at v1
        if match := next(filter(None, (x.fullmatch(bare) for x in _PATTERNS)), None):
            measure = match["measure"] + name.removeprefix(bare)
            measure = spellings.setdefault(measure.casefold(), measure)
            found[measure or "value"].setdefault(_spelt(match["visit"]), name)
    times = {names.stem(x) for x in (time or "").split("+") if x} or {*names.TIME, *names.DATE}
    clocks = [own for x, own in found.items() if names.stem(x) in times and len(own) > 1]
    stems = {*map(names.stem, columns)}
    if repeats and (stems & {*times, *names.VISIT} or not clocks):
        return {}
    if clocks:
        visits = {visit for own in clocks for visit in own}
    elif landmark_columns(columns) or stems & times - (set() if time else {*names.AGE}):
        return {}  # whose y1 is no first year
    else:
        if stems & times:  # nor is it beside an age, unless a measure is named too
            found.pop("value", None)
        visits = {visit for own in found.values() for visit in own if due(visit)}
        starts = "bl" in visits or any((due(x) or [1])[0] == 0 for x in visits)
        if len(visits) < 3 and not (starts or found.keys() & {*columns}):
            return {}  # walk_6m and walk_10m are two tests
    # A column with no visit in its name, beside others of that name, is the baseline's.
    written = {name.casefold(): name for name in columns}
    start = next(iter(clocks[0])) if clocks else "bl"
    for measure, own in found.items():
        if (first := written.get(measure.casefold())) and visits & own.keys():
            own.setdefault("bl" if start in own or stems & times else start, first)
    return {x: own for x, own in found.items() if len(own) > 1 and visits & own.keys()}


def _spelt(visit: str) -> str:
    """One way for ``01`` and ``1``, or ``baseline`` and ``bl``."""
    return re.sub(r"(?<![\d.])0+(?=\d)", "", visit.casefold()).replace("baseline", "bl")
