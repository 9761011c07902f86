"""The KeOps back end: the :class:`.fused.Sums` as symbolic reductions that store no matrix.

KeOps compiles each formula on first use. Coordinates are divided by the width beforehand and the
gradients share one formula, so that four formulas serve every width.
"""

import pykeops
import torch
from pykeops.torch import LazyTensor
from torch import Tensor


def convolve(x: Tensor, y: Tensor, b: Tensor, width: float) -> Tensor:
    offset = _rows(x / width) - _columns(y / width)
    return _sum(_gaussian(offset) * _columns(b))


def convolve_backward(
    x: Tensor, y: Tensor, b: Tensor, gradient: Tensor, width: float
) -> tuple[Tensor, Tensor, Tensor]:
    # Σ_i gradient_i · convolve(x, y, b)_i is the product of (x, gradient) with (y, b).
    _, dx, _ = product_and_gradient(x, gradient, y, b, width, 1)
    _, dy, db = product_and_gradient(y, b, x, gradient, width, 1)
    return dx, dy, db


def force_backward(x: Tensor, m: Tensor, gradient: Tensor, width: float) -> tuple[Tensor, Tensor]:
    # The derivation is that of loops.force_backward.
    offset = _rows(x / width) - _columns(x / width)
    change = _rows(gradient) - _columns(gradient)
    other, along = _columns(m), change | offset
    terms = ((_rows(m) | other) * (change - 2 * along * offset)).concat(along * other)
    dx, dm = _sum(_gaussian(offset) * terms).split(x.shape[-1], -1)
    return 2 / width**2 * dx, 2 / width * dm


def product(x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int) -> Tensor:
    if power == 1:
        return (a * convolve(x, y, b, width)).sum((1, 2), dtype=torch.float64)
    return product_and_gradient(x, a, y, b, width, power)[0]


def product_and_gradient(
    x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int
) -> tuple[Tensor, Tensor, Tensor]:
    offset, other = _rows(x / width) - _columns(y / width), _columns(b)
    dot = (_rows(a) * other).sum(-1)
    kernel = _gaussian(offset) if power == 1 else _gaussian(offset) * dot
    sums = _sum(kernel * (dot * offset).concat(other))
    pull, field = sums.split([x.shape[-1], b.shape[-1]], -1)
    return (a * field).sum((1, 2), dtype=torch.float64), -2 / width * pull, power * field


def _sum(terms: LazyTensor) -> Tensor:
    """Over the columns, which with one batch axis are axis 2."""
    device = terms.variables[0].device
    # KeOps makes a small tensor of its own on the default device, and reads it back.
    with torch.device("cpu"):
        if device.type != "cuda":
            return terms.sum(dim=2, backend="CPU")
        if not pykeops.config.gpu_available:  # its CPU code would then read the GPU's addresses
            raise RuntimeError("it found no CUDA toolkit")
        with torch.cuda.device(device):
            # It launches on the default stream, and waits for the whole device only afterwards.
            torch.cuda.current_stream().synchronize()
            return terms.sum(dim=2, backend="GPU", device_id=device.index)


def _gaussian(offset: LazyTensor) -> LazyTensor:
    return (-offset.sqnorm2()).exp()


def _rows(tensor: Tensor) -> LazyTensor:
    return LazyTensor(tensor.detach().contiguous()[:, :, None, :])


def _columns(tensor: Tensor) -> LazyTensor:
    return LazyTensor(tensor.detach().contiguous()[:, None, :, :])
