"""Hand-derived backward passes, which make a back end's plain sums differentiable.

numba, KeOps and NVRTC share them: each supplies :class:`Sums`, which know nothing of autograd.
"""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlong.kernels import dense


class Sums(Protocol):
    """Tensors have one batch axis, and weights have at most three channels."""

    def convolve(self, x: Tensor, y: Tensor, b: Tensor, width: float) -> Tensor: ...

    def convolve_backward(
        self, x: Tensor, y: Tensor, b: Tensor, gradient: Tensor, width: float
    ) -> tuple[Tensor, Tensor, Tensor]: ...

    def force_backward(
        self, x: Tensor, m: Tensor, gradient: Tensor, width: float
    ) -> tuple[Tensor, Tensor]: ...

    def product(
        self, x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int
    ) -> Tensor: ...

    def product_and_gradient(
        self, x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The product, and its gradients with respect to ``x`` and ``a``."""


class Plain:
    """The :class:`Sums` of dense torch, for a backward pass whose own back end has failed."""

    convolve, product = staticmethod(dense.convolve), staticmethod(dense.product)

    def convolve_backward(
        self, x: Tensor, y: Tensor, b: Tensor, gradient: Tensor, width: float
    ) -> Any:
        return _pulled(lambda x, y, b: dense.convolve(x, y, b, width), (x, y, b), gradient)[1:]

    def force_backward(self, x: Tensor, m: Tensor, gradient: Tensor, width: float) -> Any:
        return _pulled(lambda x, m: dense.force(x, m, width), (x, m), gradient)[1:]

    def product_and_gradient(
        self, x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int
    ) -> Any:
        ones, y, b = x.new_ones(len(x), dtype=torch.float64), y.detach(), b.detach()
        return _pulled(lambda x, a: dense.product(x, a, y, b, width, power), (x, a), ones)


def _pulled(work: Callable[..., Tensor], given: tuple[Tensor, ...], upstream: Tensor) -> Any:
    """The value, and the gradients."""
    with torch.enable_grad():
        leaves = [x.detach().clone().requires_grad_() for x in given]
        value = work(*leaves)
        return value.detach(), *torch.autograd.grad(value, leaves, upstream)


class Fused:
    """The four operations of :mod:`.dense`, over the given sums."""

    def __init__(self, sums: Sums) -> None:
        self._sums = sums

    def convolve(self, x: Tensor, y: Tensor, weights: Tensor, width: float) -> Tensor:
        if weights.shape[-1] <= 3:
            return _Convolve.apply(x, y, weights, width, self._sums)
        return torch.cat([self.convolve(x, y, group, width) for group in weights.split(3, -1)], -1)

    def force(self, points: Tensor, momenta: Tensor, width: float) -> Tensor:
        return _Force.apply(points, momenta, width, self._sums)

    def product(
        self, x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int
    ) -> Tensor:
        if _tracked(x, a, y, b):
            return _Product.apply(x, a, y, b, width, power, self._sums)
        return self._sums.product(x, a, y, b, width, power)

    def squared_norm(self, x: Tensor, a: Tensor, width: float, power: int) -> Tensor:
        if _tracked(x, a):
            return _SquaredNorm.apply(x, a, width, power, self._sums)
        return self._sums.product(x, a, x, a, width, power)


class _Convolve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, b: Tensor, width: float, sums: Sums) -> Tensor:
        ctx.save_for_backward(x, y, b)
        ctx.width, ctx.sums = width, sums
        return sums.convolve(x, y, b, width)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return *ctx.sums.convolve_backward(*ctx.saved_tensors, gradient, ctx.width), None, None


class _Force(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, m: Tensor, width: float, sums: Sums) -> Tensor:
        ctx.save_for_backward(x, m)
        ctx.width, ctx.sums = width, sums
        # The gradient of the product in its first points is ½ ∇ of the symmetric sum.
        return -sums.product_and_gradient(x, m, x, m, width, 1)[1]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return *ctx.sums.force_backward(*ctx.saved_tensors, gradient, ctx.width), None, None


class _Product(torch.autograd.Function):
    """The result is one number per shape, so its whole gradient comes with the forward pass."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int, sums: Sums
    ) -> Tensor:
        slopes: list[Tensor | None] = [None] * 4
        if any(ctx.needs_input_grad[:2]):
            value, slopes[0], slopes[1] = sums.product_and_gradient(x, a, y, b, width, power)
        if any(ctx.needs_input_grad[2:4]):
            value, slopes[2], slopes[3] = sums.product_and_gradient(y, b, x, a, width, power)
        ctx.save_for_backward(*slopes)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return *_chain(gradient, ctx.saved_tensors), None, None, None


class _SquaredNorm(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, a: Tensor, width: float, power: int, sums: Sums) -> Tensor:
        value, *slopes = sums.product_and_gradient(x, a, x, a, width, power)
        ctx.save_for_backward(*slopes)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return *_chain(2 * gradient, ctx.saved_tensors), None, None, None


def _chain(gradient: Tensor, slopes: tuple[Tensor | None, ...]) -> list[Tensor | None]:
    return [None if s is None else gradient.to(s.dtype)[:, None, None] * s for s in slopes]


def _tracked(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
