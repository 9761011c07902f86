"""The visits that simulated subjects would have, if none of them had an event."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import from_design, stored
from torchlong.data.visit_covariates import by_visit, visit_design
from torchlong.inference.panels import as_panel
from torchlong.model.panel import FollowUp, Panel
from torchlong.model.parameters import tensor

if TYPE_CHECKING:
    from torchlong.inference.results import Result

_MOST_ADDED = 100  # visits, for one subject


class Plan(NamedTuple):
    """``subject`` indexes the rows of ``design``, and ``ends``, where each is to be censored.

    ``like`` is the fitted visit that lends each its visit covariates and its missing values.
    """

    subject: np.ndarray
    times: np.ndarray
    like: np.ndarray
    design: np.ndarray
    ends: np.ndarray

    @classmethod
    def own(cls, result: "Result") -> "Plan":
        """The fit's own visits, in its order."""
        table, times = result.subject_design(), result.times
        subject = table.index.get_indexer(result.visits["subject"])
        lasts = pd.Series(times).groupby(subject).max().to_numpy()
        return cls(subject, times, np.arange(len(times)), table.to_numpy(), lasts)

    @classmethod
    def fitted(cls, result: "Result", random: np.random.Generator) -> "Plan":
        """Those, and then the visits that an event prevented."""
        subject, times, *_ = plan = cls.own(result)
        if result.data.events is None:
            return plan
        groups = pd.Series(times).groupby(subject)
        entries, lasts = groups.min().to_numpy(), groups.idxmax().to_numpy()
        exits, had = result.data.events[lasts].T
        ends = np.maximum(entries + _censorings(exits - entries, had > 0, random), plan.ends)
        ordered = pd.Series(times).sort_values()
        gaps = ordered.groupby(subject[ordered.index]).diff()
        gap = gaps[gaps > 0].median()
        # Someone who had stopped coming before their event would not have started again.
        due = (had > 0) & (exits - plan.ends < 2 * gap)
        counts = (due * ((ends - plan.ends) // gap)).clip(0, _MOST_ADDED).astype(int)
        who = np.arange(len(ends)).repeat(counts)
        turns = np.arange(len(who)) - (counts.cumsum() - counts)[who] + 1
        added = who, plan.ends[who] + gap * turns, lasts[who]
        each, when, like = map(np.append, plan[:3], added)
        return cls(each, when, like, plan.design, ends)

    def picked(self, picks: np.ndarray) -> "Plan":
        """For new subjects, each like the one that was picked for them."""
        order = np.lexsort((self.times, self.subject))
        own = np.split(order, np.bincount(self.subject).cumsum()[:-1])
        rows = np.concatenate([own[k] for k in picks])
        subject = np.arange(len(picks)).repeat([len(own[k]) for k in picks])
        return Plan(
            subject, self.times[rows], self.like[rows], self.design[picks], self.ends[picks]
        )

    def take(self, visits: np.ndarray) -> "Plan":
        return self._replace(
            subject=self.subject[visits], times=self.times[visits], like=self.like[visits]
        )

    def others(self, result: "Result") -> pd.DataFrame:
        """A row per visit, with the columns of all the covariates."""
        table = from_design(stored(result.settings), self.design[self.subject])
        if (terms := result.data.visit_design) is None:
            return table
        own = from_design(by_visit(result.settings), terms[self.like])
        return table.assign(**{str(name): column for name, column in own.items()})

    def panel(self, result: "Result") -> Panel:
        """Its visits must be in order. Follow-up runs from the first of them to ``ends``."""
        visits = self.subject, self.times, self.visit_design(result)
        panel = as_panel(result.settings, pd.DataFrame(self.design), *visits)
        if not (planned := panel.follow_up):
            return panel
        follow_up = FollowUp.of(
            panel.first_times, tensor(self.ends), planned.status, planned.breaks
        )
        return replace(panel, follow_up=follow_up)

    def visit_design(self, result: "Result") -> np.ndarray | None:
        if not (covariates := by_visit(result.settings)):
            return None
        subjects = tuple(map(str, self.subject))
        return visit_design(
            covariates, Cohort(subjects, self.times, result.columns, others=self.others(result))
        )


def _censorings(durations: np.ndarray, had: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """How long each would have been followed: draws from the reverse Kaplan-Meier estimate.

    A subject with an event takes the fate of someone who was followed longer, at random.
    """
    order = np.argsort(durations, kind="stable")
    found = durations[order]
    for place in np.flatnonzero(had[order][:-1])[::-1].tolist():
        found[place] = found[random.integers(place + 1, len(found))]
    return found[np.argsort(order)]
