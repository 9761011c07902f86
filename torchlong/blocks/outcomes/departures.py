"""How a subject's visits depart from their curve, if each subject has an anatomy of their own.

A visit's departure is a vector of displacements along the normals, in some harmonics. The level of
a subject's series is their anatomy, and its :mod:`.contrasts` are their own change plus noise. All
are normal. Anatomy has a full covariance, and the others a variance for each band of harmonics.
Each has more along the subject's velocity. Objects are independent.
"""

import math
from abc import ABC
from copy import copy
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.outcomes.contrasts import members
from torchlong.geometry.indexing import gather_rows
from torchlong.model.blocks import Outcome
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import POSITIVE, Quantity
from torchlong.sampler.protocol import Values

NOISE = "noise_by_band"
OWN_SLOPE, OWN_BEND = "own_slope", "own_bend"
"""Standard deviations of a subject's own change in any direction, in units of the noise."""
SLOPE_BY_BAND = "own_slope_by_band"
"""Factors on the first. Subjects may differ broadly in how they change, and yet not in detail."""
SLOPE_ALONG, BEND_ALONG = "slope_along", "bend_along"
ALONG = ("noise_along", SLOPE_ALONG, BEND_ALONG, "anatomy_along")
"""What is added along the velocity. The last is in units of the anatomy, not of the noise."""
_BAND_WIDTH = 3.0  # of the prior of a band's log standard deviation
_FACTOR_WIDTH = 1.5  # likewise, of its factor
# Errors of segmentation and anatomy both mimic change, by about as much again as the bands predict.
_MIMICRY_WIDTH = 0.7
# The priors of own change are Gamma near zero, with this shape and these rates. They draw it there,
# and most of all where a pace or the population's speed would explain it as well. Their tails fall
# as a power, since change may be any multiple of the noise.
_SHAPE, _TAIL = 0.2, 3.0
_RATES = {OWN_SLOPE: 1.0, OWN_BEND: 1.0, SLOPE_ALONG: 2.0, BEND_ALONG: 1.5}


class Bands(NamedTuple):
    """Of ``k`` harmonics. Anatomy has as many axes of its own, of which some may be void.

    Attributes
    ----------
    objects
        ``(k, objects)``: which has each harmonic, and the axis in its place.
    of_noise
        ``(k, bands)``: likewise.
    axes, anatomy
        ``(k, k)``: the principal axes of anatomy, as columns; and their variances, 0 if void.
    dimensions
        ``(objects,)``: in how many directions a vertex shows a displacement.
    floor
        The least standard deviation, which keeps the likelihood from resolving float32's rounding.
    """

    objects: Tensor
    of_noise: Tensor
    axes: Tensor
    anatomy: Tensor
    dimensions: Tensor
    floor: Tensor


class Rows(NamedTuple):
    """The :class:`.contrasts.Contrasts` of subjects' series, with one row in each visit's place.

    Attributes
    ----------
    place
        ``(visits,)``: in the subject's series. Row 0 is the level.
    mixing
        ``(visits, objects, n)``: the factors of the subject's visits.
    levers, bends, live, log_jacobians
        ``(visits, objects)``. The last are zero but in the level's row.
    scales
        ``(visits, objects)``: the subject's factor on the variances of their own change.
    headings
        ``(visits, k)``: the subject's velocity; for the level, in the axes of anatomy.
    """

    place: Tensor
    mixing: Tensor
    levers: Tensor
    bends: Tensor
    live: Tensor
    log_jacobians: Tensor
    scales: Tensor
    headings: Tensor


class Weighed(NamedTuple):
    """Rows, but for what is added along the velocity.

    Attributes
    ----------
    factors, precisions
        ``(visits, k)``: of :meth:`Departures.factors`, and the inverse variances with those.
    pulls, across
        The weights ``(visits, k)`` of each object's least-squares estimate of a row's part along
        the velocity, in standard deviations of noise; and its variance ``(visits, objects)``.
    """

    factors: Tensor
    precisions: Tensor
    pulls: Tensor
    across: Tensor


