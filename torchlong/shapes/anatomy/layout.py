"""A template's objects together: their points, and their components, one after another."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlong.geometry.indexing import gather_rows, sum_rows
from torchlong.geometry.objects import Part
from torchlong.geometry.surveys import dot
from torchlong.shapes.anatomy.topology import Topology


class Layout:
    """Its methods take ``points (..., m, d)`` and ``components (..., r)``, on any device.

    ``point_objects (m,)`` and ``objects (r,)`` say which object each of those belongs to.
    """

    def __init__(self, parts: Sequence[Part], template: Tensor) -> None:
        self.points = _spans([part.size for part in parts])
        self.each = [Topology(x, template[own]) for x, own in zip(parts, self.points, strict=True)]
        self.components = _spans([len(x.vertex) for x in self.each])
        self.vertex = np.concatenate([own.start + x.vertex for x, own, _ in self])
        self.count = len(template)
        self.point_objects = np.arange(len(parts)).repeat([part.size for part in parts])
        self.objects = self.point_objects[self.vertex]

    def __iter__(self) -> "zip[tuple[Topology, slice, slice]]":
        """Each object, with the places of its points and of its components."""
        return zip(self.each, self.points, self.components, strict=True)

    def directions(self, points: Tensor) -> Tensor:
        return _joined([x.directions(points[..., own, :]) for x, own, _ in self], -2)

    def across(self, points: Tensor, moves: Tensor) -> Tensor:
        """The components of some ``moves (..., m, d)`` of those points."""
        if len(self.vertex) > self.count:
            moves = gather_rows(moves, self._vertex(moves))
        return dot(self.directions(points), moves)

    def sizes(self, points: Tensor) -> Tensor:
        """``(..., r)``: those of the components' vertices, as shares of their object's."""
        sizes = [x.sizes(points[..., own, :]) for x, own, _ in self]
        shares = _joined([x / x.sum(-1, keepdim=True) for x in sizes], -1)
        return shares[..., self.vertex] if len(self.vertex) > self.count else shares

    def rigid(self, points: Tensor) -> Tensor:
        """``(..., motions, r)``: the components of each shift, and of each turn about the mean."""
        centres = points.mean(-2, keepdim=True)
        each = [x.similarities(points[..., own, :], centres) for x, own, _ in self]
        return _joined(each, -1)[..., 1:, :]

    def at_points(self, variances: Tensor) -> Tensor:
        """``(..., m)``: those of the components, as a mean over each vertex's directions."""
        counts = np.concatenate([np.full(x.count, x.dimensions) for x in self.each])
        return self._by_vertex(variances[..., None])[..., 0] / variances.new_tensor(counts)

    def areas(self, weights: np.ndarray) -> np.ndarray:
        """``(m,)``: the weight of each vertex, which is that of its first component."""
        return np.concatenate([weights[own][: x.count] for x, _, own in self])

    def volumes(self, points: Tensor) -> Tensor:
        """``(..., objects)``."""
        return torch.stack([x.volume(points[..., own, :]) for x, own, _ in self], -1)

    def displacement(self, points: Tensor, components: Tensor) -> Tensor:
        """``(..., m, d)``: the least that has these components."""
        return self._by_vertex(components[..., None] * self.directions(points))

    def outward(self, points: Tensor, components: Tensor) -> Tensor:
        """``(..., m)``: their displacement along each normal; NaN for an object that has none."""
        return dot(self._outward(points), self.displacement(points, components))

    def from_outward(self, points: Tensor, distances: Tensor) -> Tensor:
        """The inverse of :meth:`outward`. An object that has no normals does not move."""
        return self.across(points, (distances[..., None] * self._outward(points)).nan_to_num())

    def untangled(self, points: Tensor) -> Tensor:
        return _joined([x.untangled(points[:, own]) for x, own, _ in self], 1)

    def reweighted(self, components: Tensor, old: Tensor, new: Tensor) -> Tensor:
        """Shifted so that a closed object's mean under ``new`` sizes is what it was under ``old``.

        That mean, times the area, is the change of volume.
        """
        gains = (old - new) * components
        each = [
            components[..., own] + x.closed * gains[..., own].sum(-1, keepdim=True)
            for x, _, own in self
        ]
        return _joined(each, -1)

    def _outward(self, points: Tensor) -> Tensor:
        return _joined([x.outward(points[..., own, :]) for x, own, _ in self], -2)

    def _by_vertex(self, values: Tensor) -> Tensor:
        """From ``(..., r, k)``, the sums ``(..., m, k)``."""
        if len(self.vertex) == self.count:
            return values
        return sum_rows(values.movedim(-2, 0), self._vertex(values), self.count).movedim(0, -2)

    def _vertex(self, like: Tensor) -> Tensor:
        return torch.as_tensor(self.vertex, device=like.device)


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return torch.cat(parts, axis) if len(parts) > 1 else parts[0]


def _spans(sizes: list[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
