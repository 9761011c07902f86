"""Which column of a table plays which part."""

import os
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchlong.data.derived import derived
from torchlong.data.landmarks import landmark_columns
from torchlong.errors import InputError
from torchlong.io.shapes.files import names_a_shape
from torchlong.io.tables import names
from torchlong.io.tables.dates import is_date
from torchlong.io.tables.numbers import Numbers
from torchlong.io.tables.reading import flag, listed
from torchlong.io.tables.table import Table, is_blank, text_of
from torchlong.io.unread import SHAPES, refuse_unread
from torchlong.messages import note, some, warn


def named(table: Table, given: str, option: str | None) -> str:
    """The column that the user means, in any letter case."""
    columns, wanted = list(table.cells.columns), text_of(given)
    for key in (str, str.casefold, names.plain, names.stem):
        if key(wanted) and (found := [name for name in columns if key(name) == key(wanted)]):
            return _only(table, found)
    raise lack(table, f"no column {given!r}", option)


def usual(table: Table, wanted: Sequence[str]) -> list[str]:
    """The columns that have any of these names, in that order."""
    groups = ([name for name in table.cells if names.stem(name) == word] for word in wanted)
    return [_only(table, found) for found in groups if found]


def subject_column(table: Table, given: str | None) -> str:
    """Of several with usual names, one that repeats; a bare ``id`` may only number the rows."""
    if given:
        return named(table, given, "subject")

    def repeats(name: str) -> bool:
        return len(set(map(text_of, table.cells[name]))) < len(table.cells)

    if found := usual(table, names.SUBJECT):
        return next(filter(repeats, found), found[0])
    for name in table.cells:  # as a subject of two columns is written back
        if "," in name and names.stem(name.rpartition(",")[2]) in names.SUBJECT:
            return name
    known = {*names.TIME, *names.DATE, *names.BIRTH, *names.CODES}
    first, times = next(filter(None, table.cells), ""), usual(table, names.TIME + names.DATE)
    if times and names.stem(first) not in known and repeats(_only(table, _all(table, first))):
        visits = set(zip(*(map(text_of, table.cells[x]) for x in (first, times[0])), strict=True))
        if len(visits) >= 0.95 * len(table.cells):
            warn(
                f"The first column, {first!r}, was taken as the subject. Or set {flag('subject')}."
            )
            return first
    raise lack(table, "no column that is plainly the subject", "subject")


def feature_columns(
    table: Table,
    numbers: Numbers,
    visits: pd.DataFrame,
    taken: Sequence[str],
    given: str | Sequence[str] | None,
    covariates: Sequence[str],
) -> list[str]:
    """Those asked for; or else the shapes, or else the landmarks, or else the scores."""
    if wanted := [given] if isinstance(given, str) and given in table.cells else listed(given):
        chosen = [named(table, name, "features") for name in wanted]
        if len({*taken, *chosen}) < len(taken) + len(chosen):
            raise InputError(f"{table.where}: a column is used twice among {[*taken, *chosen]}.")
        return chosen
    others = [_only(table, _all(table, name)) for name in table.cells if name and name not in taken]
    spoken_for = {
        x.casefold() for entry in covariates for x in (entry, entry.partition("=")[0].strip())
    }
    others = [name for name in others if name.casefold() not in spoken_for]
    if meshes := [name for name in others if holds_shapes(table, name)]:
        return meshes
    if "USUBJID" in map(str.upper, taken) and (found := usual(table, ("aval",))):
        note(f"{found[0]!r} is the value to analyse, as in any ADaM table.")
        return found
    landmarks = {name for landmark in landmark_columns(others) for name in landmark}
    ordered = visits.dropna().sort_values(["subject", "time"])
    order, series = ordered.index.to_numpy(), [ordered[x].to_numpy() for x in ("subject", "time")]
    reasons = {
        name: "categories"
        if name in table.categories
        else _why_no_score(name, numbers, order, series)
        for name in others
        if name not in landmarks
    }
    if landmarks:
        if unused := [name for name, reason in reasons.items() if reason is None]:
            warn(
                f"{some(sorted(landmarks), 4)} are read as landmarks, so {some(unused)} is left "
                f"out. Choose with {flag('features')}."
            )
        return [name for name in others if name in landmarks]
    scores = {
        name: numbers.score(name)[0].values for name, reason in reasons.items() if reason is None
    }
    for name, (source, *more) in derived(scores, visits).items():
        # A plain copy may be meant, as among a tensor's entries.
        if not more and not np.array_equal(scores[name], scores[source], equal_nan=True):
            reasons[name] = f"computed from {source!r}"
            del scores[name]
    left = ", ".join(f"{name!r} ({reason})" for name, reason in reasons.items() if reason)
    if not scores:
        for name in others:
            cell = text_of(table.cells[name].iloc[0])
            refuse_unread(cell, SHAPES, f"{table.place(0, name)}: {cell}")
        raise InputError(
            f"{table.where} has nothing to fit: no column of mesh files, and no column of scores. "
            f"{f'Left out: {left}. ' * bool(left)}Name the columns with {flag('features')}."
        )
    if left:
        warn(
            f"The features are {', '.join(scores)}. Left out: {left}. "
            f"Choose with {flag('features')}."
        )
    return [*scores]


