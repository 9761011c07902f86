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
from torchlong.geometry.indexing import gather_rows, sum_rows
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

    A row is linear in ``2 f`` numbers: that row of the factors' changes, and their level.

    Attributes
    ----------
    values
        The factors ``(visits, f)`` that it is expanded about.
    heights, gradients, hessians
        ``(visits, objects, ...)``: of the part of the log-likelihood that lies across the velocity.
    ahead, loadings
        Each row's whitened residual along the velocity, and what those numbers take of it.
    across
        The variance of the first, but for what is added along the velocity.
    mixing, spreading
        ``(visits, objects, 2, n)``: from the subject's visits to those numbers, and the transpose.
    place, levers, bends, live
        As in :class:`Rows`.
    """

    values: Tensor
    heights: Tensor
    gradients: Tensor
    hessians: Tensor
    ahead: Tensor
    loadings: Tensor
    across: Tensor
    mixing: Tensor
    spreading: Tensor
    place: Tensor
    levers: Tensor
    bends: Tensor
    live: Tensor


def both_mixings(place: Tensor, mixing: Tensor) -> tuple[Tensor, Tensor]:
    """Those of :class:`Departed`, from that of :class:`Rows`."""
    visits = members(place, length := mixing.shape[-1])
    both = torch.stack([mixing, mixing[visits[:, 0]]], 2)
    is_own = place[visits] == torch.arange(length, device=place.device)
    return both, (is_own[..., None, None] * both[visits, :, :, place[:, None]]).movedim(1, -1)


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

        It leaves out only the product of how both of those vary between a subject's visits.
        """
        objects, place, mixed = self.bands.objects, rows.place, self.mixed(rows, residuals)
        varied = self.mixed(rows, jacobians.permute(2, 0, 1)).permute(1, 2, 0)
        level, is_level = varied[members(place, 1)[:, 0]], place[:, None, None] == 0
        subject = is_level[:, 0, 0].cumsum(0) - 1
        means = sum_rows(jacobians, subject, len(jacobians))
        means = torch.where(
            is_level, level, means[subject] / subject.bincount()[subject, None, None]
        )
        design = torch.cat([means, ~is_level * varied], -1)
        _, precisions, pulls, across = self.weighed(values, rows)
        toward, timing = pulls[:, None] * objects.T, (place, rows.levers, rows.bends)
        ahead, loadings = (toward * mixed[:, None]).sum(-1), toward @ design
        weighted = design.mT[:, None] * (precisions[:, None] * objects.T)[:, :, None]
        shared, live = loadings / across[..., None], rows.live[..., None]
        gradients = (weighted @ mixed[:, None, :, None])[..., 0] - ahead[..., None] * shared
        hessians = weighted @ design[:, None] - shared[..., None] * loadings[..., None, :]
        variances = across + self.along(values, *timing)
        along = (rows.live * (ahead**2 / variances + variances.log())).sum(-1) / 2
        heights = self.log_density(values, rows, mixed) + along
        quadratic = heights, live * gradients, live[..., None] * hessians
        return Departed._make(
            [
                factors,
                *quadratic,
                ahead,
                loadings,
                across,
                *both_mixings(place, rows.mixing),
                *timing,
                rows.live,
            ]
        )

    def log_prob(self, values: Values, observed: Departed, curves: Tensor) -> Tensor:
        # The draws go last, so that each visit's small matrices multiply them all at once.
        change = (curves - observed.values).reshape(-1, *observed.values.shape).permute(1, 2, 0)
        rows = _mixed(observed, change.contiguous())
        base, gradients, hessians = self._quadratic(values, observed)
        rises = torch.add(gradients[..., None], hessians @ rows, alpha=-0.5) * rows
        return (base[:, None] + rises.sum((1, 2))).T.reshape(curves.shape[:-1])

    def derivatives(self, values: Values, observed: Departed, curves: Tensor) -> Derivatives:
        _, gradients, hessians = self._quadratic(values, observed)
        visits, factors = (
            members(observed.place, observed.mixing.shape[-1]),
            observed.values.shape[1],
        )

        def spread(rows: Tensor) -> Tensor:
            series = rows.unflatten(2, (2, -1))[visits].movedim(1, 3).flatten(1, 3).flatten(2)
            return (observed.spreading.flatten(1)[:, None] @ series).view(len(rows), factors, -1)

        def weigh(changes: Tensor) -> Tensor:
            last = changes.movedim((-3, -2), (0, 1))
            found = spread(hessians @ _mixed(observed, last.flatten(2)))
            return found.view(last.shape).movedim((0, 1), (-3, -2))

        first = spread(gradients[..., None])[..., 0]
        return Derivatives(first - weigh((curves - observed.values)[..., None])[..., 0], weigh)

    def sample(
        self, values: Values, curves: Tensor, random: np.random.Generator, planned: object = None
    ) -> np.ndarray:
        """The factors themselves, from which the meshes are made."""
        return curves.numpy()

    def _quadratic(self, values: Values, observed: Departed) -> tuple[Tensor, Tensor, Tensor]:
        """The heights, gradients and Hessians, with the part along the velocity."""
        own = self.along(values, observed.place, observed.levers, observed.bends)
        variances, ahead = observed.across + own, observed.ahead
        pulls = (observed.live / variances)[..., None] * observed.loadings
        return (
            observed.heights
            - (observed.live * (ahead**2 / variances + variances.log())).sum(-1) / 2,
            observed.gradients + ahead[..., None] * pulls,
            observed.hessians + pulls[..., None] * observed.loadings[..., None, :],
        )


def _mixed(observed: Departed, changes: Tensor) -> Tensor:
    """From ``(visits, f, c)`` to ``(visits, objects, 2 f, c)``."""
    places = members(observed.place, observed.mixing.shape[-1])
    series = gather_rows(changes.flatten(1), places.flatten()).unflatten(0, places.shape)
    found = observed.mixing.flatten(1, 2) @ series
    return found.view(*observed.live.shape, -1, changes.shape[-1])
