"""Tables with a row per parameter and visit, as CDISC's are. Pooling those rows would be wrong."""

import re
import unicodedata
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.tables import names, roles
from torchlong.io.tables.numbers import Numbers
from torchlong.io.tables.reading import Reading, listed
from torchlong.io.tables.table import Table, text_of
from torchlong.io.tables.times import time_column
from torchlong.io.tables.units import unit_of
from torchlong.messages import gathering, note, some

_SHARED = 0.25  # of the rows, which must share their visit with another
_APART = 0.5  # of the variance within visits that an unnamed column must explain
_KEYS = (*names.PARAMETER, *names.PART)
_UNNAMED = len(_KEYS)


def spread(table: Table, reading: Reading, subjects: list[str]) -> tuple[Table, Reading]:
    """With a column per parameter."""
    numbers = Numbers(table, reading)
    with gathering(quiet=True, alone=True):
        subject = roles.subject_column(table, reading.subject)
    time = time_column(table, numbers, subjects, reading.time)
    visit = _numbered(subjects, table.texts(time))
    used = {subject, time, *listed(subject), *reading.covariates, *listed(reading.mirror)}
    used = {name.partition("=")[0].strip().casefold() for name in used}
    counts = Counter(table.cells.columns)
    free = [x for x in counts if x and counts[x] == 1 and x.casefold() not in used]
    if visit.max() + 1 > (1 - _SHARED / 2) * len(visit) and all(_rank(x) == _UNNAMED for x in free):
        return table, reading
    measures = _measures(table, numbers, reading, free, visit)
    asked = {name.casefold() for name in listed(reading.features)}
    others = [x for x in free if x not in measures]
    keys = _keys(table, numbers, others, (_numbered(subjects), visit), measures, asked)
    if not (keys and measures):
        return table, reading

    labels = zip(*(_labels(table, numbers, key) for key in keys), strict=True)
    spelt = pd.Series(map("_".join, labels))
    folded = spelt.map(lambda text: unicodedata.normalize("NFKC", text).casefold().rstrip("."))
    part, parts = pd.factorize(spelt.groupby(folded).transform(lambda own: own.mode()[0]))
    if "" in parts:
        place = table.place(int(np.argmax(part == parts.get_loc(""))), keys[0])
        raise InputError(f"{place}: the cell is empty, but it must say what that row measures.")
    row = _numbered(visit, pd.Series(part).groupby([visit, part]).cumcount())
    firsts = np.unique(row, return_index=True)[1]
    size = len(firsts) * len(parts) * len(measures)
    limits.check_limit(size, limits.TABLE_CELLS, "cells as a row per visit", table.where)
    origin = np.full((len(firsts), len(parts)), -1)
    origin[row, part] = np.arange(len(row))

    rest = [x for x in counts if x and counts[x] == 1 and x not in (*keys, *measures)]
    # A column that differs between parameters, as a baseline does, has a meaning for one alone.
    if len(chosen := [k for k, name in enumerate(parts) if name.casefold() in asked]) == 1:
        firsts = np.where(origin[:, chosen[0]] < 0, firsts, origin[:, chosen[0]])
        own = [x for x in rest if not _is_one_per(row, table.texts(x))]
        blanked = {x: table.cells[x].astype(object).where(part == chosen[0], "") for x in own}
    else:
        blanked = {}
        rest = [x for x in rest if x in (subject, time) or _is_one_per(row, table.texts(x))]
    cells = table.cells[rest].assign(**blanked | {subject: subjects}).iloc[firsts]
    new = {
        (f"{measure}_{name}" if len(measures) > 1 or name in cells else name): (measure, k)
        for measure in measures
        for k, name in sorted(enumerate(parts), key=lambda pair: pair[1])
    }
    padded = {x: np.append(table.cells[x].to_numpy(object), "") for x in measures}
    values = {name: padded[measure][origin[:, k]] for name, (measure, k) in new.items()}
    cells = pd.concat([cells.reset_index(drop=True), pd.DataFrame(values)], axis=1)

    def source(place: int, column: str) -> tuple[object, str]:
        measure, k = new.get(column, (column, None))
        return table.cells.index[firsts[place] if k is None else origin[place, k]], measure

    note(
        f"The table has a row for each {some(map(repr, keys))}. Each is now a column: {some(new)}."
    )
    wanted = [
        name
        for given in listed(reading.features) or measures
        for name in [x for x, (own, _) in new.items() if own.casefold() == given.casefold()]
        or [given]
    ]
    units = {
        name: unit_of(table, measure, (part == k) & ~numbers.gaps(measure), name)
        for name, (measure, k) in new.items()
        if name.casefold() in map(str.casefold, wanted)
    }
    cells = cells.set_axis(table.cells.index[firsts])
    return replace(table, cells=cells, source=source, units=units), replace(
        reading, features=wanted
    )


