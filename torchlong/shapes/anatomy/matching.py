"""Gaps from a model's shape to an observed one, and the smooth deformation that closes them."""

from collections.abc import Callable

import numpy as np

from torchlong.data.rigid import spread_over
from torchlong.data.shape import Shape
from torchlong.geometry.cells import rim_of
from torchlong.geometry.mesh import OPENING
from torchlong.shapes.anatomy.topology import Topology, lengths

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
            self.spots, self._units, found = spread_over(shape)
            leak = np.linalg.norm(np.ones(len(found.sizes)) @ found.vectors)
            if topology.closed and leak < OPENING * found.sizes.sum():
                self._volume = found.volume
                self._units *= np.sign(self._volume or 1)
        self._nearest = _search(self.spots)
        ends = topology.rim[:0]
        if len(topology.rim) and shape.cells is not None:
            ends = rim_of(shape.cells.numpy())
        self._rim = points[ends] if len(ends) else self.spots
        self._nearest_end = _search(self._rim) if len(ends) else self._nearest

    def gaps(self, points: np.ndarray) -> np.ndarray:
        """``(r,)``: the components of the way from these points to the observed shape."""
        topology = self._topology
        if topology.has_normals:
            gaps = self._heights(points)
        else:
            vectors = self._vectors(points)[topology.vertex]
            gaps = (vectors * topology.directions(points)).sum(1)
        if count := len(topology.rim):
            beyond = (self._to_rim(points) * topology.directions(points)[-count:]).sum(1)
            gaps = np.append(gaps[: len(topology.vertex) - count], beyond)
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
        return self._ways(points, points[:0], np.arange(len(points)), self._nearest(points))

    def _ways(self, points: np.ndarray, outward: np.ndarray, *pairs: np.ndarray) -> np.ndarray:
        from torchlong.kernels.nearest import plain
        from torchlong.kernels.surveys import pulls

        units = points[:0] if self._units is None else self._units
        given = map(plain, (points, outward, self.spots, units))
        return pulls(*given, *pairs, self._topology.has_normals and self._units is not None)

    def _heights(self, points: np.ndarray) -> np.ndarray:
        """Signed distances at the cells' centres, averaged about each vertex."""
        from torchlong.kernels.nearest import plain
        from torchlong.kernels.surveys import heights

        topology, own = self._topology, self._topology.survey(points)
        assert topology.cells is not None and self._units is not None
        given = plain(topology.cells, np.int64), own, self.spots, self._units
        # An open shape may face either way.
        gaps = heights(*given, self._nearest(own.centres), self._volume is None)
        if self._volume is not None:  # the mean gap is known exactly, also where parts are missed
            gradient = lengths(own.vertex_vectors)
            gradient *= topology.sense * np.sign(own.volume) / topology.order
            gaps += (abs(self._volume) - abs(own.volume) - gradient @ gaps) / gradient.sum()
        return gaps

    def _to_rim(self, points: np.ndarray) -> np.ndarray:
        ends = points[self._topology.rim]
        return self._rim[self._nearest_end(ends)] - ends

    def _pulls(self, points: np.ndarray) -> np.ndarray:
        topology = self._topology
        spots = np.arange(0, len(self.spots), 1 if self._units is None else _BACKWARD)
        nearest = _search(points)(self.spots.take(spots, 0))
        vertex = np.append(np.arange(len(points)), nearest)
        spots = np.append(self._nearest(points), spots)
        # The nearest point of a thin part may lie on its far side.
        outward = points[:0] if self._volume is None else topology.normals(points)
        totals = self._ways(points, outward, vertex, spots)
        if len(topology.rim):
            totals[topology.rim] = self._to_rim(points)
        return totals


def _search(points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    from torchlong.kernels.nearest import Nearest  # numba is slow to import

    return Nearest(points)
