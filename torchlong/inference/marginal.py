"""The marginal likelihood about one estimate: its value, gradient and curvature there."""

import math
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.fitting.modes import find_cases, likeliest
from torchlong.inference import importance
from torchlong.inference.importance import REPLICATES, Draws
from torchlong.inference.information import (
    Covariance,
    Information,
    covariance,
    information,
    least_draws,
)
from torchlong.inference.neighbourhood import Neighbourhood
from torchlong.inference.wide_errors import shared_directions
from torchlong.model.subjects import Subjects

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

    The same subjects always get the same draws. ``effects`` are a guess of theirs.

    Attributes
    ----------
    cases, modes
        The subjects in each class that they may be in, and the modes of those.
    groups
        Of cases, each small enough for the memory. Their draws come in independent replicates.
    rows
        ``(draws, cases, p)``: fewer draws, of equal weight, which give the curvature.
    near
        What the derivatives are taken in. With many features, it has only some directions.
    """

    def __init__(self, subjects: Subjects, effects: Tensor) -> None:
        model, values, self._random = subjects.model, subjects.values, np.random.default_rng(0)
        self.subjects, (self.cases, self.modes) = subjects, find_cases(subjects, effects)
        directions = shared_directions(model, values) if model.by_feature else None
        self.near = Neighbourhood(model, values, directions)
        self._proposal = importance.adapt(self.cases, self.modes, self._random)
        self._estimates: list[Tensor] = []
        self.groups, self.replicates = [*self._pass()], REPLICATES
        self._resample(max(_LEAST_DRAWS, least_draws(model)))

    def refine(self) -> None:
        total = _TOTAL_DRAWS if self.near.directions is None else 0  # sharp data need few
        if (count := min(total // len(self.cases), _MOST_DRAWS)) > len(self.rows):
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
        runs = self.cases.pooled(torch.cat(self._estimates))
        means = runs.logsumexp(0) - math.log(len(runs))
        variance = ((runs - means).exp().var(0) / len(runs)).sum().item()
        return means.sum().item() + variance / 2, math.sqrt(variance)

    @property
    def chances(self) -> Tensor:
        """``(cases,)``: the posterior probability of each one's class."""
        return self.cases.class_chances(torch.cat(self._estimates).logsumexp(0))

    @property
    def log_prior(self) -> float:
        return self.subjects.model.log_parameter_prior(self.subjects.values).item()

    @property
    def effects(self) -> Tensor:
        """``(subjects, p)``: at each one's mode in their most probable class."""
        return self.cases.effects(self.modes.rows[0])[likeliest(self.cases, self.modes)[0]]

    @property
    def information(self) -> Information:
        return self._curvature[0]

    @property
    def covariance(self) -> Covariance:
        return self._curvature[1]

    @cached_property
    def _curvature(self) -> tuple[Information, Covariance]:
        chances, chunks = self.chances, self.cases.chunks(len(self.rows))
        parts = [information(x, self.near, self.rows[:, k], chances[k]) for k, x in chunks]
        found = Information.joined(parts)
        if not all(matrix.isfinite().all() for matrix in found[:4]):
            raise FloatingPointError
        return found, covariance(self.near, found)

    def _pass(self) -> Iterator[Group]:
        """Fresh draws. At their end, each replicate's log-likelihoods join the estimates."""
        estimates = []
        for part in importance.sample(self.cases, self._proposal, _DRAWS, self._random):
            runs = part[2].log_weights.unflatten(0, (REPLICATES, -1))
            estimates.append(runs.logsumexp(1) - math.log(runs.shape[1]))
            yield Group(*part)
        self._estimates.append(torch.cat(estimates, 1))

    def _resample(self, count: int) -> None:
        while len(self.groups[0].draws.rows) < 2 * count and self.add_pass():
            pass
        self.rows = torch.cat([x.draws.resampled(count, self._random) for x in self.groups], 1)
        vars(self).pop("_curvature", None)
