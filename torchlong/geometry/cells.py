"""Measures of the cells of a surface or a curve, in numpy, for work on one shape at a time."""

from functools import lru_cache

import numpy as np


def cell_centres(points: np.ndarray, cells: np.ndarray | None) -> np.ndarray:
    assert cells is not None
    return np.add.reduce([points.take(corner, -2) for corner in cells.T]) / cells.shape[1]


def cell_vectors(points: np.ndarray, cells: np.ndarray | None) -> np.ndarray:
    """Normals as long as the cells are large; tangents, of a curve in space."""
    assert cells is not None
    if cells.shape[1] == 2:
        tangents = points.take(cells[:, 1], -2) - points.take(cells[:, 0], -2)
        return tangents[..., ::-1] * [1, -1] if points.shape[-1] == 2 else tangents
    rows = np.moveaxis(points, -1, 0).copy()  # numpy is slow along an axis of three
    corner, *others = (rows.take(corner, -1) for corner in cells.T)
    (a, b, c), (x, y, z) = (other - corner for other in others)
    return np.stack([b * z - c * y, c * x - a * z, a * y - b * x], -1) / 2


def rim_of(cells: np.ndarray | None) -> np.ndarray:
    """The vertices at which a surface or a curve ends."""
    if cells is None:
        return np.zeros(0, int)
    sides, counts = np.unique(_sides(cells), axis=0, return_counts=True)
    return np.unique(sides[counts == 1])


def is_watertight(cells: np.ndarray) -> bool:
    """Whether every edge of a surface, or every vertex of a curve, belongs to exactly two cells."""
    return bool((np.unique(_sides(cells), axis=0, return_counts=True)[1] == 2).all())


def _sides(cells: np.ndarray) -> np.ndarray:
    """All the cells with one corner left out, for each corner in turn. Each row is sorted."""
    return np.sort(np.concatenate([np.roll(cells, k, 1)[:, 1:] for k in range(cells.shape[1])]))


def neighbours_in(cells: np.ndarray) -> np.ndarray:
    """``(2, pairs)``: the cells that share all their corners but one."""
    return _neighbours(cells.astype(np.int64).tobytes(), cells.shape[1])


@lru_cache(maxsize=8)
def _neighbours(content: bytes, order: int) -> np.ndarray:
    cells = np.frombuffer(content, np.int64).reshape(-1, order)
    side = np.unique(_sides(cells), axis=0, return_inverse=True)[1].ravel()
    place = np.argsort(side, kind="stable")
    shared, cell = np.diff(side[place]) == 0, place % len(cells)
    return np.stack([cell[1:][shared], cell[:-1][shared]])
