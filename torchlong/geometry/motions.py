"""Batches of rigid motions and scalings, as matrices in homogeneous coordinates."""

import itertools

import numpy as np
import torch
from torch import Tensor


def motions_of(linear: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """With those linear parts ``(..., d, d)``, and taking the points ``start`` to ``end``."""
    top = torch.cat([linear, end[..., None] - linear @ start[..., None]], -1)
    return torch.cat([top, identities(top)[..., -1:, :]], -2)


def identities(like: Tensor) -> Tensor:
    """For a batch ``(..., n, k)``, as many of size ``k``."""
    size = like.shape[-1]
    return like.new_ones(size).diag().repeat(*like.shape[:-2], 1, 1)


def carried(motions: Tensor, points: Tensor) -> Tensor:
    """``points (..., m, d)``, each batch by its own motion."""
    return points @ motions[..., :-1, :-1].mT + motions[..., None, :-1, -1]


def spins(like: Tensor) -> Tensor:
    """``(turns, d, d)``: the generators of the rotations of such points."""
    pairs = itertools.combinations(np.eye(like.shape[-1]), 2)
    return like.new_tensor(np.stack([np.outer(b, a) - np.outer(a, b) for a, b in pairs]))
