"""A shape model with values: what a fit estimates, and what a simulation starts from."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.geometry.mesh import Mesh
from torchlong.kernels import GaussianKernel
from torchlong.models.shape.deformation import Deformation

_SHAPES_PER_BATCH = 256


@dataclass(frozen=True, eq=False)
class ShapeTrajectory:
    """The average trajectory and the ways subjects depart from it, in the user's units, on the CPU.

    Attributes
    ----------
    deformation
        At the reference time.
    steps
        Of Runge-Kutta along a space shift. A fit's shapes are reproduced with its own number.
    """

    deformation: Deformation
    cells: Tensor | None
    deformation_width: float
    reference_time: float
    steps: int

    def shapes(self, stages: Tensor, sources: Tensor | None = None) -> list[Shape]:
        """The shapes at ``stages (n,)``, which are times since the reference on the average curve.

        ``sources (n, sources)`` shift them in space.
        """
        kernel, local, origin = self._local()
        geodesic = local.geodesic(kernel)
        if sources is None:
            sources = stages.new_zeros(len(stages), len(local.modulation))
        batches = zip(
            stages.split(_SHAPES_PER_BATCH), sources.split(_SHAPES_PER_BATCH), strict=True
        )
        points = torch.cat([geodesic.exp_parallel(*batch, self.steps) for batch in batches])
        if not points.isfinite().all():
            raise InputError(
                f"The trajectory cannot be followed that far from {self.reference_time:g}, its "
                "reference time. Ask for finite times, nearer those observed."
            )
        return [Shape(one.double() + origin, self.cells) for one in points]

    def average(self, ages: ArrayLike) -> list[Shape]:
        return self.shapes(self._stages(ages))

    def speeds(self, ages: ArrayLike) -> np.ndarray:
        """``(ages, points)``: how fast each point of the average shape moves."""
        kernel, local, _ = self._local()
        frame = local.geodesic(kernel).at(self._stages(ages))
        parts = (frame.points, frame.control_points, frame.momenta)
        return kernel.convolve(*(part.float() for part in parts)).double().norm(dim=-1).numpy()

    def folds(self, ages: ArrayLike) -> int:
        """The most pairs of neighbouring cells that face opposite ways at any of the ages."""
        if self.cells is None:
            return 0
        # Neighbours share all their corners but one.
        order = self.cells.shape[1]
        sides = torch.cat([self.cells.roll(k, 1)[:, 1:] for k in range(order)]).sort(1).values
        side, place = sides.unique(dim=0, return_inverse=True)[1].sort(stable=True)
        shared, cell = side[1:] == side[:-1], place % len(self.cells)
        kernel, local, _ = self._local()
        vectors = Mesh(local.geodesic(kernel).at(self._stages(ages)).points, self.cells).elements()[
            1
        ]
        first, second = vectors[:, cell[1:][shared]], vectors[:, cell[:-1][shared]]
        return int((torch.cosine_similarity(first, second, -1, eps=1e-100) < -0.9).sum(1).max())

    def _stages(self, ages: ArrayLike) -> Tensor:
        return torch.from_numpy(np.array(ages, dtype=float, ndmin=1) - self.reference_time)

    def _local(self) -> tuple[GaussianKernel, Deformation, Tensor]:
        """Centred, as float32 needs."""
        template, centres, momenta, modulation = self.deformation
        origin = template.mean(0)
        local = Deformation(template - origin, centres - origin, momenta, modulation)
        return GaussianKernel(self.deformation_width), local, origin
