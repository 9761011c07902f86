"""A subject's series of visits as independent rows: its level, its slope, and its bends.

The errors of the visits are independent, with variances inverse to their weights. A subject's own
change is a random slope, plus what an integrated Wiener process leaves of its least-squares line.
The rows are those of Demmler and Reinsch (1975), in which all three are uncorrelated. Times are in
usual lengths of follow-up. Series are padded to one length, and a weight of zero marks no visit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_BEND = 16.0  # gives the first bend of a usual series about the variance of one visit's error


class Contrasts(NamedTuple):
    """Of series ``(..., n)``. Row 0 is the weighted mean, and the others have unit noise.

    Attributes
    ----------
    mixing
        ``(..., rows, visits)``.
    levers, bends
        By row: what it takes of a unit slope, and the variance that it takes of the unit process.
    live
        By row: 1 if there are visits enough for it.
    log_jacobian
        ``(...)``: of the mixing.
    """

    mixing: Tensor
    levers: Tensor
    bends: Tensor
    live: Tensor
    log_jacobian: Tensor

    @classmethod
    def of(cls, times: Tensor, weights: Tensor) -> "Contrasts":
        (shares, offsets, lever), roots = _line(times, weights), weights.sqrt()
        level, slope = shares.sqrt(), roots * offsets / lever.sqrt().clamp(min=1e-150)
        seen = (weights > 0).to(weights)
        rest = seen.diag_embed() - _outer(level) - _outer(slope)
        bent = rest @ (_outer(roots) * kernel(times[..., None] - times[..., None, :])) @ rest
        # These terms set the slope apart from the bends, and both from the rows that do not exist.
        first = 2 + bent.abs().sum((-1, -2), keepdim=True)
        sizes, axes = torch.linalg.eigh(bent + rest + first * _outer(slope))
        sizes, axes = sizes[..., 1:].flip(-1), axes[..., 1:].flip(-1)
        live, is_slope = sizes > 0.5, sizes > first[..., 0] - 0.5
        rows = live[..., None] * axes.mT * roots[..., None, :]
        levers = is_slope * (rows @ offsets[..., None])[..., 0]
        rows = torch.where(levers[..., None] < 0, -rows, rows)
        none, total = 0 * lever, weights.sum(-1, keepdim=True)
        logs = torch.where(weights > 0, weights, 1.0).log().sum(-1)
        return cls(
            torch.cat([shares[..., None, :], rows], -2),
            torch.cat([none, levers.abs()], -1),
            torch.cat([none, ~is_slope * (sizes - 1).clamp(min=0)], -1),
            torch.cat([total > 0, live], -1).to(weights),
            (logs - torch.where(total > 0, total, 1.0).log()[..., 0]) / 2,
        )


class Outlook(NamedTuple):
    """Of the subject's own change at one more time for each series, less its level.

    ``since`` counts from the weighted mean time. ``covariances (..., n)`` are those of the unit
    process there with a contrast of the visits, and ``variance`` is that of the process itself.
    """

    since: Tensor
    covariances: Tensor
    variance: Tensor

    @classmethod
    def of(cls, times: Tensor, weights: Tensor, when: Tensor) -> "Outlook":
        shares, offsets, lever = _line(times, weights)
        since = when[..., None] - (shares * times).sum(-1, keepdim=True)
        line = shares + since * weights * offsets / lever.clamp(min=1e-300)
        own = kernel(when[..., None] - times)
        through = (line[..., None, :] @ kernel(times[..., None] - times[..., None, :]))[..., 0, :]
        return cls(since[..., 0], own - through, (line * (through - 2 * own)).sum(-1).abs())

    def kriging(
        self, contrasts: Contrasts, noise: Tensor, slope: Tensor, bend: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Given those three variances ``(...)``: the visits' factors in the best prediction of
        their series then, and the variance that it leaves of a visit's, but for that one's error.
        """
        mixing, levers, bends = contrasts[:3]
        of_bends = (bends > 0) * (mixing @ self.covariances[..., None])[..., 0]
        shared = (slope * self.since)[..., None] * levers + bend[..., None] * of_bends
        gains = shared / (noise[..., None] + slope[..., None] * levers**2 + bend[..., None] * bends)
        left = slope * self.since**2 + bend * self.variance - (gains * shared).sum(-1)
        return mixing[..., 0, :] + (gains[..., None, :] @ mixing)[..., 0, :], left.clamp(min=0)


def kernel(gaps: Tensor) -> Tensor:
    """The generalised covariance of the integrated Wiener process."""
    return _BEND * gaps.abs() ** 3


def members(place: Tensor, length: int) -> Tensor:
    """``(visits, length)``: the indices of the visits of each one's subject, from their ``place``
    in that subject's series. Those past its end are of no use, and must get no weight.
    """
    firsts = torch.arange(len(place), device=place.device) - place
    return (firsts[:, None] + torch.arange(length, device=place.device)).clamp(max=len(place) - 1)


def _line(times: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each visit's share of the weight, its time from their mean, and the sum of squared times."""
    shares = weights / weights.sum(-1, keepdim=True).clamp(min=1e-300)
    offsets = times - times.take_along_dim(
        weights.argmax(-1, keepdim=True), -1
    )  # exactly 0 if tied
    offsets = offsets - (shares * offsets).sum(-1, keepdim=True)
    return shares, offsets, (weights * offsets**2).sum(-1, keepdim=True)


def _outer(vectors: Tensor) -> Tensor:
    return vectors[..., None] * vectors[..., None, :]
