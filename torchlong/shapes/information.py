"""Gauss-Newton curvatures of the shape model, which shape the sampler's proposals.

To first order, a visit displaces the template by the kernel's convolution of
``stage · momenta + sources · modulation``. So one matrix serves every block: the curvature of the
distance over the template's smooth basis, on which all other displacements are projected.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlong.geometry.curvature import curvature
from torchlong.kernels import GaussianKernel
from torchlong.sampler.protocol import Values
from torchlong.shapes.deformation import Deformation
from torchlong.shapes.objects import Part, split

# Sliding along the template is invisible on the template, but not quite on the deformed shapes.
_ISOTROPIC_SHARE = 0.05
# Likewise, momenta that move no point of the template still bend the geodesic.
_BENDING_SHARE = 0.05


class Curvatures:
    """``basis`` is the template's block's, and ``white`` that of the momenta and modulation."""

    def __init__(
        self,
        kernel: GaussianKernel,
        parts: Sequence[Part],
        template: Tensor,
        basis: Tensor,
        white: Tensor,
    ) -> None:
        self._kernel, self._white = kernel, white
        self._axes = torch.diag(basis.new_ones(template.shape[1]))
        self._project = torch.linalg.pinv(basis, rtol=1e-6)
        metrics, pieces = [], basis.split([part.size for part in parts])
        for part, mesh, rows in zip(parts, split(parts, template), pieces, strict=True):
            metric, isotropic = curvature(part.distance, mesh, rows), self._vectorise(rows.T @ rows)
            share = _ISOTROPIC_SHARE * metric.trace() / isotropic.trace()
            metrics.append(metric + share * isotropic)
        self._metrics = torch.stack(metrics)

    def of_visit(self, deformation: Deformation, variances: Tensor) -> Tensor:
        """Of one visit's log-likelihood, in its ``(stage, sources…)``."""
        gram = self._kernel.matrix(deformation.template, deformation.control_points)
        fields = (self._project @ gram @ deformation.directions(self._kernel)).flatten(1)
        return fields @ torch.tensordot(1 / variances, self._metrics, 1) @ fields.T

    def of_blocks(
        self, deformation: Deformation, products: Tensor, visits: int, variances: Tensor
    ) -> Values:
        """Of the whole log-likelihood. ``products`` sums those of the visits' factors."""
        template, centres = deformation.template, deformation.control_points
        metric = torch.tensordot(1 / variances, self._metrics, 1)
        gram = self._kernel.matrix(template, centres)
        fields = self._vectorise(self._project @ gram @ self._white)
        one = fields.T @ metric @ fields
        one = one + torch.diag(_BENDING_SHARE * one.diagonal().mean().expand(len(one)))
        momenta = products.diagonal()[:, None, None] * one

        # Moving a control point moves its bump. A few sets of momenta stand for all the visits.
        slopes = 2 / self._kernel.width**2 * gram[..., None] * (template[:, None] - centres)
        values, vectors = torch.linalg.eigh(products)
        root = (vectors * values.clamp(min=0).sqrt()).T
        typical = torch.tensordot(root, deformation.directions(self._kernel), 1)
        projected = torch.tensordot(self._project, slopes, 1)
        jacobians = torch.einsum("pka,lkb->lpbka", projected, typical)
        jacobians = jacobians.flatten(3).flatten(1, 2)
        return {
            "template": visits * metric[None],
            "control_points": (jacobians.mT @ metric @ jacobians).sum(0, keepdim=True),
            "momenta": momenta[:1],
            "modulation": momenta[1:],
        }

    def broad(self, variances: Tensor, count: int) -> Tensor:
        """``(m·d, count)``: a displacement's best seen patterns, in one visit's standard errors."""
        values, vectors = torch.linalg.eigh(torch.tensordot(1 / variances, self._metrics, 1))
        return self._vectorise(self._project).T @ (vectors * values.clamp(min=0).sqrt())[:, -count:]

    def _vectorise(self, matrix: Tensor) -> Tensor:
        return torch.kron(matrix.contiguous(), self._axes)
