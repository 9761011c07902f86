"""A visit's *factors*: its own stage, and its subject's sources.

A subject's row is their timing on the clock of onset and pace, and then their sources.
"""

import torch
from torch import Tensor

from torchlong.blocks.clocks.onset import STAGE, TIMING

SOURCES = slice(TIMING, None)


def factors(rows: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """From each visit's coordinates ``(visits, p)``, and its time since its subject's mean time."""
    stage, pace, sources = rows.split([1, 1, rows.shape[1] - TIMING], 1)
    return torch.addcmul(stage.squeeze(1), pace.squeeze(1).exp(), offsets), sources


def middle_factors(rows: Tensor) -> Tensor:
    """``(subjects, 1 + sources)``: those at each subject's mean time."""
    return torch.column_stack([rows[:, STAGE], rows[:, SOURCES]])
