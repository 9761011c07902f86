"""Several manifolds side by side."""

import torch
from torch import Tensor

from torchlong.geometry.manifolds.base import Manifold


class Product(Manifold):
    """The factors' coordinates follow one another, and their squared lengths add."""

    def __init__(self, *factors: Manifold) -> None:
        super().__init__(sum(factor.size for factor in factors))
        self.factors = factors
        self.flat = all(factor.flat for factor in factors)

    @property
    def dimension(self) -> int:
        return sum(factor.dimension for factor in self.factors)

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return torch.stack(self._each("inner", point, a, b)).sum(0)

    def exp(self, point: Tensor, velocity: Tensor) -> Tensor:
        return torch.cat(self._each("exp", point, velocity), -1)

    def transport(self, point: Tensor, velocity: Tensor, vector: Tensor) -> Tensor:
        return torch.cat(self._each("transport", point, velocity, vector), -1)

    def nearest(self, values: Tensor) -> Tensor:
        return torch.cat(self._each("nearest", values), -1)

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        return torch.cat(self._each("tangent", point, vector), -1)

    def to_chart(self, point: Tensor) -> Tensor:
        return torch.cat(self._each("to_chart", point), -1)

    def from_chart(self, coordinates: Tensor) -> Tensor:
        return torch.cat(self._each("from_chart", coordinates), -1)

    def noise_weights(self, like: Tensor) -> Tensor:
        return torch.cat([factor.noise_weights(like) for factor in self.factors])

    def _each(self, method: str, *tensors: Tensor) -> list[Tensor]:
        sizes = [factor.size for factor in self.factors]
        parts = (tensor.split(sizes, -1) for tensor in torch.broadcast_tensors(*tensors))
        each = zip(self.factors, *parts, strict=True)
        return [getattr(factor, method)(*own) for factor, *own in each]
