"""Fields on the vertices of a surface or a curve, weighed by area and so blind to the meshing."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from torchlong.geometry.cells import cell_vectors

_STEPS = 3  # implicit ones of the heat equation; their kernel is close to a Gaussian
_WIDTH_PER_DEVIATION = np.sqrt(8 * np.log(2))


def vertex_sizes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """``(m,)``: the area, or the length, that each vertex stands for."""
    sizes = np.linalg.norm(cell_vectors(points, cells), axis=1) / cells.shape[1]
    return np.bincount(cells.ravel(), sizes.repeat(cells.shape[1]), len(points))


def connected_parts(cells: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """``(m,)``: a number for each stretch of neighbouring vertices that are of one kind."""
    first, second = cells.ravel(), np.roll(cells, 1, 1).ravel()
    alike = kinds[first] == kinds[second]
    links = sparse.coo_array((alike[alike], (first[alike], second[alike])), (len(kinds),) * 2)
    return connected_components(links, directed=False)[1]


class Smoother:
    """Diffusion along a shape, as by a Gaussian of that full width at half maximum.

    It keeps the field's integral, and never crosses the gap between two sides of a thin part.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray, width: float) -> None:
        sizes = vertex_sizes(points, cells)
        self._sizes, time = sizes + 1e-9 * sizes.mean(), (width / _WIDTH_PER_DEVIATION) ** 2 / 2
        matrix = sparse.diags_array(self._sizes) + time / _STEPS * _stiffness(points, cells)
        self._solver = splu(sparse.csc_array(matrix))

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        """Of ``(n, m)``."""
        for _ in range(_STEPS):
            fields = self._solver.solve((fields * self._sizes).T).T
        return fields


def _stiffness(points: np.ndarray, cells: np.ndarray) -> sparse.csr_array:
    """That of linear finite elements, less any negative weights, which would ring."""
    sizes = np.linalg.norm(cell_vectors(points, cells), axis=1)
    sizes = sizes.clip(1e-6 * sizes.mean())
    if cells.shape[1] == 2:
        first, second, weights = *cells.T, 1 / sizes
    else:
        facing, first, second = (np.roll(cells, k, 1).ravel() for k in range(3))
        products = ((points[first] - points[facing]) * (points[second] - points[facing])).sum(1)
        weights = products / (4 * sizes.repeat(3))  # half the cotangent of the facing angle
    links = sparse.csr_array((weights, (first, second)), (len(points),) * 2)
    links = (links + links.T).maximum(0)
    return sparse.diags_array(links.sum(1)) - links
