"""The shapes that a deformation gives at any factors: a progress for each velocity, and sources."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.geometry.cells import count_folds
from torchlong.geometry.deformation import Deformation
from torchlong.geometry.geodesic import PiecewiseGeodesic
from torchlong.geometry.objects import Part, split
from torchlong.geometry.shooting import refined
from torchlong.kernels import GaussianKernel
from torchlong.messages import counted, some, warn

Objects = dict[str, tuple[Shape, ...]]
"""By the name of an object, its shape at each of some times."""

_SHAPES_PER_BATCH = 256
_TOLERANCE = 0.005  # of a point along a space shift, in deformation widths


@dataclass(frozen=True, eq=False)
class ShapeSpace:
    """In the user's units. The deformation has a velocity for each of the ``pieces`` of each class.

    Factors that no subject could have, such as a mean over classes, give the nearest shape that
    one could have, plus the rest to first order.

    Attributes
    ----------
    steps
        The fewest of Runge-Kutta along a space shift. A shape gets more if its error asks.
    device
        Where :meth:`points` does its work. Its tensors, given and returned, stay on the CPU.
    """

    deformation: Deformation
    parts: tuple[Part, ...]
    deformation_width: float
    steps: int
    pieces: int = field(default=1, kw_only=True)
    device: torch.device = field(default=torch.device("cpu"), kw_only=True)

    @property
    def sources(self) -> int:
        return len(self.deformation.modulation)

    def templates(self) -> list[Shape]:
        """Of each object."""
        return [Shape(x.points, x.cells) for x in split(self.parts, self.deformation.template)]

    def fields(self) -> Tensor:
        """``(factors, m, d)``: how each moves the template."""
        (template, centres, _, _), kernel = self.deformation, GaussianKernel(self.deformation_width)
        return kernel.matrix(template, centres) @ self.deformation.directions(kernel)

    def shapes(self, factors: Tensor) -> Objects:
        return self.objects(self.points(factors).numpy())

    def points(self, factors: Tensor, vertices: np.ndarray | None = None) -> Tensor:
        """``(n, m, d)``: those of the shapes at ``factors (n, f)``, or of some vertices."""
        points = self._points(factors, vertices)
        if not points.isfinite().all():
            raise InputError(
                "The trajectory cannot be followed that far from the average shape. Ask for finite "
                "times and effects, nearer those observed."
            )
        return points

    def possible(self, factors: Tensor) -> np.ndarray:
        """Whether a visit at each row of factors has a shape with no new fold."""
        points = self._points(factors).numpy()
        sound = np.isfinite(points).all((1, 2))
        sound[sound] = self.folded(points[sound]) <= self._template_folds
        return sound

    def followed(self, progress: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of ``(n, velocities)``: the class with most, a valid progress along it, and the rest."""
        by_class = progress.unflatten(1, (-1, self.pieces))
        labels = by_class.abs().sum(2).argmax(1)
        own = by_class.take_along_dim(labels[:, None, None], 1)[:, 0]
        if self.pieces > 1:
            places = torch.arange(self.pieces, device=own.device)
            last = ((own > 0) * places).amax(1, keepdim=True)
            own = torch.where(places == last, own, ((places < last) & (places > 0)).to(own))
        taken = torch.zeros_like(by_class).scatter(
            1, labels[:, None, None].expand_as(own[:, None]), own[:, None]
        )
        return labels, own, progress - taken.flatten(1)

    def of_class(self, label: int) -> Deformation:
        """About the template's centre, as float32 needs."""
        own = self.deformation.velocities[label * self.pieces :][: self.pieces]
        return self.deformation._replace(momenta=own).rescaled(self.origin, 1.0, 0.0)

    @cached_property
    def origin(self) -> Tensor:
        return self.deformation.template.mean(0)

    def _points(self, factors: Tensor, vertices: np.ndarray | None = None) -> Tensor:
        progress, sources = factors.tensor_split([factors.shape[1] - self.sources], 1)
        labels, own, rest = self.followed(progress)
        chosen = slice(None) if vertices is None else vertices
        points = self.origin.expand(len(factors), *self.deformation.template[chosen].shape).clone()
        if progress.shape[1] > 1:
            points += torch.tensordot(rest, self.fields()[: rest.shape[1], chosen], 1)
        for label in labels.unique().tolist():
            local = self.of_class(label)
            local = local._replace(template=local.template[chosen])
            placed = Deformation(*(x.to(self.device) for x in local))
            geodesic = placed.geodesic(GaussianKernel(self.deformation_width))
            for rows in (labels == label).nonzero()[:, 0].split(_SHAPES_PER_BATCH):
                points[rows] += self._shot(geodesic, own[rows], sources[rows]).cpu()
        return points

    def _shot(self, geodesic: PiecewiseGeodesic, progress: Tensor, sources: Tensor) -> Tensor:
        progress, shifts = progress.to(self.device), sources.to(self.device)
        if not sources.any():
            return geodesic.at(progress).points
        return refined(
            lambda rows, steps: geodesic.exp_parallel(progress[rows], shifts[rows], steps),
            len(progress),
            self.steps,
            _TOLERANCE * self.deformation_width,
        )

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
        return int(self.folded(self.deformation.template[None].numpy())[0])
