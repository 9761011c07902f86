"""The level set of a field on a grid, by marching squares and cubes (Lorensen and Cline, 1987).

VTK has this too, but a fit from arrays must work on a machine without it.
"""

import itertools
from collections.abc import Sequence
from functools import cache

import numpy as np

Corner = tuple[int, ...]
Edge = tuple[Corner, Corner]  # the lower corner first

_SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))  # anticlockwise


def contour(field: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The boundary of the region where a field of two or three dimensions exceeds the level.

    Returns points ``(n, d)`` in the grid's coordinates, and cells ``(m, d)`` that face outward.
    The boundary is closed and manifold, unless the region reaches the edge of the grid.
    """
    dimension, inside = field.ndim, field > level
    cases = np.zeros([size - 1 for size in field.shape], int)
    for bit, corner in enumerate(_corners(dimension)):
        cases += (
            inside[tuple(slice(k, k + n) for k, n in zip(corner, cases.shape, strict=True))] << bit
        )
    table, counts = _table(dimension)
    boxes = np.argwhere(counts[cases])
    cases = cases[tuple(boxes.T)]
    box, slot = np.nonzero(np.arange(table.shape[1]) < counts[cases, None])
    ends = boxes[box, None, None] + table[cases[box], slot]  # (cells, d, 2, d)
    ends = np.ravel_multi_index(tuple(np.moveaxis(ends, -1, 0)), field.shape)
    edges, cells = np.unique(ends @ [field.size, 1], return_inverse=True)
    low, high = (np.unravel_index(x, field.shape) for x in np.divmod(edges, field.size))
    share = (level - field[low]) / (field[high] - field[low])
    return (low + share * np.subtract(high, low)).T, cells.reshape(-1, dimension)


def _corners(dimension: int) -> list[Corner]:
    return [*itertools.product((0, 1), repeat=dimension)]


@cache
def _table(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """For each set of corners that lie inside: the edges of a box that each cell's points are on.

    The table is padded to ``(cases, cells, d, 2, d)``, and comes with each case's number of cells.
    """
    corners, cases = _corners(dimension), list[Sequence[Sequence[Edge]]]()
    for case in range(2 ** len(corners)):
        inside = {corner for bit, corner in enumerate(corners) if case >> bit & 1}
        cases.append(_segments(_SQUARE, inside) if dimension == 2 else _triangles(inside))
    counts = np.array([*map(len, cases)])
    table = np.zeros((len(cases), counts.max(), dimension, 2, dimension), int)
    for row, cells in zip(table, cases, strict=True):
        row[: len(cells)] = np.reshape(cells, (-1, *row.shape[1:]))
    return table, counts


def _segments(ring: Sequence[Corner], inside: set[Corner]) -> list[tuple[Edge, Edge]]:
    """Cut off each run of inside corners of a square, keeping it on the left.

    Two opposite corners are always cut off one by one, so that neighbouring cubes agree.
    """
    sides = zip(ring, [*ring[1:], ring[0]], strict=True)
    crossed = [(a, b) for a, b in sides if (a in inside) != (b in inside)]
    edges = [(min(side), max(side)) for side in crossed]
    return [(edges[k], edges[k - 1]) for k, (first, _) in enumerate(crossed) if first in inside]


def _triangles(inside: set[Corner]) -> list[Sequence[Edge]]:
    """The segments on a cube's six faces join up into loops, and each loop is filled."""
    following: dict[Edge, Edge] = {}
    for axis, side in itertools.product(range(3), (0, 1)):
        ring = [tuple(np.roll((side, *corner), axis).tolist()) for corner in _SQUARE]
        following.update(_segments(ring[::-1] if side else ring, inside))
    triangles = []
    while following:
        loop = [next(iter(following))]
        while (edge := following.pop(loop[-1])) != loop[0]:
            loop.append(edge)
        triangles += _filled(loop)[1]
    return triangles


def _filled(loop: list[Edge]) -> tuple[float, list[Sequence[Edge]]]:
    """The triangulation of a loop whose diagonals are shortest, with their total length."""
    if len(loop) < 3:
        return 0.0, []
    options = []
    for k in range(1, len(loop) - 1):
        parts = loop[: k + 1], loop[k:]
        (before, first), (after, second) = map(_filled, parts)
        diagonals = sum(_diagonal(part[0], part[-1]) for part in parts if len(part) > 2)
        options.append(
            (before + after + diagonals, [*first, (loop[0], loop[k], loop[-1]), *second])
        )
    return min(options)


@cache
def _diagonal(first: Edge, second: Edge) -> float:
    """Its length between the edges' middles. One within a face might be the next cube's too."""
    if not np.ptp([*first, *second], axis=0).all():
        return np.inf
    return float(np.linalg.norm(np.mean(first, 0) - np.mean(second, 0)))
