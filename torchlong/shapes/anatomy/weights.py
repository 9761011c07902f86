"""How much each visit counts, and how freely each subject changes: the most probable of both.

A visit's error has the variances of the noise over its *weight*. That has a Gamma distribution, so
the error is Student's. But one visit in a hundred has failed, and may have any weight below 1. A
subject's own change has a *scale* likewise, so that fast, smooth change needs no failure.
Both rest on dozens of harmonics, and are all but known. They are found from those across the
velocity, which owe nothing to the subject's timing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.blocks.outcomes.departures import OWN_BEND, OWN_SLOPE, Departures
from torchlong.sampler.protocol import Values
from torchlong.shapes.anatomy.law import AnatomyLaw
from torchlong.shapes.anatomy.sheets import Sheets

_FAILING, _FAILED_RANGE = 0.01, 12.0  # the chance, and the range of the log-weight, of a failure
SCALE_FREEDOM = 4.0
_FREEDOMS = 4.0, 100.0
_STEPS, _HELD = 14, 4
# A failure is named if its weight is below this, and its error is over this share of the radius.
_SUSPECT, _VISIBLE = 1 / 6, 0.01


class Weights(NamedTuple):
    """``weights (subjects, objects, n)``, and ``scales (subjects, objects)``.

    Each weight alone would be ``unpooled``, and rests on so many ``numbers``.
    """

    weights: Tensor
    scales: Tensor
    unpooled: Tensor
    numbers: Tensor

    def freedom(self) -> Tensor:
        """``(objects,)``: that which the spread of the weights tells, whatever the failures."""
        counted = self.numbers > 0.25 * self.numbers.amax((0, 2), keepdim=True)
        logs, errors = (
            torch.where(counted, x, torch.nan).movedim(1, 0).flatten(1)
            for x in (self.unpooled.log(), 2 / self.numbers)
        )
        spread = 1.48 * (logs - logs.nanmedian(1, True).values).abs().nanmedian(1).values
        excess = (spread**2 - errors.nanmedian(1).values).nan_to_num(0.0)
        return (2 / excess.clamp(min=1e-9)).clamp(*_FREEDOMS)

    def suspects(self, law: AnatomyLaw, noise: Tensor, radius: float) -> Tensor:
        """``(subjects, n)``: which visits have failed. ``noise`` is that of each object."""
        weights = torch.where(self.weights > 0, self.weights, 1.0)
        failed = (_log_priors(weights, law.freedom[:, None])[1] < 0.5) & (weights < _SUSPECT)
        return (failed & (noise[:, None] / weights.sqrt() > _VISIBLE * radius)).any(1)


def find_weights(outcome: Departures, values: Values, law: AnatomyLaw, sheets: Sheets) -> Weights:
    """By MacKay's form of EM, from three starts.

    In the first the weights move before the scales, and in the second after them. In the third,
    every visit but the anchor begins as a failure.
    """
    within, between = _products(outcome, values, sheets, sheets.residuals(law))
    present, freedom = sheets.present, law.freedom[:, None]
    size = outcome.bands.objects.sum(0)[:, None] - 1
    others = torch.ones_like(sheets.times).cumsum(1) - 1 != sheets.anchors[:, None]
    weights = torch.stack([present, present, present * (1 - 0.99 * others[:, None])])
    scales = torch.ones_like(weights[..., :1])
    is_second = scales.cumsum(0) == 2
    scales = torch.where(is_second, 100.0, scales)
    slope, bend = (values[x].square()[:, None] for x in (OWN_SLOPE, OWN_BEND))
    for step in range(_STEPS):
        found = sheets.contrasts(law, weights)
        own = (slope * found.levers**2 + bend * found.bends)[..., 1:]
        mixing, variances = found.mixing[..., 1:, :], 1 + scales * own
        squares = (mixing @ within * mixing).sum(-1)
        precision = mixing.mT @ (mixing / variances[..., None])
        safe = torch.where(present > 0, weights, 1.0)
        numbers = size * precision.diagonal(dim1=-2, dim2=-1) / safe
        errors = (precision @ within * precision).sum(-1).clamp(min=0) / safe**2
        log_priors, sound = _log_priors(safe, freedom)
        if step == _STEPS - 1:
            break
        pooled = (freedom * sound + numbers + 1e-6) / (freedom * sound + errors + 1e-6)
        weights = torch.where(is_second & (step < _HELD), weights, present * pooled)
        shares = scales * own / variances
        totals = (squares * shares * scales / variances).sum(-1), (size * shares).sum(-1)
        pooled = ((SCALE_FREEDOM + totals[0]) / (SCALE_FREEDOM + totals[1]))[..., None]
        scales = torch.where(~is_second & (step < _HELD), scales, pooled)
    level = found.mixing[..., :1, :]
    misfit = (squares / variances + size * variances.log()).sum(-1)
    misfit += (level @ between * level).sum((-1, -2))
    misfit += SCALE_FREEDOM * (scales.log() + 1 / scales)[..., 0]
    heights = size[:, 0] * found.log_jacobian + (present * log_priors).sum(-1) - misfit / 2
    best = heights.nan_to_num(-torch.inf).argmax(0)[None, ..., None]
    each = weights, scales, numbers / (errors + 1e-300), numbers
    chosen = Weights(*(x.take_along_dim(best, 0)[0] for x in each))
    return chosen._replace(scales=chosen.scales[..., 0])


def _products(
    outcome: Departures, values: Values, sheets: Sheets, residuals: Tensor
) -> list[Tensor]:
    """``(subjects, objects, n, n)``: of the visits across the velocity, whitened by the noise.

    And the same, whitened by the anatomy.
    """
    objects, found = outcome.bands.objects.T[:, None], []
    anchors = residuals.take_along_dim(sheets.anchors[:, None, None], 1)
    kinds = (
        (residuals - anchors, sheets.headings),
        (residuals @ outcome.bands.axes, sheets.headings @ outcome.bands.axes),
    )
    for (series, headings), precisions in zip(kinds, outcome.precisions(values), strict=True):
        white = series[:, None] * (roots := objects * precisions.sqrt())
        ahead = (
            white
            @ torch.nn.functional.normalize(headings[:, None, None] * roots, dim=-1, eps=1e-150).mT
        )
        found.append(white @ white.mT - ahead * ahead.mT)
    return found


def _log_priors(weights: Tensor, freedom: Tensor) -> tuple[Tensor, Tensor]:
    """Of the log-weights; and the chance that each visit is sound."""
    half = freedom / 2
    sound = half * ((half * weights).log() - weights) - half.lgamma()
    failed = torch.where(weights < 1, math.log(_FAILING / _FAILED_RANGE), -torch.inf)
    return (total := torch.logaddexp(sound, failed)), (sound - total).exp()
