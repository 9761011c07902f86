"""What stands for subjects' meshes: their squared distances, as quadratics in the factors.

Each is a named tuple of tensors with a row per visit. ``variances`` are the noise's, by object.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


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
        constants = self.dimensions * (2 * math.pi * variances).log()
        base = self.heights / variances + constants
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
        _, index, counts = self.owner.unique_consecutive(return_inverse=True, return_counts=True)
        changes, lasts = predicted - self.values, counts.cumsum(0) - 1
        zeros = changes.new_zeros(*changes.shape[:-2], len(lasts), changes.shape[-1])
        lines = [zeros.index_add(-2, index, x[:, None] * changes) for x in self.contrasts.T]
        each = Quadratics(*(part[lasts] for part in self._quadratics))
        return each.log_likelihood(torch.cat(lines, -1), variances)[..., index] - self.constants / 2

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
