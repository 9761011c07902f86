"""Compiled passes over one shape's cells, or over its points and their nearest on another.

Points have two or three coordinates. In numpy, each of these would be dozens of small operations.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from torchlong.kernels.loops import INNER, Array
from torchlong.kernels.nearest import exact, plain

_inlined = njit(forceinline=True, **INNER)


class Survey(NamedTuple):
    """Of the cells, as :mod:`torchlong.geometry.cells` has them; and summed about each vertex.

    ``volume`` is as :meth:`Mesh.volume` gives it.
    """

    centres: np.ndarray
    vectors: np.ndarray
    sizes: np.ndarray
    vertex_vectors: np.ndarray
    vertex_sizes: np.ndarray
    volume: float


def survey(points: np.ndarray, cells: np.ndarray) -> Survey:
    found, d = _survey(plain(points), plain(cells, np.int64)), points.shape[1]
    return Survey._make(plain(x[:, :d]) if d < 3 and np.ndim(x) == 2 else x for x in found)


def spots_on(
    points: np.ndarray, cells: np.ndarray, found: Survey, mixtures: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points at even steps of size, which mix their cells' corners; and those cells' directions."""
    return _spots(plain(points), plain(cells, np.int64), found.vectors, found.sizes, mixtures)


@_inlined
def _dot(a: Array, i: int, b: Array, j: int) -> float:
    total = a[i, 0] * b[j, 0] + a[i, 1] * b[j, 1]
    return total + a[i, 2] * b[j, 2] if a.shape[1] > 2 else total


@exact
def _survey(points: Array, cells: Array) -> tuple[Array, Array, Array, Array, Array, float]:
    """With three columns, whatever the dimension, which spares the loops over those."""
    count, order = cells.shape
    centres, vectors, sizes = np.empty((count, 3)), np.empty((count, 3)), np.empty(count)
    at_vertices, vertex_sizes = np.zeros((len(points), 3)), np.zeros(len(points))
    origin, share = np.zeros((1, 3)), 1 / order
    volume = total = m0 = m1 = m2 = l0 = l1 = l2 = 0.0
    for c in range(count):
        a, b, e = np.uintp(cells[c, 0]), np.uintp(cells[c, 1]), np.uintp(cells[c, order - 1])
        (u0, u1, u2), (x, y, z) = _offset(points, b, points, a), _offset(points, a, origin, 0)
        v0, v1, v2 = _offset(points, e if order == 3 else a, points, a)
        x, y, z = x + (u0 + v0) * share, y + (u1 + v1) * share, z + (u2 + v2) * share
        if order == 3:
            u0, u1, u2 = (u1 * v2 - u2 * v1) / 2, (u2 * v0 - u0 * v2) / 2, (u0 * v1 - u1 * v0) / 2
        elif points.shape[1] == 2:
            u0, u1 = u1, -u0
        centres[c, 0], centres[c, 1], centres[c, 2] = x, y, z
        vectors[c, 0], vectors[c, 1], vectors[c, 2] = u0, u1, u2
        sizes[c] = size = np.sqrt(u0 * u0 + u1 * u1 + u2 * u2)
        volume, total = volume + x * u0 + y * u1 + z * u2, total + size
        m0, m1, m2 = m0 + size * x, m1 + size * y, m2 + size * z
        l0, l1, l2 = l0 + u0, l1 + u1, l2 + u2
        for corner in range(order):
            i = np.uintp(cells[c, corner])
            at_vertices[i, 0] += u0
            at_vertices[i, 1] += u1
            at_vertices[i, 2] += u2
            vertex_sizes[i] += size
    volume -= (m0 * l0 + m1 * l1 + m2 * l2) / total  # the cones are drawn from the shape's centre
    return centres, vectors, sizes, at_vertices, vertex_sizes, volume / points.shape[1]


@_inlined
def _offset(a: Array, i: int, b: Array, j: int) -> tuple[float, float, float]:
    return a[i, 0] - b[j, 0], a[i, 1] - b[j, 1], a[i, 2] - b[j, 2] if a.shape[1] > 2 else 0.0


@_inlined
def _height(spots: Array, units: Array, j: int, points: Array, i: int) -> float:
    """Of a spot above a point, along the spot's own unit vector."""
    a, b, c = _offset(spots, j, points, i)
    return a * units[j, 0] + b * units[j, 1] + (c * units[j, 2] if units.shape[1] > 2 else 0.0)