def holds_shapes(table: Table, name: str) -> bool:
    def is_shape(cell: Any) -> bool:
        if isinstance(cell, str | os.PathLike):
            return names_a_shape(str(cell))
        return hasattr(cell, "points") or hasattr(cell, "affine")

    cells = table.cells[name]
    if cells.dtype.kind in "biufmM":
        return False
    return names.plain(name) in names.MESH or any(map(is_shape, cells.head(1000)))


def holds_dates(cells: pd.Series) -> bool:
    filled = [cell for cell in cells.head(1000) if not is_blank(cell)]
    return 2 * sum(map(is_date, filled)) > len(filled)


def why_by_name(name: str) -> str | None:
    """That a column is no score."""
    stem, words = names.stem(name), names.words(name)
    if stem in (*names.TIME, *names.DATE, *names.BIRTH) or words & names.TIME_WORDS:
        return "a time"
    if stem in (*names.CODES, *names.SUBJECT) or words & names.CODE_WORDS:
        return "a code"
    return "the status of a form" if name.lower().endswith("_complete") else None


def _why_no_score(
    name: str, numbers: Numbers, order: np.ndarray, series: list[np.ndarray]
) -> str | None:
    """``series`` are the subjects and the times of the rows in that ``order``."""
    reason = why_by_name(name)
    if reason != "a time" and not numbers.holds_numbers(name):
        return "text" if numbers[name].faults else "empty"
    if reason:
        return reason
    parsed = numbers.score(name)[0] if numbers.levels(name) else numbers[name]
    if parsed.faults:
        return None  # so that they are reported
    values = parsed.values[order]
    seen = np.isfinite(values)
    who, times = (x[seen] for x in series)
    later = (who[1:] == who[:-1]) & (np.diff(times) > 0)
    time, value = np.diff(times)[later], np.diff(values[seen])[later]
    if not len(value):  # one visit each, as of new patients
        return None
    if not value.any():
        return "the same throughout a subject"
    if len(value) >= 8:
        rate = np.median(value / time)
        if rate > 0 and np.abs(value / rate - time).max() < 0.02 * np.median(time):
            return "the time again"
        if (value == 1).all():
            return "counts the visits"
        if set(values[seen]) in ({0, 1}, {1, 2}):
            return "a code with two values"
    return None


def _all(table: Table, name: str) -> list[str]:
    return [name] * (1 if table.cells.columns.is_unique else Counter(table.cells.columns)[name])


def _only(table: Table, found: list[str]) -> str:
    if len(found) > 1:
        raise InputError(
            f"{table.where} has {len(found)} columns named "
            f"{some(map(repr, dict.fromkeys(found)))}. Name the one to use in full, or rename "
            "all but one."
        )
    return found[0]


def lack(table: Table, what: str, option: str | None) -> InputError:
    columns = some(map(repr, table.cells.columns), 40)
    advice = f" Name one with {flag(option)}." if option else ""
    return InputError(f"{table.where} has {what}. Its columns are {columns}.{advice}")
