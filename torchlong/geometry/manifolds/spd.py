"""Symmetric positive definite matrices, under two metrics.

A matrix's coordinates are its upper triangle, row by row. No gradient passes through ``eigh``,
whose own is undefined at repeated eigenvalues, which isotropic tensors have.
"""

import torch
from torch import Tensor

from torchlong.geometry.manifolds.base import Flat, Manifold


class _Matrices(Manifold):
    """The chart is the matrix logarithm, weighted so that its norm is the Frobenius norm."""

    def __init__(self, order: int) -> None:
        super().__init__(order * (order + 1) // 2)
        self.order = self.matrix_order = order
        pairs = [(i, j) for i in range(order) for j in range(i, order)]
        self._upper = [i * order + j for i, j in pairs]
        self._full = [
            pairs.index((min(i, j), max(i, j))) for i in range(order) for j in range(order)
        ]
        self._weights = [1.0 if i == j else 2.0 for i, j in pairs]

    def matrix(self, coordinates: Tensor) -> Tensor:
        """``(..., order, order)``."""
        index = torch.tensor(self._full, device=coordinates.device)
        return coordinates[..., index].unflatten(-1, (self.order, self.order))

    def coordinates(self, matrix: Tensor) -> Tensor:
        """``(..., size)``."""
        return matrix.flatten(-2)[..., torch.tensor(self._upper, device=matrix.device)]

    def noise_weights(self, like: Tensor) -> Tensor:
        """The noise of Schiratti 2017, §3.4, is isotropic in the Frobenius norm."""
        return like.new_tensor(self._weights)

    def nearest(self, values: Tensor) -> Tensor:
        spectrum, axes = torch.linalg.eigh(self.matrix(values))
        floor = 0.01 * spectrum.abs().amax(-1, keepdim=True) + torch.finfo(values.dtype).tiny
        return self.coordinates(axes * spectrum.maximum(floor).unsqueeze(-2) @ axes.mT)

    def to_chart(self, point: Tensor) -> Tensor:
        return self.coordinates(_logarithm(self.matrix(point))) * self.noise_weights(point).sqrt()

    def from_chart(self, coordinates: Tensor) -> Tensor:
        logarithm = self.matrix(coordinates / self.noise_weights(coordinates).sqrt())
        return self.coordinates(_exponential(logarithm))


class LogEuclidean(_Matrices, Flat):
    """Matrices of the given order, with the Euclidean metric of their logarithms."""


class AffineInvariant(_Matrices):
    """Matrices of the given order, with the metric ``tr(P⁻¹ U P⁻¹ V)``.

    With ``P = L Lᵀ``, the congruence by ``L⁻¹`` is an isometry that takes ``P`` to the identity,
    where eqs. 12 to 15 of Schiratti 2017 need matrix exponentials alone.
    """

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        _, first, second = self._at_identity(point, a, b)
        return (first * second).sum((-1, -2))

    def exp(self, point: Tensor, velocity: Tensor) -> Tensor:
        root, step = self._at_identity(point, velocity)
        return self.coordinates(root @ _exponential(step) @ root.mT)

    def transport(self, point: Tensor, velocity: Tensor, vector: Tensor) -> Tensor:
        root, step, carried = self._at_identity(point, velocity, vector)
        frame = root @ _exponential(step / 2)
        return self.coordinates(frame @ carried @ frame.mT)

    def exp_parallel(self, point: Tensor, velocity: Tensor, shift: Tensor) -> Tensor:
        root, step, carried = self._at_identity(point, velocity, shift)
        frame = root @ _exponential(step / 2)
        return self.coordinates(frame @ _exponential(carried) @ frame.mT)

    def _at_identity(self, point: Tensor, *vectors: Tensor) -> list[Tensor]:
        root = torch.linalg.cholesky_ex(self.matrix(point)).L
        inverse = torch.linalg.inv_ex(root).inverse
        return [root, *(inverse @ self.matrix(vector) @ inverse.mT for vector in vectors)]


def _exponential(matrix: Tensor) -> Tensor:
    """Taylor's series of degree 8, after five halvings and without the trace, which is a factor.

    It is accurate to 1e-9 while the result's eigenvalues are within a factor of a million.
    Batches of small matrices pass back through it several times faster than through ``matrix_exp``.
    """
    flat = matrix.reshape(-1, *matrix.shape[-2:])
    identity = torch.diag(flat.new_ones(flat.shape[-1]))
    mean = flat.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
    small = (flat - mean * identity) / 32
    result = identity + small / 8
    for degree in range(7, 0, -1):
        result = torch.baddbmm(identity, small, result, alpha=1 / degree)
    for _ in range(5):
        result = result @ result
    return (mean.exp() * result).reshape(matrix.shape)


def _logarithm(matrix: Tensor) -> Tensor:
    """The value comes from ``eigh``; two Newton steps on ``exp X = matrix`` add two derivatives."""
    spectrum, axes = torch.linalg.eigh(matrix.detach())
    logs = spectrum.log()
    # The divided differences of exp, written so as to stay exact where eigenvalues meet.
    half = (logs.unsqueeze(-1) - logs.unsqueeze(-2)) / 2
    slopes = torch.where(half == 0, 1.0, half.sinh() / half)
    slopes = slopes * (spectrum.unsqueeze(-1) * spectrum.unsqueeze(-2)).sqrt()
    result = axes * logs.unsqueeze(-2) @ axes.mT
    for _ in range(2):
        residual = matrix - _exponential(result)
        result = result + axes @ (axes.mT @ residual @ axes / slopes) @ axes.mT
    return result
