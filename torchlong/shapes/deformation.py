"""The average trajectory of shapes, and the curves parallel to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.geometry.geodesic import Geodesic
from torchlong.kernels import GaussianKernel
from torchlong.shapes.sampling.effects import Expansion


class Deformation(NamedTuple):
    """The population variables of the shape model.

    Attributes
    ----------
    template
        ``(m, d)``.
    control_points, momenta
        ``(n, d)``.
    modulation
        ``(sources, n, d)``: the columns of the modulation matrix, before their projection.
    """

    template: Tensor
    control_points: Tensor
    momenta: Tensor
    modulation: Tensor

    @classmethod
    def of(cls, values: dict[str, Tensor]) -> "Deformation":
        return cls(*(values[name] for name in cls._fields))

    def projected(self, kernel: GaussianKernel) -> Tensor:
        """The modulation's columns, made orthogonal to the momenta in the kernel's metric."""
        return self.projected_by(kernel.matrix(self.control_points, self.control_points))

    def projected_by(self, gram: Tensor) -> Tensor:
        """Likewise, from the kernel's matrix of the control points."""
        velocity, momenta = (gram @ self.momenta).flatten(), self.momenta.flatten()
        columns = self.modulation.flatten(1)
        along = columns @ velocity / (-1e-100 - momenta @ velocity)
        return torch.addr(columns, along, momenta).view_as(self.modulation)

    def directions(self, kernel: GaussianKernel) -> Tensor:
        """``(1 + sources, n, d)``: the momenta of the stage, and of each source."""
        return torch.cat([self.momenta[None], self.projected(kernel)])

    def geodesic(self, kernel: GaussianKernel) -> Geodesic:
        """Its time is the stage. The template's sums, which are the heavy ones, run in float32."""
        points = self.template.float()
        return Geodesic(kernel, self.control_points, self.momenta, points, self.projected(kernel))

    def expanded(self, kernel: GaussianKernel, expansion: Expansion) -> "Deformation":
        """The same curves, described from another base point and on other scales.

        The slide, pace and mixing are exact. Moving the mean of the sources into the template is
        exact only at the base point, since two flows do not commute.
        """
        # Transport keeps inner products, so it carries the columns as well before their projection.
        slid = Geodesic(
            kernel, self.control_points, self.momenta, self.template.float(), self.modulation
        ).at(expansion.slide)
        faster = expansion.pace * slid.momenta
        moved = Deformation(slid.points, slid.control_points, faster, slid.vectors)
        if len(self.modulation):
            shift = torch.tensordot(expansion.centre, moved.projected(kernel), 1)
            vectors = torch.cat([moved.momenta[None], moved.modulation])
            end = Geodesic(kernel, slid.control_points, shift, slid.points.float(), vectors).at(1.0)
            moved = Deformation(end.points, end.control_points, end.vectors[0], end.vectors[1:])
        return moved._replace(modulation=torch.tensordot(expansion.mixing, moved.modulation, 1))