class Departures(Outcome, ABC):
    """The parameters of that distribution, and its density for rows that are mixed already.

    ``start`` has the bands' standard deviations, roughly.
    """

    _has_noise = True

    def __init__(self, bands: Bands, names: list[str], start: Values) -> None:
        self.bands, self._names, ones = bands, names, torch.ones_like(bands.dimensions)
        self._counts = torch.stack([bands.of_noise.sum(1), bands.anatomy.sign()])
        self.parameters = [
            Parameter(NOISE, start[NOISE], "positive", prior_width=_BAND_WIDTH),
            *(Parameter(x, _SHAPE / rate * ones, "positive") for x, rate in _RATES.items()),
            Parameter(SLOPE_BY_BAND, 1 + 0 * start[NOISE], "positive", prior_width=_FACTOR_WIDTH),
            *(Parameter(x, ones, "positive", prior_width=_MIMICRY_WIDTH) for x in ALONG[::3]),
        ]

    def holding(self, *names: str) -> Self:
        """The same, with those parameters not estimated."""
        other = copy(self)
        other.parameters = [x.held() if x.name in names else x for x in self.parameters]
        return other

    def unchanging(self) -> Self:
        """For subjects who were seen once. Their noise is a part of their anatomy."""
        other = self.holding(*(x.name for x in self.parameters))
        other._has_noise = False
        return other

    def log_prior(self, values: Values) -> Tensor:
        scaled = torch.cat([values[name] * rate for name, rate in _RATES.items()])
        return (_SHAPE * scaled.log() - _TAIL * (scaled / _TAIL).log1p()).sum()

    def variances(self, values: Values) -> Tensor:
        """``(2, k)``: of the noise in each harmonic, and of anatomy along each of its axes."""
        bands = self.bands
        noise = (bands.of_noise @ values[NOISE]).square()
        return torch.stack([noise, bands.anatomy]) + bands.floor**2

    def precisions(self, values: Values) -> Tensor:
        """Their inverses, and zero for a void axis."""
        return self._counts / self.variances(values)

    def slope_variances(self, values: Values) -> Tensor:
        """``(k,)``: of a usual subject's own slope, in units of the noise."""
        bands = self.bands
        return (bands.objects @ values[OWN_SLOPE] * (bands.of_noise @ values[SLOPE_BY_BAND])) ** 2

    def factors(self, values: Values, rows: Rows) -> Tensor:
        """``(visits, k)``: what own change multiplies each row's variances by."""
        each = self.bands.objects.T
        slopes = (rows.scales * rows.levers**2) @ each * self.slope_variances(values)
        return torch.addmm(1 + slopes, rows.scales * rows.bends * values[OWN_BEND] ** 2, each)

    def weighed(self, values: Values, rows: Rows) -> Weighed:
        objects, factors = self.bands.objects, self.factors(values, rows)
        precisions = _by_kind(rows, self.precisions(values))
        shares = precisions * rows.headings**2
        sizes, seen = shares @ objects + 1e-300, (shares / factors) @ objects + 1e-300
        precisions = precisions / factors
        pulls = precisions * rows.headings * ((sizes.sqrt() / seen) @ objects.T)
        return Weighed(factors, precisions, pulls, sizes / seen)

    def along(self, values: Values, place: Tensor, levers: Tensor, bends: Tensor) -> Tensor:
        """What is added to the variance of each row along the velocity."""
        noise, slope, bend, anatomy = torch.stack([values[name] for name in ALONG]).square()
        return torch.where(place[:, None] == 0, anatomy, noise) + slope * levers**2 + bend * bends

    def mixed(self, rows: Rows, residuals: Tensor) -> Tensor:
        """The rows of ``(..., visits, k)``."""
        places = members(rows.place, rows.mixing.shape[-1])
        series = gather_rows(residuals, places.flatten()).unflatten(-2, places.shape)
        found = ((rows.mixing.mT @ self.bands.objects.T) * series).sum(-2)
        return torch.where(rows.place[:, None] == 0, found @ self.bands.axes, found)

    def log_density(self, values: Values, rows: Rows, mixed: Tensor) -> Tensor:
        """``(..., visits)``."""
        objects, variances = self.bands.objects, self.variances(values)
        factors, precisions, pulls, across = self.weighed(values, rows)
        along = across + self.along(values, rows.place, rows.levers, rows.bends)
        ahead = ((pulls * mixed) @ objects).square()
        squares = (precisions * mixed.square()) @ objects + ahead * (1 / along - 1 / across)
        constants = (self._counts * (2 * math.pi * variances).log()) @ objects
        logs = _by_kind(rows, constants) + factors.log() @ objects
        misfit = rows.live * (squares + logs + (along / across).log())
        return (objects.sum(0) * rows.log_jacobians - misfit / 2).sum(-1)

    def draw_rows(self, values: Values, rows: Rows, random: np.random.Generator) -> Tensor:
        """Rows from that density, with the level in the harmonics again."""
        objects, is_level = self.bands.objects, rows.place[:, None] == 0
        kind = is_level[:, 0].long()
        stds = (self._counts * self.variances(values)).sqrt()[kind]
        sizes = ((self.precisions(values)[kind] * rows.headings**2) @ objects + 1e-300).sqrt()
        extra = self.along(values, rows.place, rows.levers, rows.bends).sqrt() / sizes
        first, second = (stds.new_tensor(random.normal(size=x.shape)) for x in (stds, extra))
        drawn = stds * first * self.factors(values, rows).sqrt()
        drawn += (second * extra) @ objects.T * rows.headings
        return torch.where(is_level, drawn @ self.bands.axes.T, drawn) * (rows.live @ objects.T)

    def noise_stds(self, values: Values) -> Tensor:
        """``(objects,)``: the root mean square of a usual visit's error, a length."""
        return (self.variances(values)[0] @ self.bands.objects / self.bands.dimensions).sqrt()

    def report(self, values: Values) -> list[Quantity]:
        noise = self.noise_stds(values).squeeze(0)
        return [Quantity("noise_std", noise, self._names, bounds=POSITIVE)] * self._has_noise


def _by_kind(rows: Rows, both: Tensor) -> Tensor:
    """The second of ``(2, k)`` for a level's row, and the first for any other."""
    return torch.where(rows.place[:, None] > 0, both[0], both[1])
