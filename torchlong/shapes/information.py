"""Gauss-Newton curvatures of the shape model, which shape the sampler's proposals.

They are taken at the template. There a visit is displaced by the kernel's convolution of its
factors times the momenta, so one metric of displacements serves every parameter.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlong.blocks.outcomes.distances import Distances
from torchlong.geometry.curvature import curvature
from torchlong.geometry.deformation import Deformation
from torchlong.geometry.indexing import gather_rows
from torchlong.geometry.objects import Part, split
from torchlong.kernels import GaussianKernel
from torchlong.model.blocks import Outcome
from torchlong.sampler.protocol import Values
from torchlong.shapes.evidence import ExpandedDistances, Quadratics

WATCHED = 24
"""How many broad patterns of the velocity and of the template the convergence test watches."""
Kronecker = list[tuple[Tensor, Tensor]]
"""A sum of Kronecker products, of ``(a, a)`` with ``(k, k)``."""


class Metric(ABC):
    """How an outcome sees displacements of the template, in ``k`` coordinates.

    Attributes
    ----------
    seen, vertices
        ``(k, p, d)``: from the displacements of ``p`` vertices to those coordinates.
    broad
        ``(k, w)`` twice: the broadest patterns, of a velocity and of a template.
    expanded
        The outcome of :meth:`evidence`.
    rounding
        What moves nothing across the template still does so on the deformed shapes. So each
        curvature gains this share of its mean, in every direction.
    """

    seen: Tensor
    vertices: Tensor
    broad: tuple[Tensor, Tensor]
    expanded: Outcome
    rounding: float

    @abstractmethod
    def precision(self, values: Values, observed: Any, weights: Tensor) -> Kronecker:
        """Of ``a`` displacements, which each visit has by its row of ``weights (visits, a)``."""

    @abstractmethod
    def evidence(self, values: Values, observed: Any, factors: Tensor, fields: Tensor) -> Any:
        """With the right curvature alone, for factors that displace by ``fields (f, k)``."""

    def of_points(self, points: Tensor) -> Tensor:
        """``(..., k)``, of displacements ``(..., m, d)`` of all the vertices."""
        return torch.tensordot(gather_rows(points, self.vertices), self.seen, ([-2, -1], [1, 2]))

    def of_factors(self, kernel: GaussianKernel, deformation: Deformation) -> Tensor:
        """``(f, k)``: of each velocity, and of each source."""
        fields = self._gram(kernel, deformation) @ deformation.directions(kernel)
        return torch.tensordot(fields, self.seen, ([-2, -1], [1, 2]))

    def of_fields(
        self, kernel: GaussianKernel, deformation: Deformation, precisions: Tensor, bases: Values
    ) -> Values:
        """For each of the deformation's fields, in its basis.

        ``precisions (1 + f, k, k)`` are those of the template, and of each factor's displacement.
        """
        gram, directions = self._gram(kernel, deformation), deformation.directions(kernel)
        fields, of_factors = self._of_basis(gram @ bases["momenta"]), precisions[1:]
        momenta = torch.stack([self._rounded(fields.T @ x @ fields) for x in of_factors])
        # Moving a control point moves its bump.
        arms = deformation.template[self.vertices, None] - deformation.control_points
        bumps = 2 / kernel.width**2 * gram[..., None] * arms
        seen = torch.einsum("kpb,pna->kbna", self.seen, bumps)
        moves = torch.einsum("kbna,lnb->lkna", seen, directions).flatten(2)
        # A point that is moved meets another velocity, and another space shift.
        strains = torch.einsum("pna,lnb->lpab", bumps, directions).square().mean((1, 2)).sum(1)
        template = self._of_basis(bases["template"][self.vertices])
        felt = precisions[0] + torch.tensordot(strains, of_factors, 1)
        count = len(deformation.velocities)
        return {
            "template": self._rounded(template.T @ felt @ template)[None],
            "control_points": self._rounded((moves.mT @ of_factors @ moves).sum(0))[None],
            "momenta": momenta[:count],
            "modulation": momenta[count:],
        }

    def _gram(self, kernel: GaussianKernel, deformation: Deformation) -> Tensor:
        points = gather_rows(deformation.template, self.vertices)
        return kernel.matrix(points, deformation.control_points)

    def _of_basis(self, basis: Tensor) -> Tensor:
        return torch.einsum("kpd,pq->kqd", self.seen, basis).flatten(1)

    def _rounded(self, matrix: Tensor) -> Tensor:
        return matrix + torch.diag(self.rounding * matrix.diagonal().mean().expand(len(matrix)))


class DistanceMetric(Metric):
    """The coordinates are the weights of the template's smooth ``basis``."""

    rounding = 0.05

    def __init__(
        self, outcome: Distances, parts: Sequence[Part], template: Tensor, basis: Tensor
    ) -> None:
        axes, metrics = torch.diag(basis.new_ones(template.shape[1])), []
        projection = torch.linalg.pinv(basis, rtol=1e-6).contiguous()
        self.seen = torch.kron(projection, axes).unflatten(1, template.shape)
        self.vertices = torch.arange(len(template), device=template.device)
        pieces = basis.split([part.size for part in parts])
        for part, mesh, rows in zip(parts, split(parts, template.float()), pieces, strict=True):
            metric = curvature(part.distance, mesh, rows)
            isotropic = torch.kron((rows.T @ rows).contiguous(), axes)
            metrics.append(metric + self.rounding * metric.trace() / isotropic.trace() * isotropic)
        self._metrics = outcome.units[:, None, None] * torch.stack(metrics)
        stds = outcome.parameters[0].start
        self.expanded = ExpandedDistances([part.name for part in parts], stds)
        best = torch.linalg.eigh(torch.tensordot(stds**-2, self._metrics, 1)).eigenvectors
        self.broad = best[:, -WATCHED:], best[:, -WATCHED:]

    def precision(self, values: Values, observed: Any, weights: Tensor) -> Kronecker:
        each = zip((observed.values / values["std"].square()).T, self._metrics, strict=True)
        return [(weights.T * counts @ weights, metric) for counts, metric in each]

    def evidence(
        self, values: Values, observed: Any, factors: Tensor, fields: Tensor
    ) -> Quadratics:
        hessians = 2 * observed.values[..., None, None] * (fields @ self._metrics @ fields.T)
        nothing = 0 * observed.values
        return Quadratics(factors, nothing, 0 * hessians[..., 0], hessians, nothing)
