"""The numba back end: the :class:`.fused.Sums` of CPU tensors."""

import torch
from torch import Tensor

from torchlong.kernels import tasks
from torchlong.kernels.launching import launch

_PAIRS_PER_TASK = 2**16  # less than this does not repay waking a thread
_TASKS = 64  # enough to balance the cores of a workstation


def convolve(x: Tensor, y: Tensor, b: Tensor, width: float) -> Tensor:
    out = x.new_empty(*x.shape[:2], b.shape[-1])
    launch(tasks.convolve, len(x) * _parts(x, y), x, y, b, width, _parts(x, y), out)
    return out


def convolve_backward(
    x: Tensor, y: Tensor, b: Tensor, gradient: Tensor, width: float
) -> tuple[Tensor, Tensor, Tensor]:
    dx = x.new_empty(x.shape)
    dy, db = (t.new_empty(len(x), _parts(x, y), *t.shape[1:]) for t in (y, b))
    launch(tasks.convolve_backward, dy.shape[:2].numel(), x, y, b, gradient, width, dx, dy, db)
    return dx, dy.sum(1), db.sum(1)


def force_backward(x: Tensor, m: Tensor, gradient: Tensor, width: float) -> tuple[Tensor, Tensor]:
    dx, dm = x.new_empty(x.shape), m.new_empty(m.shape)
    launch(tasks.force_backward, len(x), x, m, gradient, width, dx, dm)
    return dx, dm


def product(x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int) -> Tensor:
    out = x.new_empty(len(x), _parts(x, y), dtype=torch.float64)
    launch(tasks.product, out.numel(), x, a, y, b, width, power, x is y and a is b, out)
    return out.sum(1)


def product_and_gradient(
    x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int
) -> tuple[Tensor, Tensor, Tensor]:
    out = x.new_empty(len(x), _parts(x, y), dtype=torch.float64)
    dx, da = x.new_empty(x.shape), a.new_empty(a.shape)
    launch(tasks.product_and_gradient, out.numel(), x, a, y, b, width, power, out, dx, da)
    return out.sum(1), dx, da


def _parts(x: Tensor, y: Tensor) -> int:
    return max(1, min(_TASKS // max(len(x), 1), x.shape[1] * y.shape[1] // _PAIRS_PER_TASK))
