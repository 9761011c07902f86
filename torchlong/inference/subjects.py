"""Subjects under a fixed population: their data, and the density of their coordinates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.inference.population import Population, tensor

_CELLS_PER_CHUNK = 2**19  # of draws by visits by features, which then stay in the cache


class Scores(NamedTuple):
    """``(visits, features)``, with zero weight where a value is missing."""

    values: Tensor
    weights: Tensor

    @classmethod
    def of(cls, values: np.ndarray, weights: Tensor) -> "Scores":
        cells = tensor(values)
        return cls(cells.nan_to_num(0.0), cells.isfinite() * weights)

    def log_likelihood(self, predicted: Tensor, variances: Tensor) -> Tensor:
        """``(..., visits)``."""
        precisions = self.weights / variances
        constants = (2 * math.pi / torch.where(self.weights > 0, precisions, 2 * math.pi)).log()
        return -(((predicted - self.values).square() * precisions).sum(-1) + constants.sum(-1)) / 2

    def slopes(self, predicted: Tensor, variances: Tensor) -> Tensor:
        return (self.values - predicted) * self.weights / variances

    def weighted(self, changes: Tensor, variances: Tensor) -> Tensor:
        """The curvature times ``changes (..., visits, features, p)``."""
        return (self.weights / variances)[..., None] * changes


class Quadratics(NamedTuple):
    """Squared distances between shapes, to second order in each visit's stage and sources.

    About ``values (visits, f)``, they are ``heights (visits, objects)``, with ``gradients (visits,
    objects, f)`` and ``hessians (visits, objects, f, f)``, and each counts as ``dimensions``.
    """

    values: Tensor
    heights: Tensor
    gradients: Tensor
    hessians: Tensor
    dimensions: Tensor

    def log_likelihood(self, predicted: Tensor, variances: Tensor) -> Tensor:
        gradient, hessian = self._combined(variances)
        change = predicted - self.values
        rise = (change * (gradient + torch.einsum("vfg,...vg->...vf", hessian, change) / 2)).sum(-1)
        base = self.heights / variances + self.dimensions * (2 * math.pi * variances).log()
        return -rise - base.sum(-1) / 2

    def slopes(self, predicted: Tensor, variances: Tensor) -> Tensor:
        gradient, hessian = self._combined(variances)
        return -gradient - torch.einsum("vfg,...vg->...vf", hessian, predicted - self.values)

    def weighted(self, changes: Tensor, variances: Tensor) -> Tensor:
        return self._combined(variances)[1] @ changes

    def _combined(self, variances: Tensor) -> tuple[Tensor, Tensor]:
        weights = 0.5 / variances
        return weights @ self.gradients, torch.einsum("o,vofg->vfg", weights, self.hessians)


class Lines(NamedTuple):
    """As :class:`Quadratics`, for subjects with an anatomy of their own, which ties their visits.

    The quadratic is in the mean and the slope of a subject's factors, which are sums over the
    visits of one ``owner`` with the ``contrasts (visits, 2)``. Each visit holds an equal share of
    it, and of the ``constants`` that make it a density.
    """

    values: Tensor
    heights: Tensor
    gradients: Tensor
    hessians: Tensor
    dimensions: Tensor
    constants: Tensor
    contrasts: Tensor
    owner: Tensor

    def log_likelihood(self, predicted: Tensor, variances: Tensor) -> Tensor:
        lines = self._lines((predicted - self.values)[..., None])[..., 0]
        return self._quadratics.log_likelihood(lines, variances) - self.constants / 2

    def slopes(self, predicted: Tensor, variances: Tensor) -> Tensor:
        lines = self._lines((predicted - self.values)[..., None])[..., 0]
        return self._spread(self._quadratics.slopes(lines, variances)[..., None])[..., 0]

    def weighted(self, changes: Tensor, variances: Tensor) -> Tensor:
        return self._spread(self._quadratics.weighted(self._lines(changes), variances))

    @property
    def _quadratics(self) -> Quadratics:
        return Quadratics(0 * self.gradients[:, 0], *self[1:5])

    def _lines(self, changes: Tensor) -> Tensor:
        """From ``(..., visits, f, p)`` to ``(..., visits, 2 f, p)``."""
        return self._totals(torch.cat([x[:, None, None] * changes for x in self.contrasts.T], -2))

    def _spread(self, pulls: Tensor) -> Tensor:
        """The transpose of :meth:`_lines`."""
        mean, slope = self._totals(pulls).chunk(2, -2)
        return self.contrasts[:, :1, None] * mean + self.contrasts[:, 1:, None] * slope

    def _totals(self, values: Tensor) -> Tensor:
        index = self.owner.unique_consecutive(return_inverse=True)[1]
        return torch.zeros_like(values).index_add(-3, index, values).index_select(-3, index)


Evidence = Scores | Quadratics | Lines


@dataclass(frozen=True, eq=False)
class Subjects:
    """Visits are sorted by subject, and subjects by name.

    Coordinates are ``(draws, subjects, p)``. ``design`` has a row per subject.
    """

    population: Population
    names: list[str]
    subject: Tensor
    times: Tensor
    evidence: Evidence
    design: Tensor

    @classmethod
    def of(
        cls,
        population: Population,
        visits: pd.DataFrame,
        evidence: Evidence,
        design: pd.DataFrame,
    ) -> "Subjects":
        index = torch.from_numpy(design.index.get_indexer(visits["subject"]))
        times, matrix = tensor(visits["time"]), tensor(design)
        return cls(population, list(design.index), index, times, evidence, matrix)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def counts(self) -> Tensor:
        return self.subject.bincount(minlength=len(self))

    @cached_property
    def middles(self) -> Tensor:
        return self.total(self.times[None])[0] / self.counts

    def total(self, values: Tensor) -> Tensor:
        """Sum ``(draws, visits, ...)`` into ``(draws, subjects, ...)``."""
        zeros = values.new_zeros(len(values), len(self), *values.shape[2:])
        return zeros.index_add(1, self.subject, values)

    def predict(
        self, rows: Tensor, subject: Tensor | None = None, times: Tensor | None = None
    ) -> Tensor:
        """``(draws, visits, features)``: at the subjects' own visits, or at others of theirs."""
        if subject is None or times is None:
            subject, times = self.subject, self.times
        each, draws = rows.index_select(1, subject).flatten(0, 1), len(rows)
        curves = self.population.curves(
            each, times.repeat(draws), self.middles[subject].repeat(draws)
        )
        return curves.unflatten(0, (draws, len(subject)))

    def log_prior(self, rows: Tensor) -> Tensor:
        return self.population.log_prior(rows, self.middles, self.design)

    def log_joint(self, rows: Tensor) -> Tensor:
        """``(draws, subjects)``, and minus infinity where it cannot be computed."""
        visits = self.evidence.log_likelihood(self.predict(rows), self.population.variances)
        return (self.total(visits) + self.log_prior(rows)).nan_to_num(
            -torch.inf, -torch.inf, -torch.inf
        )

    def stretch(self, rows: Tensor) -> Tensor | float:
        """What to take from a log-density of the coordinates to have that of the effects."""
        return self.population.effects(rows, self.middles)[1]

    def height(self, rows: Tensor) -> Tensor:
        """The effects' joint log-density, whose mode is the papers'."""
        return self.log_joint(rows) - self.stretch(rows)

    def from_uniform(self, uniform: Tensor) -> Tensor:
        return self.population.from_uniform(uniform, self.middles, self.design)

    def effects(self, rows: Tensor) -> Tensor:
        return self.population.effects(rows, self.middles)[0]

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
        return Subjects(
            self.population, names, subject, self.times[visits], evidence, self.design[chosen]
        )

    @cached_property
    def _firsts(self) -> Tensor:
        return self.counts.cumsum(0) - self.counts
