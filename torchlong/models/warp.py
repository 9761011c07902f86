"""The affine time warp of a geodesic model, and the coordinates that subjects are sampled in.

A subject at time ``t`` is at *stage* ``α (t - onset)`` of the population's geodesic, whose base
point is stage 0 (Bône 2018, §3.1, with ``onset = t0 + τ``).

A subject's *coordinates* are ``(stage at its mean visit time, log α, sources…)``. The data fix that
stage tightly whatever the pace, whereas onset and pace lie along a curved ridge that no Gaussian
proposal follows. A visit's *factors* are its own stage and its subject's sources.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

STAGE, PACE = 0, 1
TIMING = 2
"""How many effects come before the sources."""
SOURCES = slice(TIMING, None)


def factors(rows: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """From each visit's coordinates ``(visits, p)``, and its time since its subject's mean time."""
    stage, pace, sources = rows.split([1, 1, rows.shape[1] - TIMING], 1)
    return torch.addcmul(stage.squeeze(1), pace.squeeze(1).exp(), offsets), sources


def middle_factors(rows: Tensor) -> Tensor:
    """``(subjects, 1 + sources)``: those at each subject's mean time."""
    return torch.column_stack([rows[:, STAGE], rows[:, SOURCES]])


class Coordinates:
    """Maps rows ``(..., subjects, p)`` to the effects that users see. By default they are those."""

    def effects(self, rows: Tensor) -> Tensor:
        return rows

    def rows(self, effects: Tensor) -> Tensor:
        return effects

    def log_jacobian(self, rows: Tensor) -> Tensor | float:
        return 0.0


@dataclass(frozen=True)
class AffineWarp(Coordinates):
    """``middles (subjects,)`` are the mean times of the visits, since the reference time."""

    middles: Tensor

    def shifts(self, rows: Tensor) -> Tensor:
        return self.middles - rows[..., STAGE] / rows[..., PACE].exp()

    def effects(self, rows: Tensor) -> Tensor:
        stage, pace, sources = rows.split([1, 1, rows.shape[-1] - TIMING], -1)
        return torch.cat([self.middles[..., None] - stage / pace.exp(), pace, sources], -1)

    def rows(self, effects: Tensor) -> Tensor:
        stages = effects[..., PACE].exp() * (self.middles - effects[..., 0])
        return torch.cat([stages[..., None], effects[..., PACE:]], -1)

    def log_jacobian(self, rows: Tensor) -> Tensor:
        return -rows[..., PACE]
