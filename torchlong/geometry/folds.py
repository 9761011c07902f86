"""Whether a surface or a curve has folded back on itself."""

from functools import lru_cache

import numpy as np

_FOLDED = -0.9  # the cosine between two neighbouring cells


def count_folds(points: np.ndarray, cells: np.ndarray | None) -> np.ndarray:
    """For ``points (..., m, d)``, the pairs of neighbouring cells that face opposite ways."""
    if cells is None:
        return np.zeros(points.shape[:-2], int)
    return _folded(points, cells).sum(-1)


def creased(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The vertices of those cells, for one shape."""
    folded = _folded(points, cells)
    return np.unique([cells[side[folded]] for side in _neighbours_in(cells)])


def _folded(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    first, second = _neighbours_in(cells)
    vectors = points[..., cells[:, 1], :] - points[..., cells[:, 0], :]
    if cells.shape[1] == 3:
        vectors = np.cross(vectors, points[..., cells[:, 2], :] - points[..., cells[:, 0], :])
    vectors = vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)
    return (vectors[..., first, :] * vectors[..., second, :]).sum(-1) < _FOLDED


def _neighbours_in(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _neighbours(cells.astype(np.int64).tobytes(), cells.shape[1])


@lru_cache(maxsize=8)
def _neighbours(content: bytes, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of cells that share all their corners but one."""
    cells = np.frombuffer(content, np.int64).reshape(-1, order)
    sides = np.sort(np.concatenate([np.roll(cells, k, 1)[:, 1:] for k in range(order)]))
    side = np.unique(sides, axis=0, return_inverse=True)[1].ravel()
    place = np.argsort(side, kind="stable")
    shared, cell = np.diff(side[place]) == 0, place % len(cells)
    return cell[1:][shared], cell[:-1][shared]
