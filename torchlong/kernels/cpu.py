"""The numba back end: the :class:`.fused.Sums` of CPU tensors."""

from collections.abc import Callable
from typing import Any

import numba
import torch
from torch import Tensor

from torchlong.kernels import threaded

_PAIRS_PER_TASK = 2**16  # less than this does not repay waking a thread
_TASKS = 64  # enough to balance the cores of a workstation


def convolve(x: Tensor, y: Tensor, b: Tensor, width: float) -> Tensor:
    out = x.new_empty(*x.shape[:2], b.shape[-1])
    launch(threaded.convolve, x, y, b, width, _parts(x, y), out)
    return out


def convolve_backward(
    x: Tensor, y: Tensor, b: Tensor, gradient: Tensor, width: float
) -> tuple[Tensor, Tensor, Tensor]:
    dx = x.new_empty(x.shape)
    dy, db = (t.new_empty(len(x), _parts(x, y), *t.shape[1:]) for t in (y, b))
    launch(threaded.convolve_backward, x, y, b, gradient, width, dx, dy, db)
    return dx, dy.sum(1), db.sum(1)


def force_backward(x: Tensor, m: Tensor, gradient: Tensor, width: float) -> tuple[Tensor, Tensor]:
    dx, dm = x.new_empty(x.shape), m.new_empty(m.shape)
    launch(threaded.force_backward, x, m, gradient, width, dx, dm)
    return dx, dm


def product(x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int) -> Tensor:
    out = x.new_empty(len(x), _parts(x, y), dtype=torch.float64)
    launch(threaded.product, x, a, y, b, width, power, x is y and a is b, out)
    return out.sum(1)


def product_and_gradient(
    x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int
) -> tuple[Tensor, Tensor, Tensor]:
    out = x.new_empty(len(x), _parts(x, y), dtype=torch.float64)
    dx, da = x.new_empty(x.shape), a.new_empty(a.shape)
    launch(threaded.product_and_gradient, x, a, y, b, width, power, out, dx, da)
    return out.sum(1), dx, da


def _parts(x: Tensor, y: Tensor) -> int:
    return max(1, min(_TASKS // max(len(x), 1), x.shape[1] * y.shape[1] // _PAIRS_PER_TASK))


def launch(loop: Callable[..., None], *arguments: Any) -> None:
    """Run a loop on as many threads as torch has, and leave both libraries' counts as found."""
    threads = torch.get_num_threads()
    previous = numba.get_num_threads()  # the first call resets OpenMP's count, which torch shares
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    try:
        loop(*(a.detach().contiguous().numpy() if isinstance(a, Tensor) else a for a in arguments))
    finally:
        numba.set_num_threads(previous)
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
