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
from torchlong.geometry.distances import Distance
from torchlong.geometry.geodesic import Frame
from torchlong.geometry.mesh import Mesh
from torchlong.kernels import GaussianKernel
from torchlong.models.individuals import TimeWarped
from torchlong.models.results import Objects, Parameters
from torchlong.models.shape.deformation import Deformation
from torchlong.models.shape.objects import Part, split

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
    parts: tuple[Part, ...]
    deformation_width: float
    steps: int

    @classmethod
    def restore(
        cls, tensors: dict[str, Tensor], settings: dict[str, Any], parameters: Parameters
    ) -> "ShapeTrajectory":
        names = settings["objects"]
        kinds, widths, dimensions = (
            settings[option] if len(names) > 1 else [settings[option]]
            for option in ("distance", "distance_width", "noise_dimension")
        )
        parts = (
            Part(
                name,
                int(tensors["sizes"][k]),
                tensors.get(f"cells_{k + 1}"),
                Distance(kinds[k], widths[k]),
                dimensions[k],
            )
            for k, name in enumerate(names)
        )
        return cls(
            Deformation(*(tensors[name] for name in Deformation._fields)),
            tuple(parts),
            settings["deformation_width"],
            settings["shooting_steps"],
            reference_time=parameters["reference_time"],
            sources=len(tensors["modulation"]),
        )

    def tensors(self) -> dict[str, Tensor]:
        cells = {f"cells_{k + 1}": p.cells for k, p in enumerate(self.parts) if p.cells is not None}
        sizes = torch.from_numpy(np.array([part.size for part in self.parts], dtype=np.int64))
        return self.deformation._asdict() | cells | {"sizes": sizes}

    def observe(self, rows: pd.DataFrame, times: np.ndarray) -> Objects:
        return self.shapes(*self.stages_and_sources(rows, times))

    def add_noise(
        self, clean: Objects, parameters: Parameters, random: np.random.Generator
    ) -> Objects:
        """To landmarks alone: a current or a varifold with noise added is no longer a mesh."""
        return clean | {
            part.name: tuple(
                Shape(random.normal(s.points.numpy(), std), s.cells) for s in clean[part.name]
            )
            for part, std in zip(self.parts, np.atleast_1d(parameters["noise_std"]), strict=True)
            if part.paired
        }

    def shapes(self, stages: Tensor, sources: Tensor | None = None) -> Objects:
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
        return {
            part.name: tuple(Shape(one, part.cells) for one in mesh.points)
            for part, mesh in zip(
                self.parts, split(self.parts, points.double() + origin), strict=True
            )
        }

    def average(self, ages: ArrayLike) -> Objects:
        return self.shapes(self.stages_on_average(ages))

    def frames(self, ages: ArrayLike, points: np.ndarray | None = None) -> Frame:
        """The average geodesic. It carries the template, or other points of the reference time."""
        kernel, local, origin = self._local()
        if points is not None:
            local = local._replace(template=torch.from_numpy(points) - origin)
        frame = local.geodesic(kernel).at(self.stages_on_average(ages))
        return frame._replace(
            control_points=frame.control_points + origin, points=frame.points + origin
        )

    def speeds(self, ages: ArrayLike) -> list[np.ndarray]:
        """For each object ``(ages, points)``: how fast each point of the average shape moves."""
        frame = self.frames(ages)
        dense = GaussianKernel(self.deformation_width, "torch")  # not worth compiling a loop for
        velocities = dense.convolve(frame.points, frame.control_points, frame.momenta)
        return [mesh.points.norm(dim=-1).numpy() for mesh in split(self.parts, velocities)]

    def folds(self, ages: ArrayLike) -> int:
        """The most pairs of neighbouring cells that face opposite ways at any of the ages."""
        return sum(map(_folds, split(self.parts, self.frames(ages).points)))

    def _local(self) -> tuple[GaussianKernel, Deformation, Tensor]:
        """Centred, as float32 needs."""
        template, centres, momenta, modulation = self.deformation
        origin = template.mean(0)
        local = Deformation(template - origin, centres - origin, momenta, modulation)
        return GaussianKernel(self.deformation_width), local, origin


def _folds(mesh: Mesh) -> int:
    if mesh.cells is None:
        return 0
    # Neighbours share all their corners but one.
    sides = torch.cat([mesh.cells.roll(k, 1)[:, 1:] for k in range(mesh.order)]).sort(1).values
    side, place = sides.unique(dim=0, return_inverse=True)[1].sort(stable=True)
    shared, cell, vectors = side[1:] == side[:-1], place % len(mesh.cells), mesh.elements()[1]
    first, second = vectors[:, cell[1:][shared]], vectors[:, cell[:-1][shared]]
    return int((torch.cosine_similarity(first, second, -1, eps=1e-100) < -0.9).sum(1).max())
