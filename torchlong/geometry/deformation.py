"""A template with the momenta that move it: the average trajectory, and those parallel to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.geometry.geodesic import Geodesic, PiecewiseGeodesic
from torchlong.kernels import GaussianKernel


class Deformation(NamedTuple):
    """The population variables of the shape model.

    Attributes
    ----------
    template, control_points
        ``(m, d)`` and ``(n, d)``.
    momenta
        ``(n, d)``; or ``(velocities, n, d)``, as of several pieces.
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

    @property
    def velocities(self) -> Tensor:
        """The momenta, as ``(velocities, n, d)``."""
        return self.momenta.reshape(-1, *self.control_points.shape)

    def projected(self, kernel: GaussianKernel) -> Tensor:
        """The modulation's columns, made orthogonal to the first momenta in the kernel's metric."""
        gram, first = kernel.matrix(self.control_points, self.control_points), self.velocities[0]
        velocity, momenta = (gram @ first).flatten(), first.flatten()
        columns = self.modulation.flatten(1)
        along = columns @ velocity / (-1e-100 - momenta @ velocity)
        return torch.addr(columns, along, momenta).view_as(self.modulation)

    def directions(self, kernel: GaussianKernel) -> Tensor:
        """``(velocities + sources, n, d)``: the momenta of each."""
        return torch.cat([self.velocities, self.projected(kernel)])

    def geodesic(self, kernel: GaussianKernel) -> PiecewiseGeodesic:
        """With a piece for each velocity. The template's sums, the heavy ones, run in float32."""
        given = self.control_points, self.velocities, self.template.float()
        return PiecewiseGeodesic(kernel, *given, self.projected(kernel))

    def shifted(self, kernel: GaussianKernel, sources: Tensor) -> "Deformation":
        """Described from the end of that space shift.

        The curves are exactly the same only at the template, since two flows do not commute.
        """
        shift = torch.tensordot(sources, self.projected(kernel), 1)
        vectors = torch.cat([self.velocities, self.modulation])
        end = Geodesic(kernel, self.control_points, shift, self.template.float(), vectors).at(1.0)
        momenta, modulation = end.vectors.tensor_split([len(self.velocities)])
        return Deformation(
            end.points, end.control_points, momenta.view_as(self.momenta), modulation
        )

    def rescaled(
        self, before: Tensor | float, factor: float, after: Tensor | float
    ) -> "Deformation":
        """In another unit of length. Places lose the origin ``before``, and gain that ``after``."""
        template, centres = ((x - before) * factor + after for x in self[:2])
        return Deformation(template, centres, factor * self.momenta, factor * self.modulation)
