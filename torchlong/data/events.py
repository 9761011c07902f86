"""When each subject's follow-up ended, and whether in the event, from two columns of a cohort."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import column_named, level_of, per_subject
from torchlong.errors import InputError
from torchlong.messages import counted, some, warn

SURVIVAL, INCIDENCE = "survival", "incidence_"
"""The column of a forecast, and what begins that of each competing risk."""

YES, NO = {"1", "true", "yes"}, {"0", "false", "no"}
_HAD, _HAD_NOT = {"dead", "died", "deceased", "death", "event"}, {"alive", "living", "censored"}
# A name says that 1 is the event if it has one of the first words, and none of the second.
_OF_AN_EVENT = re.compile(
    r"^status\d*$|event|\bevt|dead|death|\bdie[ds]?\b|deceas|\bmort|fail|drop.?out|relaps|recur"
    r"|progress|conver[st]|\bdem(ent\w*)?\b|diagnosed|\bdelta\b"
)
_OF_ITS_LACK = re.compile(
    r"cens|cnsr|alive|living|surviv|free|without|\bno[nt]?(\b|event|de|re|pr|co)|\bun|never"
)
_OF_DROPOUT = re.compile(r"drop|withdr|\blost|ltfu|attrit|discontin|refus")
_LEAST_EVENTS = 3
_EVENTS_PER_COEFFICIENT = 5
_ROUNDING = 1e-3  # of the visits' span


class EventColumns(NamedTuple):
    """``level`` is the status that means the event, if the user gave it; or several, as A+B."""

    time: str
    status: str
    level: str = ""

    @classmethod
    def of(cls, given: str | Sequence[str]) -> "EventColumns":
        words = given.split(",") if isinstance(given, str) else given
        if (
            not isinstance(words, Sequence)
            or len(words) != 2
            or not all(map(str.strip, map(str, words)))
        ):
            raise InputError(
                "The event needs two columns, as in --event years,died: the time at which "
                f"follow-up ends, and whether it ends in the event. It was given {given!r}."
            )
        status, _, level = str(words[1]).partition("=")
        return cls(str(words[0]).strip(), status.strip(), level.strip())

    @property
    def option(self) -> str:
        return f"{self.time},{self.status}" + f"={self.level}" * bool(self.level)

    def read(self, cohort: Cohort) -> np.ndarray:
        """``(visits, 2)``: the subject's time, and their event's number or 0, on each row."""
        times, words = (self._column(cohort, name) for name in (self.time, self.status))
        numbers = pd.to_numeric(times.astype(object), errors="coerce")
        if len(wrong := times[numbers.isna()]):
            raise InputError(
                f"The event's time {self.time!r} is {wrong.iloc[0]!r} for {wrong.index[0]}. It "
                f"must be a number on the scale of {cohort.columns.time!r}."
            )
        table = np.column_stack([numbers, self._codes(words.map(level_of).astype(str))]).astype(
            float
        )
        return table[times.index.get_indexer(cohort.subjects)]

    def write(self, times: np.ndarray, had: np.ndarray, causes: Sequence[str]) -> pd.DataFrame:
        levels = causes or [self.level]
        other = {"0": "1", "1": "0"}.get(self.level, "censored")
        status = np.array([other, *levels])[had] if self.level else had.astype(float)
        return pd.DataFrame({self.time: times, self.status: status})

    def causes(self, cohort: Cohort) -> list[str]:
        """Any competing risks, as the user spelt them."""
        levels = self._levels(self._column(cohort, self.status).map(level_of).astype(str))
        return levels if len(levels) > 1 else []

    def free_until(self, cohort: Cohort) -> dict[str, float]:
        """By subject: the time of a last row with no values, unless the event came first."""
        found, others = {}, {str(k).casefold(): x for k, x in pd.DataFrame(cohort.others).items()}
        lasts = pd.Series(cohort.times).groupby(np.array(cohort.subjects, object)).max()
        nothing = pd.Series(np.nan, range(len(cohort)))
        for name, times in cohort.missed.items():
            own, limit = np.array(cohort.subjects, object) == name, np.inf
            words = others.get(self.status.casefold(), nothing)[own].dropna()
            levels = (
                {self.level, *map(str.strip, self.level.split("+"))} if self.level else _HAD | YES
            )
            if {level_of(x).casefold() for x in words} & {x.casefold() for x in levels}:
                ends = pd.to_numeric(others.get(self.time.casefold(), nothing)[own], "coerce")
                limit = ends.min()
            if later := [x for x in times if lasts.get(name, np.inf) < x < limit]:
                found[name] = max(later)
        return found

    def _column(self, cohort: Cohort, name: str) -> pd.Series:
        column = column_named(cohort, name, "event's")
        values = per_subject(
            cohort.subjects, column, "Give the end of follow-up on all their rows."
        )
        if lacking := values.index[values.isna()].tolist():
            raise InputError(
                f"{name!r} is missing for the subjects {some(lacking)}. For one who had no event, "
                "give the time when they were last known to be free of it, and the status 0."
            )
        return values

    def event_value(self, cohort: Cohort) -> str:
        """The status that is taken as the event, as the table spells it."""
        words = self._column(cohort, self.status).map(level_of).astype(str)
        return " or ".join(sorted(set(words[self._codes(words) > 0])))

    def _levels(self, words: pd.Series) -> list[str]:
        is_whole = self.level.casefold() in set(words.str.casefold())
        return [self.level] if is_whole else [x.strip() for x in self.level.split("+")]

    def _codes(self, words: pd.Series) -> pd.Series:
        plain, known = words.str.casefold(), some(map(repr, sorted(set(words))))
        if self.level:
            levels = self._levels(words)
            if never := [x for x in levels if x.casefold() not in set(plain)]:
                raise InputError(f"{self.status!r} is never {never[0]!r}, only {known}.")
            codes = {x.casefold(): k + 1 for k, x in enumerate(levels)}
            if len(codes) < len(levels):
                raise InputError(f"The competing risks {self.level!r} name one status twice.")
            return plain.map(codes).fillna(0).astype(int)
        name = re.sub(r"(?<=[a-z])(?=[A-Z])|[_.-]", " ", self.status).casefold()
        says_event = _OF_AN_EVENT.search(name) and not _OF_ITS_LACK.search(name)
        if set(plain) <= _HAD | _HAD_NOT | (YES | NO if says_event else set()):
            return plain.isin(_HAD | YES).astype(int)
        options = (f"--event {self.time},{self.status}={x}" for x in sorted(set(words)))
        raise InputError(
            f"The status {self.status!r} holds {known}, and does not say which is the event. Name "
            f"that value, with one of {some(options, 4)} (in Python, event=); all others then "
            "count as censored. For competing risks, join values by "
            f"+.{' In ADaM, 0 is the event.' * (name == 'cnsr')}"
        )


class EventOptions(NamedTuple):
    """As a model takes them."""

    columns: EventColumns
    baseline: str
    association: str
    late_entry: bool | None


def is_dropout(name: str) -> bool:
    return bool(_OF_DROPOUT.search(name.casefold().replace("_", " ")))


def checked_events(columns: EventColumns, cohort: Cohort, coefficients: int) -> pd.DataFrame:
    """By subject, in sorted order: ``entry``, ``exit`` and ``status``."""
    if SURVIVAL in cohort.columns.features:
        raise InputError(f"A joint model forecasts {SURVIVAL!r}, so no feature may have that name.")
    rows = pd.DataFrame(columns.read(cohort), columns=["exit", "status"]).assign(time=cohort.times)
    groups = rows.groupby(np.array(cohort.subjects, object))
    table = groups[["exit", "status"]].first().assign(entry=groups["time"].min())
    slack, time = _ROUNDING * np.ptp(cohort.times), cohort.columns.time
    if 2 * (table["exit"] < table["entry"] - slack).sum() > len(table):
        raise InputError(
            f"For most subjects, {columns.time!r} comes before their first {time!r}. Give the end "
            f"of follow-up on the scale of {time!r}, and not as a duration."
        )
    if (table["exit"] - table["entry"]).median() > 4 * np.ptp(cohort.times):
        warn(f"{columns.time!r} lies far beyond every {time!r}. Are the two in one unit?")
    never = table["exit"] <= table["entry"]
    if names := table.index[never & (table["status"] > 0)].tolist():
        warn(
            f"{counted(len(names), 'subject')} had the event by their first visit, and so were "
            f"never at risk: {some(names)}. Their visits count, and their events do not."
        )
    if names := table.index[~never & (table["exit"] < groups["time"].max() - slack)].tolist():
        warn(
            f"{counted(len(names), 'subject')} had visits after their {columns.time!r}, and those "
            f"are kept: {some(names)}. If the event ends follow-up, as death does, check them."
        )
    causes, statuses = columns.causes(cohort), table["status"][~never]
    count, cause = min((int((statuses == k + 1).sum()), x) for k, x in enumerate(causes or [""]))
    if count < _LEAST_EVENTS:
        raise InputError(
            f"{columns.status!r} shows {counted(count, 'event')}{f' of {cause!r}' * bool(cause)} "
            f"after a first visit, and a hazard needs at least {_LEAST_EVENTS}. Check the columns, "
            "or leave out the event."
        )
    if count < _EVENTS_PER_COEFFICIENT * coefficients:
        warn(
            f"{count} events{f' of {cause!r}' * bool(cause)} are few for the hazard's "
            f"{counted(coefficients, 'effect')}, which then lean on their prior. Fit fewer "
            "features or covariates."
        )
    return table[["entry", "exit", "status"]]
