"""A shape model with values: what a fit estimates, and what a simulation starts from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.geometry.mesh import Mesh
from torchlong.kernels import GaussianKernel
from torchlong.models.individuals import TimeWarped
from torchlong.models.results import Parameters
from torchlong.models.shape.deformation import Deformation

_SHAPES_PER_BATCH = 256


@dataclass(frozen=True, eq=False)
class ShapeTrajectory(TimeWarped):
    """Implements :class:`..results.Trajectory`.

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
    steps: int
    landmarks: bool = False

    @classmethod
    def restore(
        cls, tensors: dict[str, Tensor], settings: dict[str, Any], parameters: Parameters
    ) -> "ShapeTrajectory":
        return cls(
            Deformation(*(tensors[name] for name in Deformation._fields)),
            tensors.get("cells"),
            settings["deformation_width"],
            settings["shooting_steps"],
            settings["distance"] == "landmark",
            reference_time=parameters["reference_time"],
            sources=len(tensors["modulation"]),
        )

    def tensors(self) -> dict[str, Tensor]:
        return self.deformation._asdict() | ({} if self.cells is None else {"cells": self.cells})

    def observe(self, rows: pd.DataFrame, times: np.ndarray) -> list[Shape]:
        return self.shapes(*self.stages_and_sources(rows, times))

    def add_noise(
        self, clean: list[Shape], parameters: Parameters, random: np.random.Generator
    ) -> list[Shape]:
        """To landmarks alone: a current or a varifold with noise added is no longer a mesh."""
        if not self.landmarks:
            return clean
        return [
            Shape(random.normal(s.points.numpy(), parameters["noise_std"]), s.cells) for s in clean
        ]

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
        return self.shapes(self.stages_on_average(ages))

    def speeds(self, ages: ArrayLike) -> np.ndarray:
        """``(ages, points)``: how fast each point of the average shape moves."""
        kernel, local, _ = self._local()
        frame = local.geodesic(kernel).at(self.stages_on_average(ages))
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
        vectors = Mesh(
            local.geodesic(kernel).at(self.stages_on_average(ages)).points, self.cells
        ).elements()[1]
        first, second = vectors[:, cell[1:][shared]], vectors[:, cell[:-1][shared]]
        return int((torch.cosine_similarity(first, second, -1, eps=1e-100) < -0.9).sum(1).max())

    def _local(self) -> tuple[GaussianKernel, Deformation, Tensor]:
        """Centred, as float32 needs."""
        template, centres, momenta, modulation = self.deformation
        origin = template.mean(0)
        local = Deformation(template - origin, centres - origin, momenta, modulation)
        return GaussianKernel(self.deformation_width), local, origin
