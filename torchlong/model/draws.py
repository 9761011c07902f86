"""Evenly spread quantiles, for integrals over a prior."""

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchlong.model.parameters import tensor


def sobol_points(count: int, size: int) -> Tensor:
    """``(count, size)``: the first of Sobol's sequence, unscrambled."""
    with torch.device("cpu"):
        return SobolEngine(size).draw(count, dtype=torch.float64)


def even_draws(count: int, size: int, keys: Tensor) -> Tensor:
    """``(count, subjects, size)``. Each subject's are shifted by their key, so errors cancel."""
    shifts = keys[:, None] * tensor(np.random.default_rng(0).uniform(1e3, 1e4, size)).to(keys)
    return ((sobol_points(count, size).to(keys)[:, None] + shifts) % 1).clamp(1e-9, 1 - 1e-9)
