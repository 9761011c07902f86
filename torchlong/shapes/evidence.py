"""What stands for subjects' meshes: their log-likelihood, to second order in the factors.

Each kind of evidence is a named tuple of tensors with a row per visit, and has an outcome.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.outcomes.contrasts import members
from torchlong.blocks.outcomes.departures import ALONG, Bands, Departures, Rows
from torchlong.blocks.outcomes.distances import DistanceNoise
from torchlong.geometry.indexing import gather_rows
from torchlong.model.blocks import Derivatives
from torchlong.sampler.protocol import Values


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


class ExpandedDistances(DistanceNoise):
    def log_prob(self, values: Values, observed: Quadratics, curves: Tensor) -> Tensor:
        gradient, hessian = self._combined(values, observed)
        change, variances = curves - observed.values, values["std"].square()
        rise = (change * (gradient + torch.einsum("vfg,...vg->...vf", hessian, change) / 2)).sum(-1)
        base = observed.heights / variances + observed.dimensions * (2 * math.pi * variances).log()
        return -rise - base.sum(-1) / 2

    def derivatives(self, values: Values, observed: Quadratics, curves: Tensor) -> Derivatives:
        gradient, hessian = self._combined(values, observed)
        slopes = -gradient - torch.einsum("vfg,...vg->...vf", hessian, curves - observed.values)
        return Derivatives(slopes, lambda changes: hessian @ changes)

    def _combined(self, values: Values, observed: Quadratics) -> tuple[Tensor, Tensor]:
        weights = 0.5 / values["std"].square()
        return weights @ observed.gradients, torch.einsum("o,vofg->vfg", weights, observed.hessians)


class Departed(NamedTuple):
    """Of subjects with an anatomy of their own, whose rows are those of their contrasts.

    Attributes
    ----------
    values, heights, gradients
        The factors ``(visits, f)`` that it is expanded about; and there, the part of the
        log-likelihood that lies across the velocity, with its gradient.
    hessians
        ``(visits, objects, f, f)``: of that part, in each row of the factors.
    ahead, loadings
        Each row's whitened residual along the velocity, and what a row of the factors takes of it.
    across
        Each row's factor on the variances.
    place, mixing, levers, bends, live
        As in :class:`Rows`. ``spreading`` is the transposed mixing.
    """

    values: Tensor
    heights: Tensor
    gradients: Tensor
    hessians: Tensor
    ahead: Tensor
    loadings: Tensor
    across: Tensor
    place: Tensor
    mixing: Tensor
    spreading: Tensor
    levers: Tensor
    bends: Tensor
    live: Tensor


class ExpandedDepartures(Departures):
    """The variances along the velocity compete with those of the random effects, and stay free.

    The others rest on every harmonic, and are held.
    """

    def __init__(self, bands: Bands, names: list[str], start: Values) -> None:
        super().__init__(bands, names, start)
        self.parameters = [x if x.name in ALONG else x.held() for x in self.parameters]

    def evidence(
        self, values: Values, rows: Rows, factors: Tensor, residuals: Tensor, jacobians: Tensor
    ) -> Departed:
        """From ``(visits, k)`` residuals at those factors, which move them by ``(visits, k, f)``.

        The value and the gradient are exact. The curvature is that of each subject's mean Jacobian.
        """
        objects, place, length = self.bands.objects, rows.place, rows.mixing.shape[-1]
        with torch.inference_mode(False), torch.enable_grad():
            leaf = residuals.clone().requires_grad_()
            given = {k: x.clone() for k, x in values.items()}, Rows(*(x.clone() for x in rows))
            heights = self.log_density(*given, mixed := self.mixed(given[1], leaf))
            (pulls,) = torch.autograd.grad(heights.sum(), leaf)
        visits, subject = members(place, length), (place == 0).cumsum(0) - 1
        sums = torch.zeros_like(jacobians).index_add(0, subject, jacobians)[subject]
        means = sums / subject.bincount()[subject, None, None]
        means = torch.where(place[:, None, None] == 0, self.bands.axes.T @ means, means)
        precisions = self.precisions(values)[(place == 0).long(), None] * objects.T
        toward = precisions * rows.headings[:, None]
        toward = toward / ((toward * rows.headings[:, None]).sum(-1, keepdim=True) + 1e-300).sqrt()
        loadings, across = toward @ means, self.across(values, rows)
        hessians = means.mT[:, None] @ (precisions[..., None] * means[:, None])
        hessians = hessians - loadings[..., None] * loadings[..., None, :]
        is_own = place[visits] == torch.arange(length, device=place.device)
        spreading = (is_own[..., None] * rows.mixing[visits, :, place[:, None]]).mT
        found = Departed(
            factors,
            0 * factors[:, 0],
            0 * factors,
            (rows.live / across)[..., None, None] * hessians,
            (toward * mixed.detach()[:, None]).sum(-1),
            loadings,
            across,
            place,
            rows.mixing,
            spreading,
            *rows[2:5],
        )
        gradients = -(pulls[:, None] @ jacobians)[:, 0]
        return found._replace(
            heights=heights.detach() - self.log_prob(values, found, factors),
            gradients=gradients - self.derivatives(values, found, factors).slopes,
        )

    def log_prob(self, values: Values, observed: Departed, curves: Tensor) -> Tensor:
        # The draws go last, so that each visit's small matrices multiply them all at once.
        change = (curves - observed.values).reshape(-1, *observed.values.shape).permute(1, 2, 0)
        rows, variances = _mixed(observed, change.contiguous()), self._variances(values, observed)
        left = observed.ahead[..., None] - (observed.loadings[..., None, :] @ rows)[..., 0, :]
        squares = ((observed.hessians @ rows) * rows).sum(-2)
        squares = squares + (observed.live / variances)[..., None] * left.square()
        base = observed.heights - (observed.live * variances.log()).sum(-1) / 2
        total = base[:, None] + (observed.gradients[:, None] @ change)[:, 0] - squares.sum(1) / 2
        return total.T.reshape(curves.shape[:-1])

    def derivatives(self, values: Values, observed: Departed, curves: Tensor) -> Derivatives:
        loadings, length = observed.loadings, observed.mixing.shape[-1]
        pulls = (observed.live / self._variances(values, observed))[..., None] * loadings
        hessians = observed.hessians + pulls[..., None] * loadings[..., None, :]

        def spread(rows: Tensor) -> Tensor:
            series = rows[members(observed.place, length)].transpose(1, 2).flatten(1, 2)
            return (observed.spreading.flatten(1)[:, None] @ series.flatten(2)).view_as(rows[:, 0])

        def weigh(changes: Tensor) -> Tensor:
            last = changes.movedim((-3, -2), (0, 1))
            found = spread(hessians @ _mixed(observed, last.flatten(2)))
            return found.view(last.shape).movedim((0, 1), (-3, -2))

        first = observed.gradients + spread((observed.ahead[..., None] * pulls)[..., None])[..., 0]
        return Derivatives(first - weigh((curves - observed.values)[..., None])[..., 0], weigh)

    def sample(
        self, values: Values, curves: Tensor, random: np.random.Generator, planned: object = None
    ) -> np.ndarray:
        """The factors themselves, from which the meshes are made."""
        return curves.numpy()

    def _variances(self, values: Values, observed: Departed) -> Tensor:
        return observed.across + self.along(values, observed.place, observed.levers, observed.bends)


def _mixed(observed: Departed, changes: Tensor) -> Tensor:
    """From ``(visits, f, c)`` to the rows ``(visits, objects, f, c)``."""
    places = members(observed.place, observed.mixing.shape[-1])
    series = gather_rows(changes.flatten(1), places.flatten()).unflatten(0, places.shape)
    return (observed.mixing @ series).unflatten(-1, changes.shape[1:])
