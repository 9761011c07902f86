"""Batches of visits as points spread evenly over their objects, for rigid registration."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.data.shape import Shape
from torchlong.geometry.devices import CPU
from torchlong.geometry.indexing import rows_of
from torchlong.geometry.motions import carried, identities, motions_of
from torchlong.geometry.samples import SAMPLES, samples_of
from torchlong.kernels.nearest import Nearest

_ALONG = 0.01  # the weight of a gap along the shape, beside one across it


@dataclass(frozen=True, eq=False)
class Spread:
    """One object's ``points (visits, n, d)``, which mean nothing unless it is ``present``.

    A gap ``g`` from a point weighs ``across (g·u)² + anyway g·g``, for that point's unit vector.
    """

    points: Tensor
    units: Tensor
    present: Tensor
    paired: bool
    across: float
    anyway: float

    @classmethod
    def of(cls, shapes: Sequence[Shape], paired: bool, device: torch.device) -> "Spread":
        first = next(filter(None, shapes))
        present, shapes = (
            torch.from_numpy(np.array([*map(bool, shapes)])),
            [x or first for x in shapes],
        )
        if paired or first.cells is None:
            count = min(len(first.points), SAMPLES) if paired else SAMPLES
            points = torch.stack([x.points[evenly(len(x.points), count)] for x in shapes])
            units, weights = torch.zeros_like(points), (0.0, 1.0)
        else:
            points, units, _ = samples_of(shapes)
            weights = (1.0, _ALONG) if first.order == points.shape[-1] else (-1.0, 1 + _ALONG)
        return cls(points.to(device), units.to(device), present.to(device), paired, *weights)

    def thinned(self, count: int) -> "Spread":
        kept = evenly(total := self.points.shape[1], min(total, count))
        return replace(self, points=self.points[:, kept], units=self.units[:, kept])

    def nearest(self, asked: Tensor, visits: Tensor) -> tuple[Tensor, Tensor]:
        """Its points and their units. Landmarks are their own partners, and are all asked for."""
        if self.paired:
            return self.points[visits], self.units[visits]
        found = self._search(asked, visits)
        return rows_of(self.points, visits, found), rows_of(self.units, visits, found)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The points' means and their covariances."""
        arms = self.points - (means := self.points.mean(1))[:, None]
        return means, arms.mT @ arms / arms.shape[1]

    @cached_property
    def _search(self) -> Nearest:
        return Nearest(self.points)


class Extent(NamedTuple):
    """The deviations along the principal axes, smallest first, and those axes as rotations."""

    centres: Tensor
    lengths: Tensor
    axes: Tensor

    @property
    def radii(self) -> Tensor:
        return self.lengths.norm(dim=-1)

    def resized(self, radii: Tensor) -> Tensor:
        """The scalings that give those radii."""
        linear = (radii / self.radii)[:, None, None] * identities(self.axes)
        return motions_of(linear, self.centres, self.centres)


@dataclass(frozen=True, eq=False)
class Clouds:
    """``objects`` are by their index in the cohort, and leave out any that no visit has."""

    objects: dict[int, Spread]

    @classmethod
    def of(
        cls,
        visits: Sequence[Sequence[Shape]],
        landmarks: Sequence[bool],
        device: torch.device = CPU,
    ) -> "Clouds":
        each = enumerate(zip(zip(*visits, strict=True), landmarks, strict=True))
        return cls({k: Spread.of(x, paired, device) for k, (x, paired) in each if any(x)})

    def __len__(self) -> int:
        return len(self.like)

    @property
    def like(self) -> Tensor:
        """The first object's points."""
        return next(iter(self.objects.values())).points

    def take(self, visits: Tensor | slice | list[int]) -> "Clouds":
        return self._changed(
            {"points": x.points[visits], "units": x.units[visits], "present": x.present[visits]}
            for x in self.objects.values()
        )

    def to(self, device: torch.device) -> "Clouds":
        return self._changed(
            {name: getattr(x, name).to(device) for name in ("points", "units", "present")}
            for x in self.objects.values()
        )

    def moved(self, motions: Tensor) -> "Clouds":
        """By similarities, and perhaps reflections."""
        turns = motions[:, :-1, :-1] / motions[:, :1, :-1].norm(dim=-1, keepdim=True)
        return self._changed(
            {"points": carried(motions, x.points), "units": x.units @ turns.mT}
            for x in self.objects.values()
        )

    def thinned(self, count: int) -> "Clouds":
        """With every landmark, and about so many other points."""
        if (name := f"thinned to {count}") not in vars(self):
            each = count // max(1, sum(not x.paired for x in self.objects.values()))
            objects = {k: x if x.paired else x.thinned(each) for k, x in self.objects.items()}
            vars(self)[name] = Clouds(objects)
        return vars(self)[name]

    def extent(self, visits: Tensor, counted: dict[int, Tensor] | None = None) -> Extent:
        """Of the objects that are ``counted`` at each of those visits; by default, all it has."""
        counted = counted or {k: x.present[visits] for k, x in self.objects.items()}
        own = [self.objects[k] for k in counted]
        sizes = self.like.new_tensor([x.points.shape[1] for x in own])[:, None]
        shares = sizes * torch.stack([*counted.values()])
        shares = (shares / shares.sum(0))[..., None]
        means, covariances = (torch.stack([x.moments[k][visits] for x in own]) for k in (0, 1))
        arms = means - (centres := (shares * means).sum(0))
        whole = (shares[..., None] * (covariances + arms[..., None] * arms[..., None, :])).sum(0)
        variances, axes = torch.linalg.eigh(whole)
        axes[..., 0] *= torch.linalg.det(axes).sign()[:, None]
        return Extent(centres, variances.clamp(min=0).sqrt(), axes)

    def _changed(self, changes: Iterator[dict]) -> "Clouds":
        pairs = zip(self.objects.items(), changes, strict=True)
        return Clouds({k: replace(x, **change) for (k, x), change in pairs})


def evenly(total: int, count: int) -> np.ndarray:
    """So many indices below the total. If they are more, each is repeated about as often."""
    return ((np.arange(count) + 0.5) * total / count).astype(int)
