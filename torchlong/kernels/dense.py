"""The reference back end: plain torch, in chunks that bound memory.

Tensors have one batch axis. Distances come from differences, not from a matrix product, so that
nearby points lose no digits.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

PAIRS_PER_CHUNK = {"cpu": 2**20, "cuda": 2**25}


def convolve(x: Tensor, y: Tensor, weights: Tensor, width: float) -> Tensor:
    return _by_chunks(lambda x, y, b: _gaussian(x, y, width) @ b, (x,), (y, weights))


def force(points: Tensor, momenta: Tensor, width: float) -> Tensor:
    def rows(x: Tensor, a: Tensor, y: Tensor, b: Tensor) -> Tensor:
        coupling = _gaussian(x, y, width) * (a @ b.mT)
        return (coupling.unsqueeze(-1) * (x.unsqueeze(2) - y.unsqueeze(1))).sum(2)

    return 2 / width**2 * _by_chunks(rows, (points, momenta), (points, momenta))


def product(x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int) -> Tensor:
    def rows(x: Tensor, a: Tensor, y: Tensor, b: Tensor) -> Tensor:
        return (_gaussian(x, y, width) * (a @ b.mT) ** power).sum(-1)

    return _by_chunks(rows, (x, a), (y, b)).sum(-1, dtype=torch.float64)


def squared_norm(x: Tensor, a: Tensor, width: float, power: int) -> Tensor:
    return product(x, a, x, a, width, power)


def _gaussian(x: Tensor, y: Tensor, width: float) -> Tensor:
    x, y = x / width, y / width
    exponent = -(x[:, :, None, 0] - y[:, None, :, 0]).square()
    for axis in range(1, x.shape[-1]):
        exponent = exponent - (x[:, :, None, axis] - y[:, None, :, axis]).square()
    # Denormal results would slow every later operation on a CPU.
    return exponent.clamp(min=-40.0 if x.dtype == torch.float32 else -300.0).exp()


def _by_chunks(
    function: Callable[..., Tensor], rows: tuple[Tensor, ...], columns: tuple[Tensor, ...]
) -> Tensor:
    """Apply a function that returns one result per row, to slices of the batch and of the rows."""
    batch, n = rows[0].shape[:2]
    m = columns[0].shape[1]
    budget = PAIRS_PER_CHUNK.get(rows[0].device.type, PAIRS_PER_CHUNK["cpu"])
    if batch * n * m <= budget:
        return function(*rows, *columns)
    height = max(1, min(n, budget // m))
    depth = max(1, budget // (height * m))
    results = []
    for group in zip(*(tensor.split(depth) for tensor in (*rows, *columns)), strict=True):
        slices = zip(*(tensor.split(height, dim=1) for tensor in group[: len(rows)]), strict=True)
        # Recomputing in the backward pass keeps one chunk's matrices alive at a time.
        parts = [
            checkpoint(
                function, *part, *group[len(rows) :], use_reentrant=False, preserve_rng_state=False
            )
            for part in slices
        ]
        results.append(torch.cat(parts, dim=1))
    return torch.cat(results)
