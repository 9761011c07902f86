"""The reference back end: plain torch, in chunks that bound memory.

Tensors have one batch axis. Distances come from differences, not from a matrix product, so that
nearby points lose no digits. No matrix product is taken in float32 either: the program may have
allowed TF32 or autocast for its own, which keep three digits where these sums need six.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchlong.chunks import available_bytes

PAIRS_PER_CHUNK = {"cpu": 2**20, "cuda": 2**25}
_BYTES_PER_PAIR = 128  # with what the backward pass keeps


def convolve(x: Tensor, y: Tensor, b: Tensor, width: float) -> Tensor:
    return _by_chunks(lambda x, y, b: _apply(_gaussian(x, y, width), b), (x,), (y, b))


def force(points: Tensor, momenta: Tensor, width: float) -> Tensor:
    def rows(x: Tensor, a: Tensor, y: Tensor, b: Tensor) -> Tensor:
        coupling = _gaussian(x, y, width) * _dots(a, b)
        return (coupling.unsqueeze(-1) * (x.unsqueeze(2) - y.unsqueeze(1))).sum(2)

    return 2 / width**2 * _by_chunks(rows, (points, momenta), (points, momenta))


def product(x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int) -> Tensor:
    def rows(x: Tensor, a: Tensor, y: Tensor, b: Tensor) -> Tensor:
        return (_gaussian(x, y, width) * _dots(a, b) ** power).sum(-1)

    return _by_chunks(rows, (x, a), (y, b)).sum(-1, dtype=torch.float64)


def squared_norm(x: Tensor, a: Tensor, width: float, power: int) -> Tensor:
    return product(x, a, x, a, width, power)


def _apply(matrix: Tensor, weights: Tensor) -> Tensor:
    if matrix.dtype == torch.float64:
        return matrix @ weights
    return torch.stack([(matrix * column[:, None]).sum(-1) for column in weights.unbind(-1)], -1)


def _dots(a: Tensor, b: Tensor) -> Tensor:
    if a.dtype == torch.float64:
        return a @ b.mT
    pairs = zip(a.unbind(-1), b.unbind(-1), strict=True)
    return functools.reduce(torch.add, (x[:, :, None] * y[:, None] for x, y in pairs))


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
    if rows[0].is_cuda and batch * n * m > PAIRS_PER_CHUNK["cpu"]:
        budget = min(budget, max(1, available_bytes(rows[0].device) // _BYTES_PER_PAIR))
    if batch * n * m <= budget:
        return function(*rows, *columns)
    height = max(1, min(n, budget // m))
    depth = max(1, budget // (height * m))
    results, tracked = [], any(x.requires_grad for x in (*rows, *columns))
    for group in zip(*(tensor.split(depth) for tensor in (*rows, *columns)), strict=True):
        slices = zip(*(tensor.split(height, dim=1) for tensor in group[: len(rows)]), strict=True)
        # Recomputing in the backward pass keeps one chunk's matrices alive at a time.
        recomputed = functools.partial(checkpoint, use_reentrant=False, preserve_rng_state=False)
        work = functools.partial(recomputed, function) if tracked else function
        parts = [work(*part, *group[len(rows) :]) for part in slices]
        results.append(torch.cat(parts, dim=1))
    return torch.cat(results)
