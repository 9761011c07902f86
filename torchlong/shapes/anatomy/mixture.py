"""A mixture of subjects' rates of change, in the few patterns in which those differ most.

A member of class ``k`` has the rates ``exp(ξ) v_k``, for a normal ``ξ``. They scatter about that by
Student's law, with one covariance for all classes plus each subject's own noise. Skewed paces and
an outlier then found no class. The one integral left, over ``ξ``, is taken on a grid.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.descent import minimise
from torchlong.fitting.splits import best_splits
from torchlong.model.parameters import tensor

_NODES = np.linspace(-4, 4, 41)
_STARTS, _EVALUATIONS = 4, 150
_FIRST_PACE_STD, _FIRST_DF = 0.3, 20.0


class Rates(NamedTuple):
    """``values (subjects, q)``, with the covariances of their errors."""

    values: Tensor
    errors: Tensor


class Mixture(NamedTuple):
    """``root`` is a lower triangle, and the last two are logarithms."""

    logits: Tensor
    velocities: Tensor
    root: Tensor
    pace_std: Tensor
    df: Tensor

    def log_masses(self, rates: Rates) -> Tensor:
        """``(subjects, classes)``: of each subject's rates and class."""
        size, df, root = rates.values.shape[1], self.df.exp(), self.root.tril()
        factors = torch.linalg.cholesky(root @ root.T + rates.errors)
        own, means = (
            torch.linalg.solve_triangular(factors, x, upper=False)
            for x in (rates.values[..., None], self.velocities.T)
        )
        paces = (self.pace_std.exp() * tensor(_NODES)).exp()
        squares = (own[..., None] - means[..., None] * paces).square().sum(1)
        constant = ((df + size) / 2).lgamma() - (df / 2).lgamma() - size * (math.pi * df).log() / 2
        cells = (tensor(-(_NODES**2) / 2)).log_softmax(0) - (df + size) / 2 * (squares / df).log1p()
        volumes = factors.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        return cells.logsumexp(-1) + constant - volumes + self.logits.log_softmax(0)

    def log_likelihood(self, rates: Rates) -> float:
        return self.log_masses(rates).logsumexp(1).sum().item()

    def share_errors(self, rates: Rates) -> np.ndarray:
        """From the observed information. They are NaN where it shows no maximum."""
        flat = self._flat()
        hessian = torch.autograd.functional.hessian(lambda x: self._like(x)._loss(rates), flat)
        slopes = torch.autograd.functional.jacobian(lambda x: self._like(x).logits.softmax(0), flat)
        variances = (slopes @ torch.linalg.pinv(hessian, hermitian=True) * slopes).sum(1)
        return torch.where(variances > 0, variances, torch.nan).sqrt().numpy()

    def fitted(self, rates: Rates) -> "Mixture":
        size = len(rates.values) ** -0.5  # about a standard error
        start = self._flat()
        best = minimise(
            lambda x: self._like(start + size * x)._loss(rates), 0 * start, _EVALUATIONS
        )
        return self._like(start + size * best)

    def _loss(self, rates: Rates) -> Tensor:
        """Weak priors keep a class from vanishing, and the spreads from 0 and infinity."""
        spreads = self.pace_std - math.log(_FIRST_PACE_STD), (self.df - math.log(_FIRST_DF)) / 2
        priors = self.logits.log_softmax(0).sum() - sum(x.square() for x in spreads) / 2
        priors = priors - self.logits.mean().square() - self.root.triu(1).square().sum()
        return -self.log_masses(rates).logsumexp(1).sum() - priors

    def _flat(self) -> Tensor:
        return torch.cat([part.flatten() for part in self])

    def _like(self, flat: Tensor) -> "Mixture":
        parts = flat.split([part.numel() for part in self])
        return Mixture(*(x.view(part.shape) for x, part in zip(parts, self, strict=True)))


def fit_mixtures(rates: Rates, count: int, random: np.random.Generator) -> list[Mixture]:
    """With one class, two, and so on. The rates have unit variance. Each splits the one before."""
    errors = rates.errors.diagonal(dim1=1, dim2=2).amax(1).numpy()
    known = errors <= 100 * np.quantile(errors, 0.25)  # a subject seen once has no rates
    values = rates.values[known].numpy()
    found = [_from_classes(values, np.ones(len(values), int), 1).fitted(rates)]
    for number in range(2, count + 1):
        numbers = found[-1].log_masses(rates).argmax(1).numpy()[known] + 1
        splits = best_splits(values, numbers, _STARTS, random)
        starts = [_from_classes(values, np.where(x, number, numbers), number) for _, x in splits]
        # A copy of the first class loses nothing, so no further class lowers the likelihood.
        last, halves = found[-1], tensor([-math.log(2), *[0] * (number - 2), -math.log(2)])
        order = [*range(number - 1), 0]
        starts.append(
            last._replace(logits=last.logits[order] + halves, velocities=last.velocities[order])
        )
        found.append(max((x.fitted(rates) for x in starts), key=lambda x: x.log_likelihood(rates)))
    return found


def _from_classes(values: np.ndarray, numbers: np.ndarray, count: int) -> Mixture:
    members = numbers[:, None] == np.arange(1, count + 1)
    sizes = members.sum(0) + 0.1
    means = (members.T @ values + 0.1 * values.mean(0)) / sizes[:, None]
    spreads = (values - members @ means).std(0) / 2 + 0.01
    parts = (
        np.log(sizes) - np.log(sizes).mean(),
        means,
        np.diag(spreads),
        *np.log([_FIRST_PACE_STD, _FIRST_DF]),
    )
    return Mixture(*map(tensor, parts))
