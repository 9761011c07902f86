"""Tables with a row per parameter and visit, as CDISC's are. Pooling those rows would be wrong."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.tables import names, roles
from torchlong.io.tables.numbers import Numbers
from torchlong.io.tables.reading import Reading, listed
from torchlong.io.tables.table import Table
from torchlong.io.tables.times import time_column
from torchlong.messages import counted, gathering, note, some, warn

_SHARED = 0.25  # of the rows, which must share their visit with another
_APART = 0.5  # of the variance within visits that an unnamed column must explain


def spread(table: Table, reading: Reading, subjects: list[str]) -> tuple[Table, Reading]:
    """With a column per parameter."""
    numbers = Numbers(table, reading)
    with gathering(quiet=True, alone=True):
        subject = roles.subject_column(table, reading.subject)
    time = time_column(table, numbers, subjects, reading.time)
    table, subjects = _observed(table, subjects)
    numbers, visit = Numbers(table, reading), _numbered(subjects, table.texts(time))
    used = {subject, time, *listed(subject), *reading.covariates, *listed(reading.mirror)}
    used = {name.partition("=")[0].strip().casefold() for name in used}
    counts = Counter(table.cells.columns)
    free = [x for x in counts if x and counts[x] == 1 and x.casefold() not in used]
    if visit.max() + 1 > (1 - _SHARED / 2) * len(visit) and not any(map(_is_parameter, free)):
        return table, reading
    measures = _measures(table, numbers, reading, free, visit)
    keys = _keys(table, numbers, [x for x in free if x not in measures], visit, measures)
    if not (keys and measures):
        return table, reading

    part, parts = pd.factorize(pd.Series(map("_".join, zip(*map(table.texts, keys), strict=True))))
    if "" in parts:
        place = table.place(int(np.argmax(part == parts.get_loc(""))), keys[0])
        raise InputError(f"{place}: the cell is empty, but it must say what that row measures.")
    row = _numbered(visit, pd.Series(part).groupby([visit, part]).cumcount())
    firsts = np.unique(row, return_index=True)[1]
    size = len(firsts) * len(parts) * len(measures)
    limits.check_limit(size, limits.TABLE_CELLS, "cells as a row per visit", table.where)
    origin = np.full((len(firsts), len(parts)), -1)
    origin[row, part] = np.arange(len(row))

    kept = [x for x in free if x not in (*keys, *measures) and _is_one_per(row, table.texts(x))]
    cells = table.cells[[x for x in counts if counts[x] == 1 and (x in kept or x not in free)]]
    cells = cells.assign(**{subject: subjects}).iloc[firsts]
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

    note(f"The table has a row for each {some(map(repr, keys))}, so {some(new)} became columns.")
    wanted = [
        name
        for given in listed(reading.features) or measures
        for name in [x for x, (own, _) in new.items() if own.casefold() == given.casefold()]
        or [given]
    ]
    table = replace(table, cells=cells.set_axis(table.cells.index[firsts]), source=source)
    return table, replace(reading, features=wanted)


def _observed(table: Table, subjects: list[str]) -> tuple[Table, list[str]]:
    """In ADaM, a row with a DTYPE was imputed or computed from the others."""
    if len(found := roles.usual(table, ("aval", "dtype"))) < 2:
        return table, subjects
    if (derived := table.texts(found[1]) != "").all() or not derived.any():
        return table, subjects
    warn(f"Left out {counted(derived.sum(), 'row')} that {found[1]!r} marks as not observed.")
    return replace(table, cells=table.cells[~derived]), np.array(subjects)[~derived].tolist()


def _measures(
    table: Table, numbers: Numbers, reading: Reading, free: list[str], visit: np.ndarray
) -> list[str]:
    """The columns that hold the values."""
    asked = {name.casefold() for name in listed(reading.features)}
    named = [x for x in free if x.casefold() in asked]
    usual = [x for x in free if names.stem(x) in names.VALUE or names.stem(x).endswith("stresn")]
    if found := named or usual[:1] or [x for x in free if roles.holds_shapes(table, x)]:
        return found
    scores = (x for x in free if numbers.holds_numbers(x) and not roles.why_by_name(x))
    return [name for name in scores if not _is_one_per(visit, table.texts(name))]


def _keys(
    table: Table, numbers: Numbers, free: list[str], visit: np.ndarray, measures: list[str]
) -> list[str]:
    """The columns that say what a row measures: by their names, or as its values go with them."""
    order, keys = (*names.PARAMETER, *names.PART), list[str]()
    places = {x: order.index(names.stem(x)) for x in free if names.stem(x) in order}
    for name in sorted(free, key=lambda x: (not _is_parameter(x), places.get(x, len(order)))):
        texts = table.texts(name)
        finer, kinds = _numbered(visit, texts), len(set(texts))
        splits = finer.max() - visit.max() >= _SHARED / 2 * len(visit)
        if _is_parameter(name) and not keys:
            fits = kinds > 1
        elif name in places or not splits:
            fits = splits
        else:
            fits = (
                kinds <= len(visit) / 4
                and not (numbers.holds_numbers(name) or roles.why_by_name(name))
                and not names.words(name) & names.SITE_WORDS
                and any(_explained(numbers[x].values, visit, texts) > _APART for x in measures)
            )
        if fits:
            keys, visit = [*keys, name], finer
    return keys


def _is_parameter(name: str) -> bool:
    return names.stem(name) in names.PARAMETER or names.stem(name).endswith("testcd")


def _explained(values: np.ndarray, visit: np.ndarray, kinds: np.ndarray) -> float:
    left = values - pd.Series(values).groupby(visit).transform("mean")
    return float((left.groupby(kinds).transform("mean") ** 2).sum() / ((left**2).sum() or 1))


def _is_one_per(groups: np.ndarray, texts: np.ndarray) -> bool:
    return bool(_numbered(groups, texts).max() == groups.max())


def _numbered(*columns: object) -> np.ndarray:
    """Each row's combination of these, counted from 0."""
    return pd.MultiIndex.from_arrays([np.asarray(x) for x in columns]).factorize()[0]
