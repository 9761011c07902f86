"""Gaps from a model's shape to an observed one, and the smooth deformation that closes them."""

from collections.abc import Callable

import numpy as np

from torchlong.data.rigid import spread_over
from torchlong.data.shape import Shape
from torchlong.geometry.cells import cell_centres, cell_vectors, enclosed, rim_of
from torchlong.geometry.mesh import OPENING
from torchlong.models.anatomy.topology import Topology

_STIFFNESS = (0.8, 0.45, 0.25, 0.14, 0.08)  # lengths over which the deformation bends, in radii
_PULLS = 3  # at each stiffness
_BACKWARD = 7  # one observed point in so many pulls at its nearest vertex


class Observed:
    """One object at one visit, ready to be searched."""

    def __init__(self, shape: Shape, topology: Topology) -> None:
        self._topology, points = topology, shape.points.numpy()
        self.spots, self._units = points, None
        self._volume: float | None = None
        if topology.paired:
            return
        if shape.cells is not None:
            vectors = cell_vectors(points, shape.cells.numpy())
            sizes = np.linalg.norm(vectors, axis=1)
            if topology.closed and np.linalg.norm(vectors.sum(0)) < OPENING * sizes.sum():
                self._volume = enclosed(points, shape.cells.numpy(), vectors)
            self.spots, cell = spread_over(shape, sizes)
            self._units = np.sign(self._volume or 1) * vectors[cell] / sizes[cell, None]
        self._nearest = _search(self.spots)
        ends = topology.rim[:0]
        if len(topology.rim) and shape.cells is not None:
            ends = rim_of(shape.cells.numpy())
        self._rim = points[ends] if len(ends) else self.spots
        self._nearest_end = _search(self._rim) if len(ends) else self._nearest

    def gaps(self, points: np.ndarray) -> np.ndarray:
        """``(r,)``: the components of the way from these points to the observed shape."""
        topology, directions = self._topology, self._topology.directions(points)
        if not topology.has_normals:
            gaps = (self._vectors(points)[topology.vertex] * directions).sum(1)
        else:
            gaps = np.append(self._heights(points), np.zeros(len(topology.rim)))
        if count := len(topology.rim):
            gaps[-count:] = (self._to_rim(points) * directions[-count:]).sum(1)
        if self._volume is not None:  # the mean gap is known exactly, also where parts are missed
            gradient = (topology.volume_gradient(points) * directions).sum(1)
            gaps += (abs(self._volume) - topology.volume(points) - gradient @ gaps) / gradient.sum()
        return gaps

    def register(self, points: np.ndarray) -> np.ndarray:
        """The points, carried onto the observed shape by an elastic deformation.

        It is stiff at first and then softer, and both shapes pull towards their nearest points.
        """
        topology = self._topology
        if topology.paired:
            return self.spots
        sizes = topology.sizes(points)
        centre = np.average(points, 0, sizes)
        radius = np.sqrt(np.average(np.square(points - centre).sum(1), 0, sizes))
        growth = np.sqrt(self.spots.var(0).sum()) / radius if radius else 1.0
        moved = start = self.spots.mean(0) + growth * (points - centre)
        for stiffness in _STIFFNESS:
            for _ in range(_PULLS):
                moved = start + topology.smoothed(moved - start + self._pulls(moved), stiffness)
        return topology.untangled(moved)

    def _vectors(self, points: np.ndarray) -> np.ndarray:
        if self._topology.paired:
            return self.spots - points
        return self._across(points, self._nearest(points))

    def _across(self, points: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """To the plane or the line through each nearest spot."""
        vectors = self.spots[nearest] - points
        if self._units is None:
            return vectors
        along = self._units[nearest] * (vectors * self._units[nearest]).sum(1, keepdims=True)
        return along if self._topology.has_normals else vectors - along

    def _heights(self, points: np.ndarray) -> np.ndarray:
        """Signed distances at the cells' centres, averaged about each vertex."""
        topology = self._topology
        assert self._units is not None
        centres = cell_centres(points, topology.cells)
        vectors = cell_vectors(points, topology.cells)
        nearest, sizes = self._nearest(centres), np.linalg.norm(vectors, axis=1)
        heights = ((self.spots[nearest] - centres) * self._units[nearest]).sum(1)
        if self._volume is None:  # an open shape may face either way
            heights *= np.sign((vectors * self._units[nearest]).sum(1))
        return topology.at_vertices(sizes * heights) / (topology.at_vertices(sizes) + 1e-300)

    def _to_rim(self, points: np.ndarray) -> np.ndarray:
        ends = points[self._topology.rim]
        return self._rim[self._nearest_end(ends)] - ends

    def _pulls(self, points: np.ndarray) -> np.ndarray:
        topology = self._topology
        spots = np.arange(0, len(self.spots), 1 if self._units is None else _BACKWARD)
        nearest = _search(points)(self.spots[spots])
        vertex = np.append(np.arange(len(points)), nearest)
        spots = np.append(self._nearest(points), spots)
        pulls, weights = self._across(points[vertex], spots), np.ones(len(vertex))
        if self._volume is not None and self._units is not None:
            # The nearest point of a thin part may lie on its far side.
            weights = 1.0 * ((topology.normals(points)[vertex] * self._units[spots]).sum(1) > 0)
        totals = np.column_stack([np.bincount(vertex, weights * x) for x in pulls.T])
        totals = totals / np.bincount(vertex, weights).clip(1)[:, None]
        if len(topology.rim):
            totals[topology.rim] = self._to_rim(points)
        return totals


def _search(points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    from torchlong.kernels.nearest import Nearest  # numba is slow to import

    return Nearest(points)
