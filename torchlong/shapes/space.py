"""The shapes that a deformation gives at any factors: a progress for each velocity, and sources."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.geometry.deformation import Deformation
from torchlong.geometry.geodesic import PiecewiseGeodesic
from torchlong.geometry.mesh import SHAPES_PER_BATCH
from torchlong.geometry.objects import Part, split
from torchlong.geometry.shooting import refined
from torchlong.geometry.surveys import count_folds, survey
from torchlong.kernels import GaussianKernel
from torchlong.messages import counted, some, warn

Objects = dict[str, tuple[Shape, ...]]
"""By the name of an object, its shape at each of some times."""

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
        Where the work on many shapes is done. Tensors, given and returned, stay on the CPU.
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

    def batched(self, work: Callable[..., Tensor], *rows: Tensor) -> Tensor:
        """The work is given some rows of each at a time, on the device."""
        batches = zip(*(x.split(SHAPES_PER_BATCH) for x in rows), strict=True)
        return torch.cat([work(*(x.to(self.device) for x in own)).cpu() for own in batches])

    def points(self, factors: Tensor) -> Tensor:
        """``(n, m, d)``: those of the shapes at ``factors (n, f)``."""
        points = self._points(factors)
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

    def flows(self, vertices: np.ndarray | slice = slice(None)) -> Callable[[Tensor], Tensor]:
        """From factors to those vertices of their shapes, both on the device."""
        origin, fields = (x.to(self.device) for x in (self.origin, self.fields()[:, vertices]))

        @cache
        def geodesic(label: int) -> PiecewiseGeodesic:
            local = self.of_class(label)
            local = local._replace(template=local.template[vertices])
            placed = Deformation(*(x.to(self.device) for x in local))
            return placed.geodesic(GaussianKernel(self.deformation_width))

        def points(factors: Tensor) -> Tensor:
            progress, sources = factors.tensor_split([factors.shape[1] - self.sources], 1)
            labels, own, rest = self.followed(progress)
            found = origin + torch.tensordot(rest, fields[: rest.shape[1]], 1)
            for label in labels.unique().tolist():
                rows = (labels == label).nonzero()[:, 0]
                found[rows] += self._shot(geodesic(label), own[rows], sources[rows])
            return found

        return points

    def _points(self, factors: Tensor) -> Tensor:
        return self.batched(self.flows(), factors)

    def _shot(self, geodesic: PiecewiseGeodesic, progress: Tensor, sources: Tensor) -> Tensor:
        if not sources.any():
            return geodesic.at(progress).points
        return refined(
            lambda rows, steps: geodesic.exp_parallel(progress[rows], sources[rows], steps),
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
            part.name: tuple(Shape._trusted(one, part.cells) for one in mesh.points)
            for part, mesh in zip(self.parts, meshes, strict=True)
        }

    def folded(self, points: np.ndarray) -> np.ndarray:
        """For each of ``points (n, m, d)``: its folds, and its objects that are inside out."""
        templates = split(self.parts, self.deformation.template)
        senses = [x.volume().sign().item() if x.encloses() else 0.0 for x in templates]

        def count(some: Tensor) -> Tensor:
            counts = some.new_zeros(len(some), dtype=torch.long)
            for own, part, sense in zip(
                some.split([x.size for x in self.parts], 1), self.parts, senses, strict=True
            ):
                if part.cells is not None:
                    found = survey(own, part.cells)
                    counts += count_folds(found, part.cells) + (sense * found.volume < 0)
            return counts

        return self.batched(count, torch.from_numpy(points)).numpy()

    @cached_property
    def _template_folds(self) -> int:
        return int(self.folded(self.deformation.template[None].numpy())[0])