@exact
def _spots(
    points: Array, cells: Array, vectors: Array, sizes: Array, mixtures: Array
) -> tuple[Array, Array]:
    count, d = len(mixtures), points.shape[1]
    spots, units, total = np.zeros((count, d)), np.empty((count, d)), 0.0
    for size in sizes:
        total += size
    c, reached = 0, sizes[0]
    for i in range(count):
        while reached < (i + 0.5) / count * total and c + 1 < len(sizes):
            c += 1
            reached += sizes[c]
        for k in range(d):
            units[i, k] = vectors[c, k] / sizes[c]
            for corner in range(cells.shape[1]):
                spots[i, k] += mixtures[i, corner] * points[cells[c, corner], k]
    return spots, units


@exact
def heights(
    cells: Array, own: Survey, spots: Array, units: Array, nearest: Array, either_way: bool
) -> Array:
    """Of the ``nearest`` spots above the cells' centres, as a mean about each vertex."""
    found = np.zeros(len(own.vertex_sizes))
    for c in range(len(cells)):
        height = own.sizes[c] * _height(spots, units, nearest[c], own.centres, c)
        if either_way:
            height *= np.sign(_dot(own.vectors, c, units, nearest[c]))
        for corner in range(cells.shape[1]):
            found[cells[c, corner]] += height
    for i in range(len(found)):
        found[i] /= own.vertex_sizes[i] + 1e-300
    return found


@exact
def pulls(
    points: Array,
    outward: Array,
    spots: Array,
    units: Array,
    vertices: Array,
    partners: Array,
    are_normals: bool,
) -> Array:
    """Each point's mean way to the planes, or the lines, through the spots that it is paired with.

    With no ``units``, that is to the spots. With any ``outward``, only those count that face alike.
    """
    found, counts = np.zeros(points.shape), np.zeros(len(points))
    for pair in range(len(vertices)):
        i, j = vertices[pair], partners[pair]
        if len(outward) and not _dot(outward, i, units, j) > 0:
            continue
        counts[i] += 1
        height = _height(spots, units, j, points, i) if len(units) else 0.0
        for k in range(points.shape[1]):
            along = height * units[j, k] if len(units) else 0.0
            found[i, k] += along if are_normals else spots[j, k] - points[i, k] - along
    for i in range(len(points)):
        for k in range(points.shape[1]):
            found[i, k] /= max(counts[i], 1.0)
    return found


@exact
def rigid_sums(
    arms: Array, gaps: Array, metrics: Array, rows: Array, turn: Array, out: Array
) -> None:
    """Add ``Bᵀ M B`` of each pair to ``out (7, 7)``, for the metric ``M`` of that row, turned.

    ``B`` has the moves of the point at that arm under three shifts and three spins, in the planes
    xy, xz and yz; and then its gap.
    """
    d, columns, pulled = arms.shape[1], np.zeros((7, 3)), np.zeros((7, 3))
    for a in range(d):
        for k in range(d):
            columns[a, k] = turn[a, k]
    for i in range(len(rows)):
        x, y, z = arms[i, 0], arms[i, 1], arms[i, 2] if d > 2 else 0.0
        for k in range(d):  # in the metric's own frame
            p, q, r = columns[0, k], columns[1, k], columns[2, k]
            columns[3, k], columns[4, k], columns[5, k] = (
                x * q - y * p,
                x * r - z * p,
                y * r - z * q,
            )
            columns[6, k] = gaps[i, 0] * p + gaps[i, 1] * q + (gaps[i, 2] * r if d > 2 else 0.0)
        for k in range(d):
            p, q = metrics[rows[i], k, 0], metrics[rows[i], k, 1]
            r = metrics[rows[i], k, 2] if d > 2 else 0.0
            for a in range(7):
                pulled[a, k] = p * columns[a, 0] + q * columns[a, 1] + r * columns[a, 2]
        for a in range(7):
            p, q, r = pulled[a, 0], pulled[a, 1], pulled[a, 2]
            for b in range(7):
                out[a, b] += p * columns[b, 0] + q * columns[b, 1] + r * columns[b, 2]
