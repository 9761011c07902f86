"""A piecewise curve through its knots, and each subject's version of it.

A subject's row holds, for ``m`` pieces and ``d`` features: ``m`` log-accelerations, the time shift,
``m`` log-amplitudes and ``d`` space shifts. That is the order of Chevallier 2019, §4.2.2.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Knots(NamedTuple):
    """The population variables of a piecewise model.

    The curve's own values at the ends of the pieces stand for the paper's asymptotes. They make
    the pieces join whichever way each goes, and they meet its constraints whatever they are.

    Attributes
    ----------
    values
        ``(m + 1, d)``.
    log_durations
        ``(m,)``.
    """

    values: Tensor
    log_durations: Tensor

    def split(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Log-accelerations, time shift, log-amplitudes and space shifts."""
        pieces = len(self.log_durations)
        return rows.split([pieces, 1, pieces, self.values.shape[1]], -1)

    def times(self, rows: Tensor) -> Tensor:
        """``(..., m + 1)``: when each subject's pieces begin and end, from the start time."""
        paces, shift, _, _ = self.split(rows)
        return torch.cat([shift, (self.log_durations - paces).exp()], -1).cumsum(-1)

    def progress(self, rows: Tensor, times: Tensor) -> Tensor:
        """``(visits, m)``: the share of each piece that is done. The outer pieces have no end."""
        ends = self.times(rows)
        shares = (times[:, None] - ends[:, :-1]) / ends.diff(dim=1)
        lowest, highest = shares.new_zeros(shares.shape[1]), shares.new_ones(shares.shape[1])
        lowest[0], highest[-1] = -torch.inf, torch.inf
        return shares.clamp(lowest, highest)

    def observe(self, rows: Tensor, times: Tensor, margin: Tensor | None) -> Tensor:
        """``(visits, d)``, for one row per visit. With no margin the pieces are straight."""
        _, _, amplitudes, shifts = self.split(rows)
        rises, shares = self.values.diff(dim=0), self.progress(rows, times)[..., None]
        if margin is None:
            climbed = rises * shares
        else:
            # The logistic that passes a margin inside each asymptote at the two ends of its piece.
            steepness = (rises.abs() / margin).log1p()
            reach = rises / 2 + rises.sign() * margin
            climbed = rises / 2 + reach * (steepness * (shares - 0.5)).tanh()
        # Amplitudes scale about the first rupture; each later piece starts where the last ended.
        scales = amplitudes.exp()
        first = self.values[1] + shifts - scales[:, :1] * rises[0]
        return first + (scales[..., None] * climbed).sum(1)
