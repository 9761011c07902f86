"""Subjects under a fixed population: their data, and the density of their coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.models.covariates import design, stored
from torchlong.models.event.hazard import FollowUp, log_likelihood
from torchlong.models.evidence import Evidence
from torchlong.models.population import Population, tensor
from torchlong.models.prior import Prior
from torchlong.models.shifts.design import VISIT_COVARIATES, visit_design

_CELLS_PER_CHUNK = 2**19  # of draws by visits by features, which then stay in the cache


@dataclass(frozen=True, eq=False)
class Subjects:
    """Visits are sorted by subject, and subjects by name.

    Coordinates are ``(draws, subjects, p)``. ``design`` has a row per subject, and any
    ``visit_design`` one per visit. A joint model's subjects have a ``follow_up``.
    """

    population: Population
    names: list[str]
    subject: Tensor
    times: Tensor
    evidence: Evidence
    design: Tensor
    visit_design: Tensor | None = None
    follow_up: FollowUp | None = None

    @classmethod
    def of(cls, population: Population, cohort: Cohort, evidence: Evidence) -> "Subjects":
        """Of a cohort in its canonical order. Each subject is censored at their last visit."""
        settings = population.result.settings
        table, covariates = design(stored(settings), cohort), stored(settings, VISIT_COVARIATES)
        index = torch.from_numpy(table.index.get_indexer(cohort.subjects))
        shifts = tensor(visit_design(covariates, cohort)) if covariates else None
        names, times = list(table.index), tensor(cohort.times)
        return cls(population, names, index, times, evidence, tensor(table), shifts).with_events(
            None
        )

    @classmethod
    def fitted(cls, population: Population) -> "Subjects":
        """Those of the fit."""
        visits, table = population.result.visits, population.result.subject_design()
        if visits.empty:
            raise InputError("This model came without subjects. Give it a table of visits.")
        evidence, subject = population.evidence(), table.index.get_indexer(visits["subject"])
        order = np.lexsort((*evidence.values.T.numpy(), visits["time"], subject))
        evidence = type(evidence)(*(part[order] for part in evidence))
        index, times = torch.from_numpy(subject[order]), tensor(visits["time"].iloc[order])
        shifts, events = population.result.visit_design, population.result.events
        own = tensor(table), None if shifts is None else tensor(shifts[order])
        subjects = cls(population, list(table.index), index, times, evidence, *own)
        return subjects.with_events(None if events is None else events[order])

    def with_events(self, events: np.ndarray | None) -> "Subjects":
        """``(visits, 2)``: each subject's time and status. With none, their last visit censors."""
        if not self.population.hazard:
            return self
        ends = (
            (self.last_times, 0 * self.last_times)
            if events is None
            else tensor(events)[self._firsts].T
        )
        return replace(self, follow_up=FollowUp.of(self.times[self._firsts], *ends))

    @property
    def last_times(self) -> Tensor:
        return self.times[self._firsts + self.counts - 1]

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def counts(self) -> Tensor:
        return self.subject.bincount(minlength=len(self))

    @cached_property
    def middles(self) -> Tensor:
        return self.total(self.times[None])[0] / self.counts

    @cached_property
    def prior(self) -> Prior:
        return self.population.prior(self.middles, self.design)

    def total(self, values: Tensor) -> Tensor:
        """Sum ``(draws, visits, ...)`` into ``(draws, subjects, ...)``."""
        zeros = values.new_zeros(len(values), len(self), *values.shape[2:])
        return zeros.index_add(1, self.subject, values)

    def predict(
        self, rows: Tensor, subject: Tensor | None = None, times: Tensor | None = None
    ) -> Tensor:
        """``(draws, visits, features)``: at the subjects' own visits, or at others of theirs."""
        if subject is None or times is None:
            curves = self.predict(rows, self.subject, self.times)
            if self.visit_design is None:
                return curves
            return curves + self.population.shifts(self.visit_design)
        each, draws = rows.index_select(1, subject).flatten(0, 1), len(rows)
        middles = self.middles[subject].repeat(draws)
        curves = self.population.curves(each, times.repeat(draws), middles)
        return curves.unflatten(0, (draws, len(subject)))

    def log_likelihood(self, rows: Tensor) -> Tensor:
        cells = self.evidence.log_likelihood(self.predict(rows), self.population.noise)
        return self.total(cells) + self.log_event(rows) if self.follow_up else self.total(cells)

    def log_event(self, rows: Tensor) -> Tensor:
        """``(draws, subjects)``: the part of that which is of their follow-up."""
        assert self.follow_up
        return self._log_follow_up(rows, slice(None), self.follow_up)

    def survival(self, rows: Tensor, subject: Tensor, times: Tensor) -> Tensor:
        """``(draws, visits)``: the chance to be free of the event then, if so at the last visit."""
        ahead = FollowUp.of(self.last_times[subject], times, 0 * times)
        return self._log_follow_up(rows, subject, ahead).exp()

    def _log_follow_up(self, rows: Tensor, who: Tensor | slice, follow_up: FollowUp) -> Tensor:
        times, weights = follow_up.nodes()
        rates = self.population.log_rates(rows[:, who], times, self.middles[who], self.design[who])
        return log_likelihood(rates, weights, follow_up.status)

    def log_joint(self, rows: Tensor) -> Tensor:
        """``(draws, subjects)``, and minus infinity where it cannot be computed."""
        total = self.log_likelihood(rows) + self.prior.log_prob(rows)
        return total.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def height(self, rows: Tensor) -> Tensor:
        """The effects' joint log-density, whose mode is the papers'."""
        return self.log_joint(rows) - self.prior.coordinates.log_jacobian(rows)

    def effects(self, rows: Tensor) -> Tensor:
        return self.prior.coordinates.effects(rows)

    def rows(self, individuals: pd.DataFrame) -> Tensor:
        """``(subjects, p)``: their coordinates, from a table of their effects."""
        effects = individuals.set_index("subject").loc[self.names, self.population.names]
        return self.prior.coordinates.rows(tensor(effects))

    def under(self, population: Population) -> "Subjects":
        return replace(self, population=population)

    def select(self, chosen: Tensor) -> "Subjects":
        """By their indices, in rising order."""
        return self._first_visits(chosen, self.counts[chosen])

    def before(self, visits: Tensor) -> "Subjects":
        """A subject for each of these visits, who has only those that came before it."""
        chosen = self.subject[visits]
        return self._first_visits(chosen, visits - self._firsts[chosen])

    def nearest(self, subject: Tensor, times: Tensor) -> Tensor:
        """For each of some subjects and times, the index of that subject's nearest visit."""
        steps = torch.from_numpy(np.arange(int(self.counts.max())))
        visits = self._firsts[subject, None] + steps.minimum(self.counts[subject, None] - 1)
        best = (self.times[visits] - times[:, None]).abs().argmin(1, keepdim=True)
        return visits.take_along_dim(best, 1)[:, 0]

    def chunks(self, draws: int) -> Iterator[tuple[Tensor, "Subjects"]]:
        """Runs of subjects, with their indices, that are small enough for so many draws."""
        cells = draws * max(self.evidence.values.shape[1], len(self.population.names))
        group = self._firsts * cells // _CELLS_PER_CHUNK
        indices = torch.ones_like(group).cumsum(0) - 1
        for chosen in indices.split(group.unique_consecutive(return_counts=True)[1].tolist()):
            yield chosen, self.select(chosen)

    def _first_visits(self, chosen: Tensor, counts: Tensor) -> "Subjects":
        subject = torch.repeat_interleave(counts)
        firsts = self._firsts[chosen] - (counts.cumsum(0) - counts)
        visits = firsts[subject] + torch.ones_like(subject).cumsum(0) - 1
        evidence = type(self.evidence)(*(part[visits] for part in self.evidence))
        names = [self.names[k] for k in chosen.tolist()]
        shifts = None if self.visit_design is None else self.visit_design[visits]
        own = self.design[chosen], shifts, self.follow_up and self.follow_up.take(chosen)
        return Subjects(self.population, names, subject, self.times[visits], evidence, *own)

    @cached_property
    def _firsts(self) -> Tensor:
        return self.counts.cumsum(0) - self.counts