def _measures(
    table: Table, numbers: Numbers, reading: Reading, free: list[str], visit: np.ndarray
) -> list[str]:
    """The columns that hold the values."""
    asked = {name.casefold() for name in listed(reading.features)}
    named = [x for x in free if x.casefold() in asked]
    usual = [*filter(names.is_value, free)]
    if found := named or usual[:1] or [x for x in free if roles.holds_shapes(table, x)]:
        return found
    scores = [x for x in free if _is_numeric(table, numbers, x) and not roles.why_by_name(x)]
    return [name for name in scores if not _is_one_per(visit, table.texts(name))] or [
        name for name in scores if names.stem(name) == "score"
    ]


def _keys(
    table: Table,
    numbers: Numbers,
    free: list[str],
    groups: tuple[np.ndarray, np.ndarray],
    measures: list[str],
    asked: set[str],
) -> list[str]:
    """The columns that say what a row measures: by their names, or as its values go with them.

    ``groups`` number each row's subject, and its visit.
    """
    (who, visit), keys = groups, list[str]()
    generic = any(map(names.is_value, measures))
    for name in sorted(free, key=_rank):
        texts = _labels(table, numbers, name)
        finer, kinds = _numbered(visit, texts), set(texts)
        splits, few = (
            finer.max() - visit.max() >= _SHARED / 2 * len(visit),
            len(kinds) <= len(who) / 4,
        )

        def explains(within: np.ndarray, texts: np.ndarray = texts) -> bool:
            return any(_explained(numbers[x].values, within, texts) > _APART for x in measures)

        if _rank(name) == _UNNAMED:
            is_code = _is_numeric(table, numbers, name) or roles.why_by_name(name)
            fits = splits and few and not (is_code or names.is_site(name)) and explains(visit)
        elif splits or keys:
            fits = splits
        elif len(kinds) == 1:
            fits = texts[0].casefold() in asked
        else:  # each may have been measured on a day of its own
            certain = generic and _rank(name) < len(names.PARAMETER)
            fits = not _is_numeric(table, numbers, name) and (certain or (few and explains(who)))
        if fits:
            keys, visit = [*keys, name], finer
    return keys


def _rank(name: str) -> int:
    """How surely its name says that it is a key; the lower the surer."""
    stem = names.stem(name)
    stem = "paramcd" if stem.endswith("testcd") else re.sub("(?<=...)(id|code|name)$", "", stem)
    return _KEYS.index(stem) if stem in _KEYS else _UNNAMED


def _is_numeric(table: Table, numbers: Numbers, name: str) -> bool:
    return numbers.holds_numbers(name) and name not in table.categories


def _labels(table: Table, numbers: Numbers, name: str) -> np.ndarray:
    if name not in table.categories:
        return table.texts(name)
    return np.array([text_of(cell) for cell in numbers.or_text(name)], object)


def _explained(values: np.ndarray, visit: np.ndarray, kinds: np.ndarray) -> float:
    left = values - pd.Series(values).groupby(visit).transform("mean")
    return float((left.groupby(kinds).transform("mean") ** 2).sum() / ((left**2).sum() or 1))


def _is_one_per(groups: np.ndarray, texts: np.ndarray) -> bool:
    return bool(_numbered(groups, texts).max() == groups.max())


def _numbered(*columns: object) -> np.ndarray:
    """Each row's combination of these, counted from 0."""
    return pd.MultiIndex.from_arrays([np.asarray(x) for x in columns]).factorize()[0]
