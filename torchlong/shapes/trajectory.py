"""A shape model with values: what a fit estimates, and what a simulation starts from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlong.geometry.deformation import Deformation
from torchlong.geometry.distances import Distance
from torchlong.geometry.geodesic import GeodesicState
from torchlong.geometry.objects import Part, split
from torchlong.geometry.shooting import flow
from torchlong.inference.trajectory import Trajectory
from torchlong.kernels import GaussianKernel
from torchlong.model.model import CLOCK
from torchlong.model.parameters import tensor
from torchlong.sampler.protocol import Values
from torchlong.shapes.factors import Factors
from torchlong.shapes.space import Objects, ShapeSpace

_INSTANT = 1e-4  # in standard deviations of the times


@dataclass(frozen=True, eq=False)
class ShapeTrajectory(ShapeSpace):
    """``rows`` has the columns of a fit's ``individuals``.

    Attributes
    ----------
    timing
        Gives the factors.
    shifts
        ``(terms, m, d)``: how the visit covariates move the points, if that is alike for everyone.
    """

    timing: Trajectory
    shifts: Tensor | None = None

    def tensors(self) -> Values:
        cells = {f"cells_{k + 1}": p.cells for k, p in enumerate(self.parts) if p.cells is not None}
        sizes = torch.from_numpy(np.array([part.size for part in self.parts], dtype=np.int64))
        shifts = {} if self.shifts is None else {"point_shifts": self.shifts}
        return self.deformation._asdict() | cells | shifts | {"sizes": sizes}

    @property
    def curve(self) -> Factors:
        curve = self.timing.model.curve
        assert isinstance(curve, Factors)
        return curve

    @property
    def reference_time(self) -> float:
        """Of pieces, the first rupture; of classes, their mean by shares. An atlas's is 0."""
        times = np.ravel(self.timing.values[CLOCK].get("reference_time", 0.0))
        return float(times @ self.timing.shares)

    @property
    def further_parameters(self) -> int:
        """How many were estimated beyond those of the deformation and of the factors' model."""
        return 0

    @cached_property
    def factor_steps(self) -> Tensor:
        """``(f,)``: changes that move no point by over 3% of the finest width, for differences."""
        finest = min(part.distance.width or self.deformation_width for part in self.parts)
        most = tensor([self.curve.unit.item() / 2] * self.curve.velocities + [1.0] * self.sources)
        return (0.03 * finest / self.fields().norm(dim=-1).amax(1)).minimum(most)

    def factors(self, rows: pd.DataFrame, times: np.ndarray) -> Tensor:
        return tensor(self.timing.observe(rows, times))

    def shifted(self, factors: Tensor, design: Tensor | None) -> Tensor:
        """With what visit covariates of those terms add to them."""
        model, values = self.timing.model, self.timing.values
        return factors if design is None else model.shifted(values, [factors], design)[0]

    def moves(self, design: Tensor | None) -> Tensor | float:
        """``(n, m, d)``: what they add to the points besides."""
        if design is None or self.shifts is None:
            return 0.0
        return torch.tensordot(design, self.shifts, 1)

    def observe(
        self, rows: pd.DataFrame, times: np.ndarray, design: Tensor | None = None
    ) -> Objects:
        points = self.points(self.shifted(self.factors(rows, times), design))
        return self.objects((points + self.moves(design)).numpy())

    def on_average(self, ages: ArrayLike) -> Tensor:
        """The factors of a subject whose effects are all zero; of classes, their mean by shares."""
        return tensor(self.timing.average(np.array(ages, float, ndmin=1)))

    def average(self, ages: ArrayLike) -> Objects:
        return self.shapes(self.on_average(ages))

    def frames(self, ages: ArrayLike, points: np.ndarray | None = None) -> GeodesicState:
        """The average geodesic, of the largest class.

        It carries the template, or other points that lie so at the reference time.
        """
        label, times = int(self.timing.shares.argmax()), np.array(ages, float, ndmin=1)
        local, own = self.of_class(label), slice(label * self.pieces, (label + 1) * self.pieces)
        kernel, timing = GaussianKernel(self.deformation_width), self.timing.members[label]
        if points is not None:
            reached = tensor(timing.average(np.array([self.reference_time])))[:, own]
            centres, momenta = (x[0] for x in local.geodesic(kernel).at(reached)[:2])
            given = torch.from_numpy(points) - self.origin
            local = local._replace(template=flow(kernel, centres, -reached.sum() * momenta, given))
        progress, rates = (x[:, own] for x in with_rates(timing, self, times))
        frame = local.geodesic(kernel).at(progress)
        return frame._replace(
            control_points=frame.control_points + self.origin,
            momenta=frame.momenta * rates.sum(1)[:, None, None],
            points=frame.points + self.origin,
        )

    def speeds(self, ages: ArrayLike) -> list[np.ndarray]:
        """For each object ``(ages, points)``: how fast each point of the average shape moves."""
        return [np.linalg.norm(x, axis=-1) for x in self.velocities(ages)]

    def velocities(self, ages: ArrayLike) -> list[np.ndarray]:
        """Likewise, ``(ages, points, d)``."""
        factors, rates = with_rates(self.timing, self, np.array(ages, float, ndmin=1))
        step = 0.1 / ((rates / self.factor_steps).abs().amax(1, keepdim=True) + 1e-100)
        later, earlier = self.points(
            torch.cat([factors + step * rates, factors - step * rates])
        ).chunk(2)
        return [
            x.points.numpy() for x in split(self.parts, (later - earlier) / (2 * step[..., None]))
        ]

    def folds(self, ages: ArrayLike) -> int:
        """The most pairs of neighbouring cells that face opposite ways at any of the ages."""
        return int(self.folded(self._points(self.on_average(ages)).numpy()).max())


def with_rates(
    timing: Trajectory, shapes: ShapeTrajectory, ages: np.ndarray
) -> tuple[Tensor, Tensor]:
    """The average factors of a timing of those shapes at some ages, and how fast they change."""
    of_clock = shapes.timing.model.clock.parameters
    instant = _INSTANT * (of_clock[-1].scales[0].item() if of_clock else 1.0)
    now, later = tensor(timing.average(np.append(ages, ages + instant))).chunk(2)
    return now, (later - now) / instant


def stored_space(tensors: Values, settings: dict[str, Any]) -> dict[str, Any]:
    """The fields of the :class:`ShapeSpace` that a run holds."""
    names, sizes = settings["objects"], tensors["sizes"].tolist()
    options = [settings[x] for x in ("distance", "distance_width", "noise_dimension")]
    each = zip(*options, strict=True) if len(names) > 1 else [options]
    parts = (
        Part(names[k], sizes[k], tensors.get(f"cells_{k + 1}"), Distance(kind, width), dimension)
        for k, (kind, width, dimension) in enumerate(each)
    )
    return {
        "deformation": Deformation.of(tensors),
        "parts": tuple(parts),
        "deformation_width": settings["deformation_width"],
        "steps": settings["shooting_steps"],
        "pieces": settings.get("pieces", 1),
    }
