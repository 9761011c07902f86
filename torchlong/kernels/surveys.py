"""Compiled passes over the cells of many shapes, whose points have two or three coordinates."""

import numpy as np
from numba import njit

from torchlong.kernels.loops import INNER, Array
from torchlong.kernels.morton import exact, task

_inlined = njit(forceinline=True, **INNER)


@task
def survey(
    item: int,
    points: Array,
    cells: Array,
    centres: Array,
    vectors: Array,
    sizes: Array,
    vertex_vectors: Array,
    vertex_sizes: Array,
    volumes: Array,
) -> None:
    """As :class:`torchlong.geometry.surveys.Survey`, but its vectors have three columns."""
    own, lengths, sums, totals = (
        vectors[item],
        sizes[item],
        vertex_vectors[item],
        vertex_sizes[item],
    )
    volumes[item] = _measure(points[item], cells, centres[item], own, lengths, np.empty(5))
    for c in range(len(cells)):
        for corner in range(cells.shape[1]):
            i = np.uintp(cells[c, corner])
            sums[i, 0] += own[c, 0]
            sums[i, 1] += own[c, 1]
            sums[i, 2] += own[c, 2]
            totals[i] += lengths[c]


@task
def sample(
    item: int,
    all_points: Array,
    all_cells: Array,
    starts: Array,
    mixtures: Array,
    spots: Array,
    units: Array,
    measures: Array,
) -> None:
    """Of shapes whose points and cells follow one another, from ``starts (shapes + 1, 2)``.

    The spots lie at even steps of size, and mix their cells' corners. The measures are the centre,
    the radius, the share of the area that is open, the volume and the area.
    """
    points = all_points[starts[item, 0] : starts[item + 1, 0]]
    cells = all_cells[starts[item, 1] : starts[item + 1, 1]]
    centres, vectors = np.empty((len(cells), 3)), np.empty((len(cells), 3))
    sizes, whole = np.empty(len(cells)), measures[item]
    whole[5] = _measure(points, cells, centres, vectors, sizes, whole)
    total = squares = 0.0
    for c in range(len(cells)):
        x, y, z = centres[c, 0] - whole[0], centres[c, 1] - whole[1], centres[c, 2] - whole[2]
        total, squares = total + sizes[c], squares + sizes[c] * (x * x + y * y + z * z)
    whole[3], whole[6] = np.sqrt(squares / total), total
    c, reached = 0, sizes[0]
    for i in range(len(mixtures)):
        while reached < (i + 0.5) / len(mixtures) * total and c + 1 < len(sizes):
            c += 1
            reached += sizes[c]
        for k in range(points.shape[1]):
            place = 0.0
            for corner in range(cells.shape[1]):
                place += mixtures[i, corner] * points[cells[c, corner], k]
            spots[item, i, k], units[item, i, k] = place, vectors[c, k] / sizes[c]


@exact
def _measure(
    points: Array, cells: Array, centres: Array, vectors: Array, sizes: Array, whole: Array
) -> float:
    """The volume. ``whole`` gets the centre, and in its fifth place the share that is open."""
    (count, order), is_plane = cells.shape, points.shape[1] == 2
    volume = total = m0 = m1 = m2 = l0 = l1 = l2 = 0.0
    for c in range(count):
        (x, y, z), (u0, u1, u2) = _point(points, cells[c, 0]), _point(points, cells[c, 1])
        v0, v1, v2 = _point(points, cells[c, 2 if order == 3 else 0])
        u0, u1, u2, v0, v1, v2, share = u0 - x, u1 - y, u2 - z, v0 - x, v1 - y, v2 - z, 1 / order
        x, y, z = x + (u0 + v0) * share, y + (u1 + v1) * share, z + (u2 + v2) * share
        if order == 3:
            u0, u1, u2 = (u1 * v2 - u2 * v1) / 2, (u2 * v0 - u0 * v2) / 2, (u0 * v1 - u1 * v0) / 2
        elif is_plane:
            u0, u1 = u1, -u0
        centres[c, 0], centres[c, 1], centres[c, 2] = x, y, z
        vectors[c, 0], vectors[c, 1], vectors[c, 2] = u0, u1, u2
        sizes[c] = size = np.sqrt(u0 * u0 + u1 * u1 + u2 * u2)
        volume, total = volume + x * u0 + y * u1 + z * u2, total + size
        m0, m1, m2 = m0 + size * x, m1 + size * y, m2 + size * z
        l0, l1, l2 = l0 + u0, l1 + u1, l2 + u2
    whole[0], whole[1], whole[2] = m0 / total, m1 / total, m2 / total
    whole[4] = np.sqrt(l0 * l0 + l1 * l1 + l2 * l2) / total
    volume -= (m0 * l0 + m1 * l1 + m2 * l2) / total  # the cones are drawn from the shape's centre
    return volume / points.shape[1]


@_inlined
def _point(points: Array, index: int) -> tuple[float, float, float]:
    i = np.uintp(index)
    return points[i, 0], points[i, 1], points[i, 2] if points.shape[1] > 2 else 0.0
