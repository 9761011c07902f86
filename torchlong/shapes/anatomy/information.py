"""Gauss-Newton curvatures of the model with own anatomies, which shape the sampler's proposals.

They are taken at the template, where every block displaces the probes linearly.
"""

import torch
from torch import Tensor

from torchlong.geometry.indexing import gather_rows
from torchlong.kernels import GaussianKernel
from torchlong.sampler.protocol import Values
from torchlong.shapes.anatomy.measurement import Ruler
from torchlong.shapes.deformation import Deformation

# What moves no probe across the template still does so on the deformed shapes.
_ISOTROPIC_SHARE = 0.02


class Curvatures:
    """``basis`` is the template's block's, and ``white`` that of the momenta and modulation."""

    def __init__(
        self, kernel: GaussianKernel, ruler: Ruler, template: Tensor, basis: Tensor, white: Tensor
    ) -> None:
        layout = ruler.layout
        harmonics = ruler.harmonics
        roots = ruler.harmonics.weights[:, None] ** 0.5
        directions = layout.directions(template.cpu().numpy())
        self._kernel, self._white = kernel, white
        self._vertex = torch.as_tensor(layout.vertex, device=template.device)
        self._probes = self._vertex[harmonics.probes]
        # From displacements of the probes to the harmonics' coefficients.
        analysis = harmonics.from_probes()[..., None]
        self._seen = template.new_tensor(analysis * directions[harmonics.probes])
        self._directions = template.new_tensor(roots * directions)
        self._patterns = template.new_tensor(roots * harmonics.patterns)
        self._template = self._of_basis(basis[self._probes])

    def _beyond(self, components: Tensor) -> Tensor:
        return components - self._patterns @ (self._patterns.T @ components)

    def of_points(self, points: Tensor) -> Tensor:
        """``(..., k)``, of displacements ``(..., m, d)`` of all the vertices."""
        return torch.tensordot(gather_rows(points, self._probes), self._seen, ([-2, -1], [1, 2]))

    def of_factors(self, deformation: Deformation) -> Tensor:
        """``(1 + sources, k)``: of the velocity, and of each source."""
        fields = self._gram(deformation) @ deformation.directions(self._kernel)
        return torch.tensordot(fields, self._seen, ([-2, -1], [1, 2]))

    def of_blocks(
        self,
        deformation: Deformation,
        static: Tensor,
        slope: Tensor,
        products: Tensor,
        subjects: int,
        fineness: float,
        distrust: float,
    ) -> Values:
        """From the precision ``(k, k)`` of one anatomy, and that ``(k,)`` of the velocity.

        ``products`` sums those of the subjects' stages and sources. ``fineness`` is the precision
        beyond the harmonics. The share ``distrust`` of the velocity has no effect between subjects.
        """
        gram, directions = self._gram(deformation), deformation.directions(self._kernel)
        staged, *sources = (x * static for x in products.diagonal())
        metrics = [slope.diag() + (1 - distrust) ** 2 * staged, *sources]
        fields = self._of_basis(gram @ self._white)
        momenta = torch.stack([_rounded(fields.T @ x @ fields) for x in metrics])
        points = deformation.template[self._vertex]
        everywhere = self._kernel.matrix(points, deformation.control_points)
        across = (everywhere @ self._white)[..., None] * self._directions[:, None]
        finest = self._beyond(across.flatten(1))

        # Moving a control point moves its bump.
        arms = deformation.template[self._probes, None] - deformation.control_points
        bumps = 2 / self._kernel.width**2 * gram[..., None] * arms
        moves = torch.einsum("kpb,pna,lnb->lkna", self._seen, bumps, directions).flatten(2)
        centres = (moves.mT @ torch.stack(metrics) @ moves).sum(0)

        # A point that is moved meets another velocity, and another space shift.
        strains = torch.einsum("pna,lnb->lpab", bumps, directions).square().sum((2, 3)).mean(1)
        traces = torch.stack([x.trace() for x in (slope.diag() + staged, *sources)])
        felt = strains @ traces / len(static)
        metric = subjects * static + felt * torch.diag(torch.ones_like(slope)) / bumps.shape[-1]
        return {
            "template": _rounded(self._template.T @ metric @ self._template)[None],
            "control_points": _rounded(centres)[None],
            "momenta": momenta[:1] + fineness * finest.T @ finest,
            "modulation": momenta[1:],
        }

    def _gram(self, deformation: Deformation) -> Tensor:
        probes = gather_rows(deformation.template, self._probes)
        return self._kernel.matrix(probes, deformation.control_points)

    def _of_basis(self, basis: Tensor) -> Tensor:
        return torch.einsum("kpd,pq->kqd", self._seen, basis).flatten(1)


def _rounded(matrix: Tensor) -> Tensor:
    return matrix + torch.diag(_ISOTROPIC_SHARE * matrix.diagonal().mean().expand(len(matrix)))
