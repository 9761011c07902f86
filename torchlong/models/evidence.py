"""What subjects' data say of their curves: numbers, or what stands for their meshes."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchlong.models.noise_laws import Gaussian, Noise


class Evidence(Protocol):
    """A named tuple of tensors, each with a row per visit. ``values`` order visits that tie."""

    @property
    def values(self) -> Tensor: ...

    def __iter__(self) -> Iterator[Tensor]: ...

    def log_likelihood(self, predicted: Tensor, noise: Noise) -> Tensor:
        """``(..., visits)``, of curves ``(..., visits, features)``."""

    def slopes(self, predicted: Tensor, noise: Noise) -> Tensor:
        """Its gradient in the curves."""

    def weighted(self, predicted: Tensor, changes: Tensor, noise: Noise) -> Tensor:
        """Its curvature there, times ``changes (..., visits, features, p)``."""


class Scores(NamedTuple):
    """``(visits, features)``, on the curves' scale.

    A value that was not ``seen`` is one that any noise law allows. ``sides`` are -1 or 1 where the
    truth lies there or beyond.
    """

    values: Tensor
    seen: Tensor
    sides: Tensor

    @classmethod
    def of(cls, values: np.ndarray, sides: np.ndarray | None = None) -> "Scores":
        cells = torch.from_numpy(np.array(values, dtype=float))
        seen, marks = cells.isfinite(), np.zeros(cells.shape) if sides is None else sides
        filled = torch.where(seen, cells, cells.nanmedian(0).values.nan_to_num(1.0))
        return cls(filled, seen, torch.from_numpy(marks.astype(np.int8)))

    def log_likelihood(self, predicted: Tensor, noise: Noise) -> Tensor:
        if not isinstance(noise.law, Gaussian):  # an impossible curve would spoil the gradients
            predicted = torch.where(self.seen, predicted, self.values.mean(0))
        cells = noise.law._given(self.sides).log_prob(self.values, predicted, noise.parameters)
        return torch.where(self.seen, cells, 0.0).sum(-1)

    def slopes(self, predicted: Tensor, noise: Noise) -> Tensor:
        return torch.where(self.seen, self._derivatives(predicted, noise)[0], 0.0)

    def weighted(self, predicted: Tensor, changes: Tensor, noise: Noise) -> Tensor:
        bends = torch.where(self.seen, self._derivatives(predicted, noise)[1], 0.0)
        return bends[..., None] * changes

    def _derivatives(self, predicted: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
        return noise.law._given(self.sides)._derivatives(self.values, predicted, noise.parameters)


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

    def log_likelihood(self, predicted: Tensor, noise: Noise) -> Tensor:
        gradient, hessian = self._combined(noise)
        change = predicted - self.values
        rise = (change * (gradient + torch.einsum("vfg,...vg->...vf", hessian, change) / 2)).sum(-1)
        constants = self.dimensions * (2 * math.pi * noise.variances).log()
        base = self.heights / noise.variances + constants
        return -rise - base.sum(-1) / 2

    def slopes(self, predicted: Tensor, noise: Noise) -> Tensor:
        gradient, hessian = self._combined(noise)
        return -gradient - torch.einsum("vfg,...vg->...vf", hessian, predicted - self.values)

    def weighted(self, predicted: Tensor, changes: Tensor, noise: Noise) -> Tensor:
        return self._combined(noise)[1] @ changes

    def _combined(self, noise: Noise) -> tuple[Tensor, Tensor]:
        weights = 0.5 / noise.variances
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

    def log_likelihood(self, predicted: Tensor, noise: Noise) -> Tensor:
        _, index, counts = self.owner.unique_consecutive(return_inverse=True, return_counts=True)
        changes, lasts = predicted - self.values, counts.cumsum(0) - 1
        zeros = changes.new_zeros(*changes.shape[:-2], len(lasts), changes.shape[-1])
        lines = [zeros.index_add(-2, index, x[:, None] * changes) for x in self.contrasts.T]
        each = Quadratics(*(part[lasts] for part in self._quadratics))
        return each.log_likelihood(torch.cat(lines, -1), noise)[..., index] - self.constants / 2

    def slopes(self, predicted: Tensor, noise: Noise) -> Tensor:
        lines = self._lines((predicted - self.values)[..., None])[..., 0]
        return self._spread(self._quadratics.slopes(lines, noise)[..., None])[..., 0]

    def weighted(self, predicted: Tensor, changes: Tensor, noise: Noise) -> Tensor:
        return self._spread(self._quadratics.weighted(predicted, self._lines(changes), noise))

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
