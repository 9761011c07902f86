"""The marginal likelihood about one estimate: its value, gradient and curvature there."""

import math
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.inference import importance
from torchlong.inference.importance import REPLICATES, Draws
from torchlong.inference.information import (
    Covariance,
    Information,
    covariance,
    information,
    least_draws,
)
from torchlong.inference.wide_errors import has_many_scores, shared_directions
from torchlong.models.catalogue import population_of
from torchlong.models.history import History
from torchlong.models.results import Result
from torchlong.models.subjects import Subjects

NOT_SMOOTH = (FloatingPointError, torch.linalg.LinAlgError)
"""What is raised where the likelihood has no derivatives."""

_DRAWS = 256  # per subject and pass, for the likelihood
_MOST_PASSES = 8
_ERROR = 0.2  # of the log-likelihood, at which its passes stop
_TOTAL_DRAWS = 8_000  # over all subjects, for the information
_LEAST_DRAWS, _MOST_DRAWS = 40, 500  # per subject


class Group(NamedTuple):
    """Some subjects, with their indices and their weighted draws."""

    chosen: Tensor
    subjects: Subjects
    draws: Draws


class Marginal:
    """By importance sampling. It is rough at first, and :meth:`refine` makes it fit to report.

    One result always gets the same draws.

    Attributes
    ----------
    groups
        Of subjects, each small enough for the memory. Their draws come in independent replicates.
    rows
        ``(draws, subjects, p)``: fewer draws, of equal weight, which give the curvature.
    population
        What the derivatives are taken in. Of many scores, it moves only along some ``directions``.
    """

    def __init__(self, result: Result) -> None:
        self.history, self._random = History.fitted(population_of(result)), np.random.default_rng(0)
        self.subjects = self.history.subjects
        whole = self.subjects.population
        self.directions = shared_directions(whole) if has_many_scores(whole) else None
        self.population = whole if self.directions is None else whole.along(self.directions)
        self._proposal = importance.adapt(self.subjects, self.history.modes, self._random)
        self._estimates: list[Tensor] = []
        self.groups, self.replicates = [*self._pass()], REPLICATES
        self._resample(max(_LEAST_DRAWS, least_draws(whole)))

    def refine(self) -> None:
        total = _TOTAL_DRAWS if self.directions is None else 0  # sharp data need few
        if (count := min(total // len(self.subjects), _MOST_DRAWS)) > len(self.rows):
            self._resample(count)
        # A small cohort can afford many draws, and then has its likelihood to two decimals.
        least = 4 * count / _DRAWS
        while (done := len(self._estimates)) < _MOST_PASSES:
            if done >= least and self.log_likelihood[1] <= _ERROR:
                break
            deque(self._pass(), 0)  # these draws are not kept

    def add_pass(self) -> bool:
        """Keep more draws of every subject. It is false if there are as many as is allowed."""
        if self.replicates >= _MOST_PASSES * REPLICATES:
            return False
        self.groups = [
            old._replace(draws=Draws(*map(torch.cat, zip(old.draws, new.draws, strict=True))))
            for old, new in zip(self.groups, self._pass(), strict=True)
        ]
        self.replicates += REPLICATES
        return True

    @property
    def log_likelihood(self) -> tuple[float, float]:
        """Its value and Monte Carlo error. The logarithm's bias is put back."""
        runs = torch.cat(self._estimates)
        means = runs.logsumexp(0) - math.log(len(runs))
        variance = ((runs - means).exp().var(0) / len(runs)).sum().item()
        return means.sum().item() + variance / 2, math.sqrt(variance)

    @property
    def information(self) -> Information:
        return self._curvature[0]

    @property
    def covariance(self) -> Covariance:
        return self._curvature[1]

    @cached_property
    def _curvature(self) -> tuple[Information, Covariance]:
        chunks = self.subjects.under(self.population).chunks(len(self.rows))
        found = Information.joined([information(x, self.rows[:, chosen]) for chosen, x in chunks])
        if not all(matrix.isfinite().all() for matrix in found[:3]):
            raise FloatingPointError
        return found, covariance(self.population, found)

    def _pass(self) -> Iterator[Group]:
        """Fresh draws. At their end, each replicate's log-likelihoods join the estimates."""
        estimates = []
        for part in importance.sample(self.subjects, self._proposal, _DRAWS, self._random):
            runs = part[2].log_weights.unflatten(0, (REPLICATES, -1))
            estimates.append(runs.logsumexp(1) - math.log(runs.shape[1]))
            yield Group(*part)
        self._estimates.append(torch.cat(estimates, 1))

    def _resample(self, count: int) -> None:
        while len(self.groups[0].draws.rows) < 2 * count and self.add_pass():
            pass
        self.rows = torch.cat([x.draws.resampled(count, self._random) for x in self.groups], 1)
        vars(self).pop("_curvature", None)
