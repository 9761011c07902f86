"""A shape model with values: what a fit estimates, and what a simulation starts from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.geometry.cells import count_folds
from torchlong.geometry.distances import Distance
from torchlong.geometry.geodesic import GeodesicState
from torchlong.geometry.shooting import refined
from torchlong.kernels import GaussianKernel
from torchlong.messages import counted, some, warn
from torchlong.model.quantities import Report
from torchlong.shapes.deformation import Deformation
from torchlong.shapes.objects import Part, split
from torchlong.shapes.sampling.individuals import TimeWarped

Objects = dict[str, tuple[Shape, ...]]
"""By the name of an object, its shape at each of some times."""

_SHAPES_PER_BATCH = 256
_TOLERANCE = 0.005  # of a point along a space shift, in deformation widths


@dataclass(frozen=True, eq=False)
class ShapeTrajectory(TimeWarped):
    """In the user's units. ``rows`` has the columns of a fit's ``individuals``.

    Attributes
    ----------
    deformation
        At the reference time.
    steps
        The fewest of Runge-Kutta along a space shift. A shape gets more if its error asks.
    device
        Where :meth:`points` does its work. Its tensors, given and returned, stay on the CPU.
    """

    deformation: Deformation
    parts: tuple[Part, ...]
    deformation_width: float
    steps: int
    device: torch.device = field(default=torch.device("cpu"), kw_only=True)

    @classmethod
    def restore(
        cls, tensors: dict[str, Tensor], settings: dict[str, Any], parameters: Report
    ) -> "ShapeTrajectory":
        names, sizes = settings["objects"], tensors["sizes"].tolist()
        options = [settings[x] for x in ("distance", "distance_width", "noise_dimension")]
        each = zip(*options, strict=True) if len(names) > 1 else [options]
        parts = (
            Part(
                names[k], sizes[k], tensors.get(f"cells_{k + 1}"), Distance(kind, width), dimension
            )
            for k, (kind, width, dimension) in enumerate(each)
        )
        return cls(
            Deformation.of(tensors),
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

    @property
    def further_parameters(self) -> int:
        """How many were estimated beyond those of the paper's model."""
        return 0

    @property
    def hidden_onset(self) -> float:
        """The share of an onset's variance that a subject's own anatomy hides."""
        return 0.0

    def templates(self) -> list[Shape]:
        """Of each object."""
        return [Shape(x.points, x.cells) for x in split(self.parts, self.deformation.template)]

    def fields(self) -> Tensor:
        """``(1 + sources, m, d)``: how the stage and each source move the template."""
        template, centres, momenta, modulation = self.deformation
        gram = GaussianKernel(self.deformation_width).matrix(template, centres)
        return gram @ torch.cat([momenta[None], modulation])

    def expected_shifts(self, middles: Any) -> Any:
        """What the mean time of a subject's visits adds to their time shift."""
        return 0 * middles

    def observe(self, rows: pd.DataFrame, times: np.ndarray) -> Objects:
        return self.shapes(*self.stages_and_sources(rows, times))

    def shapes(self, stages: Tensor, sources: Tensor | None = None) -> Objects:
        """The shapes at ``stages (n,)``, which are times since the reference on the average curve.

        ``sources (n, sources)`` shift them in space.
        """
        return self.objects(self.points(stages, sources).numpy())

    def points(
        self, stages: Tensor, sources: Tensor | None = None, vertices: np.ndarray | None = None
    ) -> Tensor:
        """``(n, m, d)``: those of :meth:`shapes`, or of some of their vertices."""
        points = self._points(stages, sources, vertices)
        if not points.isfinite().all():
            raise InputError(
                f"The trajectory cannot be followed that far from {self.reference_time:g}, its "
                "reference time, or from the average shape. Ask for finite times and effects, "
                "nearer those observed."
            )
        return points

    def possible(self, factors: Tensor) -> np.ndarray:
        """Whether a visit at each row of a stage and sources has a shape with no new fold."""
        points = self._points(factors[:, 0], factors[:, 1:]).numpy()
        sound = np.isfinite(points).all((1, 2))
        sound[sound] = self.folded(points[sound]) <= self._template_folds
        return sound

    def _points(
        self, stages: Tensor, sources: Tensor | None = None, vertices: np.ndarray | None = None
    ) -> Tensor:
        kernel, local, origin = self._local()
        if vertices is not None:
            local = local._replace(template=local.template[vertices])
        geodesic = Deformation(*(x.to(self.device) for x in local)).geodesic(kernel)
        if sources is None:
            sources = stages.new_zeros(len(stages), len(local.modulation))

        def batch(stages: Tensor, sources: Tensor) -> Tensor:
            if not sources.any():
                return geodesic.at(stages).points.float().cpu()
            stages, sources = stages.to(self.device), sources.to(self.device)
            return refined(
                lambda rows, steps: geodesic.exp_parallel(stages[rows], sources[rows], steps),
                len(stages),
                self.steps,
                _TOLERANCE * self.deformation_width,
            ).cpu()

        batches = stages.split(_SHAPES_PER_BATCH), sources.split(_SHAPES_PER_BATCH)
        return torch.cat(list(map(batch, *batches))).double() + origin

    def objects(self, points: np.ndarray) -> Objects:
        """As shapes to hand out, so with a warning of any that have folded."""
        self.warn_of_folds(points)
        return self.meshes(points)

    def warn_of_folds(self, points: np.ndarray, visits: Cohort | None = None) -> None:
        """By name, if the shapes are those fitted to these ``visits``."""
        if folded := np.flatnonzero(self.folded(points) > self._template_folds).tolist():
            which = f"{len(folded)} of these {counted(len(points), 'shape')} folded"
            if visits:
                which = f"The fitted shapes folded at {counted(len(folded), 'visit')}: "
                which += some(map(visits.describe, folded), 30)
            warn(
                f"{which}. Such shapes lie further from the average, or from the visits, than the "
                "mesh can follow; do not trust their volumes."
            )

    def meshes(self, points: np.ndarray) -> Objects:
        meshes = split(self.parts, torch.from_numpy(points))
        return {
            part.name: tuple(Shape(one, part.cells) for one in mesh.points)
            for part, mesh in zip(self.parts, meshes, strict=True)
        }

    def folded(self, points: np.ndarray) -> np.ndarray:
        """For each of ``points (n, m, d)``: its folds, and its objects that are inside out."""
        counts, templates = np.zeros(len(points), int), split(self.parts, self.deformation.template)
        for first in range(0, len(points), _SHAPES_PER_BATCH):
            rows = slice(first, first + _SHAPES_PER_BATCH)
            meshes = split(self.parts, torch.from_numpy(points[rows]))
            for mesh, template in zip(meshes, templates, strict=True):
                if mesh.cells is not None:
                    counts[rows] += count_folds(mesh.points.numpy(), mesh.cells.numpy())
                if template.encloses():
                    counts[rows] += (mesh.volume() * template.volume() < 0).numpy()
        return counts

    @cached_property
    def _template_folds(self) -> int:
        return self.folds(self.reference_time)

    def average(self, ages: ArrayLike) -> Objects:
        return self.shapes(self.stages_on_average(ages))

    def frames(self, ages: ArrayLike, points: np.ndarray | None = None) -> GeodesicState:
        """The average geodesic. It carries the template, or other points of the reference time."""
        kernel, local, origin = self._local()
        if points is not None:
            local = local._replace(template=torch.from_numpy(points) - origin)
        frame = local.geodesic(kernel).at(self.stages_on_average(ages))
        centres = frame.control_points + origin
        return frame._replace(control_points=centres, points=frame.points + origin)

    def speeds(self, ages: ArrayLike) -> list[np.ndarray]:
        """For each object ``(ages, points)``: how fast each point of the average shape moves."""
        return [np.linalg.norm(x, axis=-1) for x in self.velocities(ages)]

    def velocities(self, ages: ArrayLike) -> list[np.ndarray]:
        """Likewise, ``(ages, points, d)``."""
        frame = self.frames(ages)
        dense = GaussianKernel(self.deformation_width, "torch")  # not worth compiling a loop for
        velocities = dense.convolve(frame.points, frame.control_points, frame.momenta)
        return [mesh.points.numpy() for mesh in split(self.parts, velocities)]

    def folds(self, ages: ArrayLike) -> int:
        """The most pairs of neighbouring cells that face opposite ways at any of the ages."""
        return int(self.folded(self.frames(ages).points.numpy()).max())

    def _local(self) -> tuple[GaussianKernel, Deformation, Tensor]:
        """Centred, as float32 needs."""
        template, centres, momenta, modulation = self.deformation
        origin = template.mean(0)
        local = Deformation(template - origin, centres - origin, momenta, modulation)
        return GaussianKernel(self.deformation_width), local, origin
