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

from torchlong.blocks.outcomes.departures import NOISE, OWN_BEND, Departures
from torchlong.sampler.protocol import Values
from torchlong.shapes.anatomy.law import AnatomyLaw
from torchlong.shapes.anatomy.sheets import Sheets

_FAILING, _FAILED_RANGE = 0.01, 12.0  # the chance, and the range of the log-weight, of a failure
SCALE_FREEDOM = 4.0
_FREEDOMS = 4.0, 100.0
_STEPS, _HELD, _FREE = 14, 4, 100.0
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

    In the first the weights move before the scales, and in the second after them, from an own
    change far above the noise. In the third, every visit but the anchor begins as a failure.
    """
    # No weight scales the floor of a variance, so a band that is at it tells nothing of them.
    telling = outcome.bands.objects.T * (
        (outcome.bands.of_noise @ values[NOISE]) ** 2 / outcome.variances(values)[0]
    )
    objects = (telling / (telling.amax(1, keepdim=True) + 1e-300))[:, None]
    (series, heading), (levels, toward) = _whitened(outcome, values, sheets, law, objects)
    present, freedom = sheets.present, law.freedom[:, None]
    others = torch.ones_like(sheets.times).cumsum(1) - 1 != sheets.anchors[:, None]
    weights = torch.stack([present, present, present * (1 - 0.99 * others[:, None])])
    scales = torch.ones_like(weights[..., :1])
    is_second = scales.cumsum(0) == 2
    slope, bend = outcome.slope_variances(values), values[OWN_BEND].square()[:, None]
    usual = (objects * slope).sum(-1) / (objects.sum(-1) + 1e-300)
    scales = torch.where(is_second, _FREE / usual.clamp(1e-12, 1), scales)
    for step in range(_STEPS):
        found = sheets.contrasts(law, weights)
        own = slope * found.levers[..., 1:, None] ** 2 + (bend * found.bends)[..., 1:, None]
        mixing, variances = found.mixing[..., 1:, :], 1 + scales[..., None] * own
        # Each row loses its part along the velocity, and with it one degree of freedom.
        rows, pulls = mixing @ series, heading / variances
        seen = (pulls * heading).sum(-1, keepdim=True) + 1e-300
        rows = rows - heading * (pulls * rows).sum(-1, keepdim=True) / seen
        free, safe = objects - pulls * heading / seen, torch.where(present > 0, weights, 1.0)
        numbers = (mixing.square().mT @ (free / variances).sum(-1, keepdim=True).clamp(min=0))[
            ..., 0
        ] / safe
        errors = (mixing.mT @ (rows / variances)).square().sum(-1) / safe**2
        log_priors, sound = _log_priors(safe, freedom)
        if step == _STEPS - 1:
            break
        pooled = (freedom * sound + numbers + 1e-6) / (freedom * sound + errors + 1e-6)
        weights = torch.where(is_second & (step < _HELD), weights, present * pooled)
        shares = 1 - 1 / variances
        squares = (rows**2 * shares / variances).sum((-1, -2)) * scales[..., 0]
        totals = squares, (free * shares).sum((-1, -2)).clamp(min=0)
        pooled = ((SCALE_FREEDOM + totals[0]) / (SCALE_FREEDOM + totals[1]))[..., None]
        scales = torch.where(~is_second & (step < _HELD), scales, pooled)
    level, size = found.mixing[..., :1, :] @ levels, objects.sum(-1) - 1
    misfit = (rows**2 / variances + objects * variances.log()).sum((-1, -2))
    misfit += seen.log().sum((-1, -2))
    misfit += (level - toward * (level @ toward.mT)).square().sum((-1, -2))
    misfit += SCALE_FREEDOM * (scales.log() + 1 / scales)[..., 0]
    heights = size[:, 0] * found.log_jacobian + (present * log_priors).sum(-1) - misfit / 2
    best = heights.nan_to_num(-torch.inf).argmax(0)[None, ..., None]
    each = weights, scales, numbers / (errors + 1e-300), numbers
    chosen = Weights(*(x.take_along_dim(best, 0)[0] for x in each))
    return chosen._replace(scales=chosen.scales[..., 0])


def _whitened(
    outcome: Departures, values: Values, sheets: Sheets, law: AnatomyLaw, counts: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """The visits ``(subjects, objects, n, k)``, and the velocity's direction likewise.

    They are in standard deviations of the noise, times the root of what each harmonic ``counts``
    for; and then in those of the anatomy.
    """
    residuals, found = sheets.residuals(law), []
    anchors = residuals.take_along_dim(sheets.anchors[:, None, None], 1)
    kinds = (
        (residuals - anchors, sheets.headings, counts),
        (
            residuals @ outcome.bands.axes,
            sheets.headings @ outcome.bands.axes,
            outcome.bands.objects.T[:, None],
        ),
    )
    for (series, headings, shares), precisions in zip(
        kinds, outcome.precisions(values), strict=True
    ):
        roots = (shares * precisions).sqrt()
        heading = torch.nn.functional.normalize(headings[:, None, None] * roots, dim=-1, eps=1e-150)
        found.append((series[:, None] * roots, heading))
    return found


def _log_priors(weights: Tensor, freedom: Tensor) -> tuple[Tensor, Tensor]:
    """Of the log-weights; and the chance that each visit is sound."""
    half = freedom / 2
    sound = half * ((half * weights).log() - weights) - half.lgamma()
    failed = torch.where(weights < 1, math.log(_FAILING / _FAILED_RANGE), -torch.inf)
    return (total := torch.logaddexp(sound, failed)), (sound - total).exp()
