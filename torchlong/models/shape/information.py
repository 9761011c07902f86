"""Gauss-Newton curvatures of the shape model, which shape the sampler's proposals.

To first order, a visit displaces the template by the kernel's convolution of
``stage · momenta + sources · modulation``. So one matrix serves every block: the curvature of the
distance over the template's smooth basis, on which all other displacements are projected.
"""

import torch
from torch import Tensor

from torchlong.geometry.curvature import curvature
from torchlong.geometry.distances import Distance
from torchlong.geometry.mesh import Mesh
from torchlong.kernels import GaussianKernel
from torchlong.models.shape.deformation import Deformation
from torchlong.sampler.protocol import Values

# Sliding along the template is invisible on the template, but not quite on the deformed shapes.
_ISOTROPIC_SHARE = 0.05
# Likewise, momenta that move no point of the template still bend the geodesic.
_BENDING_SHARE = 0.05


class Curvatures:
    """``basis`` is the template's block's, and ``white`` that of the momenta and modulation."""

    def __init__(
        self,
        kernel: GaussianKernel,
        distance: Distance,
        template: Mesh,
        basis: Tensor,
        white: Tensor,
    ) -> None:
        self._kernel, self._white = kernel, white
        self._axes = torch.diag(basis.new_ones(template.points.shape[1]))
        self._project = torch.linalg.pinv(basis, rtol=1e-6)
        metric = curvature(distance, template, basis)
        isotropic = self._vectorise(basis.T @ basis)
        self._metric = metric + _ISOTROPIC_SHARE * metric.trace() / isotropic.trace() * isotropic

    def of_visit(self, deformation: Deformation) -> Tensor:
        """Of one squared distance, in that visit's ``(stage, sources…)``."""
        gram = self._kernel.matrix(deformation.template, deformation.control_points)
        fields = (self._project @ gram @ self._directions(deformation)).flatten(1)
        return fields @ self._metric @ fields.T

    def of_blocks(self, deformation: Deformation, factors: Tensor) -> Values:
        """Of the sum of squared distances; ``factors`` holds each visit's ``(stage, sources…)``."""
        template, centres = deformation.template, deformation.control_points
        gram = self._kernel.matrix(template, centres)
        fields = self._vectorise(self._project @ gram @ self._white)
        one = fields.T @ self._metric @ fields
        one = one + torch.diag(_BENDING_SHARE * one.diagonal().mean().expand(len(one)))
        momenta = factors.square().sum(0)[:, None, None] * one

        # Moving a control point moves its bump. A few sets of momenta stand for all the visits.
        slopes = 2 / self._kernel.width**2 * gram[..., None] * (template[:, None] - centres)
        typical = torch.tensordot(torch.linalg.qr(factors).R, self._directions(deformation), 1)
        jacobians = torch.einsum(
            "pka,lkb->lpbka", torch.tensordot(self._project, slopes, 1), typical
        )
        jacobians = jacobians.flatten(3).flatten(1, 2)
        return {
            "template": len(factors) * self._metric[None],
            "control_points": (jacobians.mT @ self._metric @ jacobians).sum(0, keepdim=True),
            "momenta": momenta[:1],
            "modulation": momenta[1:],
        }

    def _directions(self, deformation: Deformation) -> Tensor:
        return torch.cat([deformation.momenta[None], deformation.projected(self._kernel)])

    def _vectorise(self, matrix: Tensor) -> Tensor:
        return torch.kron(matrix.contiguous(), self._axes)
