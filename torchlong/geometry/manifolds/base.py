"""What the geodesic model needs of a manifold."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Manifold(ABC):
    """Subclass this with :meth:`inner`, :meth:`exp` and :meth:`transport`. No logarithm is needed.

    Points and tangent vectors are tensors ``(..., size)`` in the coordinates that are observed.
    The leading axes broadcast, and everything must be differentiable by autograd.

    Parameters
    ----------
    size
        The number of coordinates.
    """

    flat = False
    """Whether :meth:`to_chart` is an isometry onto Euclidean space, which makes a fit faster."""

    matrix_order = 0
    """If its coordinates are the upper triangle of a symmetric matrix, that matrix's order."""

    def __init__(self, size: int) -> None:
        self.size = size

    @property
    def dimension(self) -> int:
        """Less than ``size`` if the manifold is a surface within its coordinates."""
        return self.size

    @abstractmethod
    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """The inner product ``(...)`` of two tangent vectors at a point."""

    @abstractmethod
    def exp(self, point: Tensor, velocity: Tensor) -> Tensor:
        """Where the geodesic with this velocity is after one unit of time."""

    @abstractmethod
    def transport(self, point: Tensor, velocity: Tensor, vector: Tensor) -> Tensor:
        """A tangent vector, carried parallel along that geodesic to ``exp(point, velocity)``."""

    def exp_parallel(self, point: Tensor, velocity: Tensor, shift: Tensor) -> Tensor:
        """The curve exp-parallel to that geodesic, at time 1 (Schiratti 2017, eq. 1)."""
        return self.exp(self.exp(point, velocity), self.transport(point, velocity, shift))

    def nearest(self, values: Tensor) -> Tensor:
        """Points of the manifold near noisy observations, for starting values."""
        return values

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        """The part of any vector that is tangent at a point."""
        return vector

    def to_chart(self, point: Tensor) -> Tensor:
        """Coordinates that are free of constraints, if there are such."""
        return point

    def from_chart(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def noise_weights(self, like: Tensor) -> Tensor:
        """``(size,)``: how often each coordinate counts in a squared residual."""
        return like.new_ones(self.size)


class Flat(Manifold):
    """Euclidean space seen through a change of coordinates.

    Subclass this with :meth:`to_chart` and :meth:`from_chart` alone: the metric is the pullback
    of the Euclidean one, and the rest follows by autograd.
    """

    flat = True

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return (self._push(point, a)[1] * self._push(point, b)[1]).sum(-1)

    def exp(self, point: Tensor, velocity: Tensor) -> Tensor:
        start, step = self._push(point, velocity)
        return self.from_chart(start + step)

    def transport(self, point: Tensor, velocity: Tensor, vector: Tensor) -> Tensor:
        start, step = self._push(point, velocity)
        return self._pull(start + step, self._push(point, vector)[1])

    def _pull(self, coordinates: Tensor, vector: Tensor) -> Tensor:
        """A vector of the chart, as a tangent vector at ``from_chart(coordinates)``."""
        coordinates, vector = _aligned(coordinates, vector)
        return torch.func.jvp(self.from_chart, (coordinates,), (vector,))[1]

    def _push(self, point: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
        point, vector = _aligned(point, vector)
        image, pushed, *_ = torch.func.jvp(self.to_chart, (point,), (vector,))
        return image, pushed


def _aligned(*tensors: Tensor) -> list[Tensor]:
    """Forward-mode autograd wants equal shapes, in memory of their own."""
    return [tensor.contiguous() for tensor in torch.broadcast_tensors(*tensors)]
