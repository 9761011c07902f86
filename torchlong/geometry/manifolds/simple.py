"""Euclidean space, the logistic interval and the sphere."""

import torch
from torch import Tensor

from torchlong.geometry.manifolds.base import Flat, Manifold


class Euclidean(Flat):
    """Its geodesics are straight lines."""


class Logistic(Flat):
    """``]0, 1[`` in each coordinate, with the metric ``1 / (x² (1 - x)²)``.

    Its geodesics are logistic curves.
    """

    def to_chart(self, point: Tensor) -> Tensor:
        return point.logit()

    def from_chart(self, coordinates: Tensor) -> Tensor:
        return coordinates.sigmoid()

    def nearest(self, values: Tensor) -> Tensor:
        return values.clamp(0.02, 0.98)  # nearer the bounds, the logit mostly magnifies noise


class Sphere(Manifold):
    """The unit vectors with ``size`` coordinates. Its geodesics are great circles."""

    @property
    def dimension(self) -> int:
        return self.size - 1

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(-1)

    def exp(self, point: Tensor, velocity: Tensor) -> Tensor:
        angle = _length(velocity)
        return angle.cos() * point + angle.sin() / angle * velocity

    def transport(self, point: Tensor, velocity: Tensor, vector: Tensor) -> Tensor:
        angle, along = _length(velocity), (velocity * vector).sum(-1, keepdim=True)
        bend = 2 * ((angle / 2).sin() / angle).square()  # (1 - cos) / angle², without cancelling
        return vector - along * (angle.sin() / angle * point + bend * velocity)

    def nearest(self, values: Tensor) -> Tensor:
        return self.from_chart(values)

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        return vector - (point * vector).sum(-1, keepdim=True) * point

    def from_chart(self, coordinates: Tensor) -> Tensor:
        return coordinates / _length(coordinates)


def _length(vector: Tensor) -> Tensor:
    """Never quite zero, so that quotients and gradients stay finite."""
    return (vector.square().sum(-1, keepdim=True) + torch.finfo(vector.dtype).eps ** 2).sqrt()
