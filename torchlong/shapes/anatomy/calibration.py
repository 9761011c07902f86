"""Starting values of the departures, and the constants that go with them, from measured visits."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.blocks.outcomes.contrasts import members
from torchlong.blocks.outcomes.departures import (
    ALONG,
    NOISE,
    OWN_SLOPE,
    SLOPE_ALONG,
    SLOPE_BY_BAND,
    Bands,
    Departures,
    Rows,
)
from torchlong.blocks.outcomes.displacements import Displacements
from torchlong.descent import minimise
from torchlong.model.model import OUTCOME
from torchlong.model.parameters import ParameterTree
from torchlong.sampler.protocol import Values
from torchlong.shapes.anatomy.covariance import anatomy_covariance
from torchlong.shapes.anatomy.law import AnatomyLaw, plain_bands
from torchlong.shapes.anatomy.measurement import Ruler
from torchlong.shapes.anatomy.sheets import Sheets
from torchlong.shapes.anatomy.weights import find_weights

_TURNS, _EVALUATIONS = 3, 25
_MOST_FACTOR = 100.0  # of a band's own slope, at the start
_LEAST_SIGNAL = 0.25  # the least prior variance of a band of a pattern, over that of its error
_FLAT = 1e4  # likewise, that of a uniform pattern, which is not drawn towards zero
_OWN_NORMALS_STD = 0.5  # of its prior, about 1


class Calibration(NamedTuple):
    """
    Attributes
    ----------
    stds, projections
        The prior of the law's coefficients, as :class:`FieldEffects` takes it.
    signal, errors
        ``(k,)``: the prior variance of each harmonic of a velocity, and that of its estimate.
    """

    values: Values
    law: AnatomyLaw
    stds: Tensor
    projections: Tensor
    signal: Tensor
    errors: Tensor


def calibrate(
    ruler: Ruler,
    sheets: Sheets,
    law: AnatomyLaw,
    progress: Tensor,
    jacobians: Tensor,
    shifting: int,
    has_stages: bool,
) -> Calibration:
    """The weights, the variances and the coefficients, in turns; and then the anatomy's covariance.

    The visits were measured at ``progress (visits, v)``, which moves the harmonics of each subject
    by ``jacobians (subjects, v, k)``. The first so many terms are ``shifting`` visit covariates.
    With no stages among the subjects' effects, all their differences in level are anatomy.
    """
    (bands, of_anatomy), filled, velocities = plain_bands(ruler), sheets.filled, jacobians.mean(0)
    rows = sheets.rows(law, bands, sheets.present, torch.ones_like(sheets.present[..., 0]))
    outcome, values = _first(bands, of_anatomy, rows, sheets.residuals(law)[filled])
    for _ in range(_TURNS):
        found = find_weights(outcome, values, law, sheets)
        rows = sheets.rows(law, bands, *found[:2])
        values = _best(outcome, values, rows, outcome.mixed(rows, sheets.residuals(law)[filled]))
        regression = _Regression(outcome, values, rows)
        design = torch.cat([progress, sheets.terms[filled]], 1)
        share = regression.share(design, sheets.gaps[filled], sheets.turns[filled])
        law = law._replace(freedom=found.freedom(), own_normals=share)
        estimates, errors = regression.fit(design, sheets.targets(law)[filled])
        count, heading = len(velocities), sheets.headings.mean(0)
        projections = _projections(
            outcome.precisions(values)[0], heading, len(errors) - count, shifting
        )
        effects = (estimates[count:, None] @ projections)[:, 0]
        signal = _signal(bands, torch.cat([velocities + estimates[:count], effects]), errors)
        is_uniform = bands.of_noise @ _uniform(bands) > 0
        flat = is_uniform & (torch.ones_like(errors).cumsum(0) <= count + shifting)
        signal = torch.where(flat, _FLAT * signal, signal)
        shrunk = effects * (signal / (signal + errors))[count:]
        law = law._replace(coefficients=(shrunk[:, None] @ projections)[:, 0])
    is_level, levels = rows.place == 0, outcome.mixed(rows, sheets.residuals(law)[filled])
    reached = (rows.mixing @ progress[members(rows.place, rows.mixing.shape[-1])])[is_level]
    staged = ((reached - reached.mean(0)) @ jacobians * bands.objects.T).sum(1) @ bands.axes
    given = levels[is_level] + staged, has_stages * rows.headings[is_level], rows.live[is_level]
    axes, anatomy = anatomy_covariance(bands, of_anatomy, *given)
    law = law._replace(axes=axes, anatomy=anatomy)
    of_velocity = signal[:count].mean(0), errors[:count].mean(0)
    return Calibration(values, law, signal[count:].sqrt(), projections, *of_velocity)


def with_along(values: Values, earlier: Values) -> Values:
    """Those along the velocity cannot be told at fixed timings, so they stay as they were."""
    return values | {name: earlier[name] for name in ALONG}


class _Regression:
    """Generalised least squares within subjects, for each harmonic by itself."""

    def __init__(self, outcome: Departures, values: Values, rows: Rows) -> None:
        self._outcome, self._rows, self._noise = outcome, rows, outcome.variances(values)[0]
        counted = (rows.place[:, None] > 0) * rows.live @ outcome.bands.objects.T
        self._weights = counted / outcome.factors(values, rows)

    def fit(self, design: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
        """``(terms, k)``: the estimates, and the variances of their errors."""
        rows, bands = self._rows, self._outcome.bands
        firsts, within = bands.of_noise.argmax(0), bands.of_noise  # a band's harmonics weigh alike
        mixed = (rows.mixing @ design[members(rows.place, rows.mixing.shape[-1])]).movedim(1, 0)
        mixed = mixed[bands.objects.argmax(1)[firsts]]
        weighted = (mixed * self._weights.T[firsts, :, None]).mT
        normal = weighted @ mixed
        # A term that the others stand for, as in an object that few visits have, gets no estimate.
        ridge = 1e-6 * normal.diagonal(dim1=1, dim2=2).amax(0) + 1e-100
        inverse = torch.linalg.inv(normal + ridge.diag())
        estimates = (
            inverse @ weighted @ self._outcome.mixed(rows, series) * within.T[:, None]
        ).sum(0)
        return estimates, inverse.diagonal(dim1=1, dim2=2).T @ within.T * self._noise

    def share(self, design: Tensor, gaps: Tensor, turns: Tensor) -> Tensor:
        """Of the ``turns``: that which leaves least of the gaps, when it is added to them."""
        left = (x - design @ self.fit(design, x)[0] for x in (gaps, turns))
        first, second = (self._outcome.mixed(self._rows, x) for x in left)
        pulls, prior = (
            self._weights / self._noise * second,
            _OWN_NORMALS_STD**-2,
        )
        return ((prior - (pulls * first).sum()) / (prior + (pulls * second).sum())).clamp(0, 1)


def _first(
    bands: Bands, of_anatomy: Tensor, rows: Rows, residuals: Tensor
) -> tuple[Departures, Values]:
    """From the median row, which no failure moves. Anatomy has one variance in each band."""
    mixed = Displacements(bands, [], {NOISE: bands.of_noise[0]}, residuals).mixed(rows, residuals)

    def medians(squares: Tensor, kind: Tensor, within: Tensor) -> Tensor:
        live = (kind * rows.live) @ bands.objects.T @ within > 0
        means = torch.where(live, squares @ within / within.sum(0), torch.nan)
        return means.nanmedian(0).values.nan_to_num(0.0) + bands.floor**2

    is_level, is_slope = rows.place[:, None] == 0, rows.levers > 0
    bands = bands._replace(anatomy=of_anatomy @ medians(mixed**2, is_level, of_anatomy))
    # Slopes stand for the noise only where too few subjects have more than two visits.
    others = rows.live * ~(is_level | is_slope)
    is_noise = torch.where(2 * others.sum(0) > is_slope.sum(0), others, 1.0 * ~is_level)
    start = {NOISE: medians(mixed**2, is_noise, bands.of_noise).sqrt()}
    outcome = Displacements(bands, [], start, residuals)
    values = {x.name: x.start for x in outcome.parameters}
    # From near zero, a search would take the subjects' own slopes for noise.
    precisions = outcome.precisions(values)[0]
    pulls = precisions * rows.headings
    sizes = (pulls * rows.headings) @ bands.objects + 1e-300
    ahead, levers = (pulls * mixed) @ bands.objects / sizes, rows.levers.square().sum(0) + 1e-300
    along = ((is_slope * ahead**2 * sizes).sum(0) / levers).sqrt()
    left = precisions * (mixed - ahead @ bands.objects.T * rows.headings) ** 2
    usual = (values[OWN_SLOPE] ** 2 * levers / is_slope.sum(0).clamp(min=1)) @ bands.objects.T
    excess = (medians(left, is_slope, bands.of_noise) - 1) / usual[bands.of_noise.argmax(0)]
    return outcome, values | {
        SLOPE_ALONG: along.maximum(values[SLOPE_ALONG]),
        SLOPE_BY_BAND: excess.clamp(1, _MOST_FACTOR**2).sqrt(),
    }


def _best(outcome: Departures, values: Values, rows: Rows, mixed: Tensor) -> Values:
    tree = ParameterTree({OUTCOME: outcome.parameters})
    # About the standard errors of the coordinates.
    counts = {NOISE: outcome.bands.of_noise.sum(0)}
    numbers = torch.cat([counts.get(x.name, 0 * x.start + 0.3) for x in outcome.parameters])
    errors = (len(mixed) * numbers).rsqrt()

    def objective(steps: Tensor) -> Tensor:
        own = (moved := tree.moved({OUTCOME: values}, errors * steps))[OUTCOME]
        return (
            -outcome.log_density(own, rows, mixed).sum()
            - outcome.log_prior(own)
            - tree.log_prior(moved)
        )

    best = minimise(objective, 0 * errors, _EVALUATIONS, negligible=0.01)
    return tree.moved({OUTCOME: values}, errors * best)[OUTCOME]


def _signal(bands: Bands, estimates: Tensor, errors: Tensor) -> Tensor:
    """The variance of the true values in each one's band."""
    means = torch.stack([estimates.square() - errors, _LEAST_SIGNAL * errors]) @ bands.of_noise
    return means.amax(0) / bands.of_noise.sum(0) @ bands.of_noise.T


def _uniform(bands: Bands) -> Tensor:
    """``(bands,)``: 1 for the first of each object."""
    owners = (bands.of_noise.T @ bands.objects).argmax(1)
    return (owners != torch.cat([owners[:1] - 1, owners[:-1]])).double()


def _projections(precisions: Tensor, heading: Tensor, terms: int, shifting: int) -> Tensor:
    """A subject's covariate changes them across the velocity. Along it, it changes their pace."""
    pull, identity = precisions * heading, torch.diag(torch.ones_like(heading))
    across = identity - pull.outer(heading) / (pull @ heading + 1e-300)
    found = across.repeat(terms, 1, 1)
    found[:shifting] = identity
    return found
