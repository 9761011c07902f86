"""How the shapes' stage and pace follow from the scores'.

A subject's coordinates are those of the scores' model, and then two standard normal *departures*.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.blocks.clocks.onset import PACE, STAGE

DEPARTURES = ("shape_stage_departure", "shape_pace_departure")
SCORES = slice(None, -len(DEPARTURES))
"""The scores' own coordinates."""

_PACE_DEPARTURE = 0.15  # the standard deviation that the prior expects


class Link(NamedTuple):
    """Two regressions: of the shapes' stage at a subject's mean time, and of their log-pace.

    On one clock both loadings are 1, and both departures vanish.
    """

    stage_offset: Tensor
    stage_loading: Tensor
    log_stage_departure: Tensor
    pace_offset: Tensor
    pace_loading: Tensor
    log_pace_departure: Tensor

    @classmethod
    def prior(cls, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The means and standard deviations of the six, if the shapes' onsets have that spread.

        It leans to one clock, which so holds where the data are too weak to speak against it.
        """
        one = torch.ones_like(spread)
        means = cls(0 * one, one, spread.log(), 0 * one, one, (_PACE_DEPARTURE * one).log())
        stds = cls(20 * spread, 0.7 * one, one, 0.5 * one, 0.7 * one, 0.8 * one)
        return torch.stack(means), torch.stack(stds)

    def stages(self, rows: Tensor) -> Tensor:
        own = self.log_stage_departure.exp() * rows[..., -2]
        return self.stage_offset + self.stage_loading * rows[..., STAGE] + own

    def log_paces(self, rows: Tensor) -> Tensor:
        own = self.log_pace_departure.exp() * rows[..., -1]
        return self.pace_offset + self.pace_loading * rows[..., PACE] + own

    def timing(self, rows: Tensor) -> Tensor:
        """``(..., 2)``: the shapes' stage and pace."""
        return torch.stack([self.stages(rows), self.log_paces(rows).exp()], -1)

    def correlations(self, shift_std: Tensor, pace_std: Tensor) -> Tensor:
        """Between the two channels' onsets, and between their log-paces, given the scores' own."""
        shared = torch.stack([self.stage_loading * shift_std, self.pace_loading * pace_std])
        return shared / shared.hypot(
            torch.stack([self.log_stage_departure, self.log_pace_departure]).exp()
        )

    def expanded(self, slide: Tensor, pace: Tensor) -> "Link":
        """The same link, once the scores' base point has slid and their velocity has grown."""
        return self._replace(
            stage_offset=self.stage_offset + self.stage_loading * slide,
            stage_loading=self.stage_loading * pace,
            pace_offset=self.pace_offset + self.pace_loading * pace.log(),
        )
