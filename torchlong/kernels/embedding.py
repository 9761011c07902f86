"""The squared distance between two surfaces as a sum of squares on a grid, for one pair of them.

The Gaussian kernel is a constant times ``∫ exp(-2|x - z|²/w²) exp(-2|y - z|²/w²) dz``, and the
trapezoid rule in ``z`` converges very fast. So each triangle is spread over the nodes around it,
one surface's with a plus and the other's with a minus, and the cost is linear in their number.
Nodes are half a width apart, and a triangle reaches eight of them along each axis. All in float32.
"""

import math

import numpy as np
from numba import njit

from torchlong.kernels.exponential import SCALE, gaussian, widen
from torchlong.kernels.loops import INNER, Array
from torchlong.kernels.stencils import SIDE, add_row, gather, spread

# No fast maths. A fresh compilation and the cached one would order these many scalar operations
# differently, and a first fit would then differ from its own repeat.
_strict = njit(**INNER)

MOST_NODES = 2**23
_CONSTANT = math.pi**-1.5  # with nodes a unit apart, and each weight exp(-r² / 2)
_ROOT_2 = np.float32(math.sqrt(2))
_TO_KERNEL = np.float32(SCALE / math.sqrt(2))


@_strict
def squared_distance(
    points: Array,
    cells: Array,
    centres: Array,
    weights: Array,
    width: float,
    field: Array,
    anchor: Array,
    keep: bool,
    gradient: Array,
) -> float:
    """From a mesh to prepared triangles and a field. NaN if they span too many nodes.

    A ``field (channels, rows, columns, depth)`` is a surface that was spread beforehand, and
    ``anchor (3,)`` says where; one without nodes only gives the channels. With ``keep``, the two
    are written instead. The gradient in the points is added to ``gradient``, unless that is empty.
    """
    count, scale, channels = len(cells), np.float32(2 / width), len(field)
    varifold, given = channels == 6, field.size > 0 and not keep
    places, vectors = _triangles(points, cells, centres, weights, scale, varifold)
    corners, layers, least, sides = _corners(places, field, anchor, given)
    rows, columns, depth = sides[0], sides[1], sides[2]
    if not depth:
        return np.nan
    # Sorted by cube, so that those of one cube are spread together and memory is read in order.
    lines = rows * columns
    order, starts = _sorted(layers * lines + corners // SIDE, (depth - SIDE + 1) * lines)
    starts, corners = starts[::lines].copy(), corners[order]
    factors, offsets = _factors(places, order)
    amounts = _channels(vectors, order, count, varifold)
    own, own_starts = _below(order, starts, count)
    moves, fields = np.zeros((count, 3), np.float32), np.empty((count, channels), np.float32)
    # The cubes that start in one layer share a slab, whose rows are aligned and stay in the cache.
    grid = np.empty(rows * columns * depth, np.float32)
    slab = np.empty(rows * columns * SIDE, np.float32)
    squares, plane = np.zeros(columns * depth), columns * SIDE
    for c in range(channels):
        grid[:] = 0
        for layer in range(len(starts) - 1):
            slab[:] = 0
            i, last = starts[layer], starts[layer + 1] - 1
            while i <= last:  # two at a time; one that is alone in its cube comes twice, once as 0
                j = min(i + 1, last)
                j = j if corners[j] == corners[i] else i
                two = amounts[c, i], amounts[c, j] * np.float32(j - i)
                spread(slab, corners[i], plane, factors, (3 * SIDE * i, 3 * SIDE * j), two)
                i = j + 1
            for line in range(lines):
                add_row(slab, SIDE * line, grid, depth * line + layer)
        if field.size:
            _exchange(grid.reshape(rows, columns, depth), least, field[c], anchor, keep)
        for row in range(rows):
            sheet = grid[row * len(squares) : (row + 1) * len(squares)]
            for k in range(len(squares)):
                squares[k] += sheet[k] * sheet[k]
        for layer in range(len(starts) - 1 if len(gradient) else 0):
            slab[:] = 0
            for line in range(lines):
                add_row(grid, depth * line + layer, slab, SIDE * line)
            for place in range(own_starts[layer], own_starts[layer + 1]):
                i = own[place]
                sums = gather(slab, corners[i], plane, factors, offsets, 3 * SIDE * i)
                cell, amount = np.uintp(order[i]), amounts[c, i]
                fields[cell, c] = sums[0]
                for k in range(3):
                    moves[cell, k] += amount * sums[k + 1]

    share, half = np.float32(2 * _CONSTANT / 3) * scale, np.float32(_CONSTANT)
    for t in range(count if len(gradient) else 0):
        n0, n1, n2 = fields[t, 0], fields[t, 1], fields[t, 2]
        if varifold:
            n0, n1, n2 = _through_channels(vectors[t, 0], vectors[t, 1], vectors[t, 2], fields[t])
        for k in range(3):  # a corner moves the centre by a third, and turns the opposite edge
            point, after, before = cells[t, k], cells[t, (k + 1) % 3], cells[t, (k + 2) % 3]
            e0 = points[after, 0] - points[before, 0]
            e1 = points[after, 1] - points[before, 1]
            e2 = points[after, 2] - points[before, 2]
            gradient[point, 0] += share * moves[t, 0] + half * (e1 * n2 - e2 * n1)
            gradient[point, 1] += share * moves[t, 1] + half * (e2 * n0 - e0 * n2)
            gradient[point, 2] += share * moves[t, 2] + half * (e0 * n1 - e1 * n0)
    return _CONSTANT * squares.sum()


@_strict
def _sorted(keys: Array, count: int) -> tuple[Array, Array]:
    """The order of keys below ``count``, and where each one's run starts and ends."""
    starts, order = np.zeros(count + 1, np.intp), np.empty(len(keys), np.intp)
    for key in keys:
        starts[key + 1] += 1
    for key in range(count):
        starts[key + 1] += starts[key]
    free = starts.copy()
    for place in range(len(keys)):
        order[free[keys[place]]] = place
        free[keys[place]] += 1
    return order, starts


@_strict
def _below(order: Array, starts: Array, count: int) -> tuple[Array, Array]:
    """The places of the order that hold less than ``count``, and where each run of them starts."""
    places, firsts = np.empty(count + 1, np.intp), np.zeros_like(starts)
    for run in range(len(starts) - 1):
        found = firsts[run]
        for place in range(starts[run], starts[run + 1]):
            places[found] = place
            found += order[place] < count
        firsts[run + 1] = found
    return places, firsts


@_strict
def _triangles(
    points: Array, cells: Array, centres: Array, weights: Array, scale: float, varifold: bool
) -> tuple[Array, Array]:
    """Centres in nodes, and weights as a prepared target has them; the mesh's come first."""
    count = len(cells)
    places = np.empty((count + len(centres), 3), np.float32)
    vectors = np.empty_like(places)
    for t in range(count):
        a, b, c = cells[t, 0], cells[t, 1], cells[t, 2]
        for k in range(3):
            i, j = (k + 1) % 3, (k + 2) % 3
            places[t, k] = (points[a, k] + points[b, k] + points[c, k]) * (scale / np.float32(3))
            forward = (points[b, i] - points[a, i]) * (points[c, j] - points[a, j])
            back = (points[b, j] - points[a, j]) * (points[c, i] - points[a, i])
            vectors[t, k] = (forward - back) / np.float32(2)
        if varifold:
            square = vectors[t, 0] ** 2 + vectors[t, 1] ** 2 + vectors[t, 2] ** 2
            root = np.sqrt(np.sqrt(square + np.float32(1e-26)))
            for k in range(3):
                vectors[t, k] /= root
    for t in range(len(centres)):
        for k in range(3):
            places[count + t, k], vectors[count + t, k] = centres[t, k] * scale, weights[t, k]
    return places, vectors


@_strict
def _corners(places: Array, field: Array, anchor: Array, given: bool) -> tuple[Array, ...]:
    """Each cube's first node in a slab, and its layer; the grid's anchor; and its sides, or 0."""
    steps = np.empty((3, len(places)), np.intp)
    first, sides, none = np.zeros(3, np.intp), np.zeros(3, np.intp), np.zeros(3, np.intp)
    for k in range(3):
        least, most, check = np.inf, -np.inf, 0.0
        if given:
            least, most = float(anchor[k]), float(anchor[k] + field.shape[k + 1] - SIDE)
        for t in range(len(places)):
            least, most = min(least, places[t, k]), max(most, places[t, k])
            check += abs(places[t, k])
        if not (check < 1e12 and most - least < 1e5):  # the stencils check no bounds: stop any NaN
            return steps[0], steps[2], first, none
        first[k], sides[k] = int(np.floor(least)), int(np.floor(most) - np.floor(least)) + SIDE
        for t in range(len(places)):
            steps[k, t] = int(np.floor(places[t, k])) - first[k]
    if sides[0] * sides[1] * sides[2] > MOST_NODES:
        return steps[0], steps[2], first, none
    for t in range(len(places)):
        steps[0, t] = (steps[0, t] * sides[1] + steps[1, t]) * SIDE
    return steps[0], steps[2], first, sides


@_strict
def _exchange(grid: Array, first: Array, field: Array, anchor: Array, keep: bool) -> None:
    """Keep one channel of the grid in the field, or else take the field from the grid."""
    for k in range(3 * keep):
        anchor[k] = first[k]
    x, y, z = anchor[0] - first[0], anchor[1] - first[1], anchor[2] - first[2]
    for i in range(min(field.shape[0], grid.shape[0])):
        for j in range(min(field.shape[1], grid.shape[1])):
            own, kept = grid[x + i, y + j, z:], field[i, j]
            for k in range(min(len(own), len(kept))):
                if keep:
                    kept[k] = own[k]
                else:
                    own[k] -= kept[k]


@_strict
def _factors(places: Array, order: Array) -> tuple[Array, Array]:
    """For each triangle and axis, its eight nodes' weights, and their offsets from it."""
    widen()
    factors = np.empty(SIDE * places.size, np.float32)
    offsets = np.empty_like(factors)
    for i in range(len(order)):
        for axis in range(3):
            place = places[order[i], axis]
            behind = np.floor(place) - place - np.float32(SIDE // 2 - 1)
            for k in range(SIDE):
                offsets[np.uintp(SIDE * (3 * i + axis) + k)] = behind + np.float32(k)
    zero: Array = np.float32(0)
    for i in range(len(factors)):
        factors[i] = gaussian(offsets[i] * _TO_KERNEL, zero, zero)
    return factors, offsets


@_strict
def _channels(vectors: Array, order: Array, count: int, varifold: bool) -> Array:
    """``(channels, triangles)`` in the given order, negative for those from ``count`` on.

    Two triangles' inner product is that of their weights, or for the varifold its square.
    """
    out = np.empty((6 if varifold else 3, len(vectors)), np.float32)
    for i in range(len(order)):
        t = order[i]
        sign = np.float32(1 if t < count else -1)
        for k in range(3):
            out[k, i] = sign * vectors[t, k] * (vectors[t, k] if varifold else np.float32(1))
            if varifold:
                out[3 + k, i] = sign * _ROOT_2 * vectors[t, (k + 1) % 3] * vectors[t, (k + 2) % 3]
    return out


@_strict
def _through_channels(a: float, b: float, c: float, f: Array) -> tuple[float, float, float]:
    """A gradient in the varifold's channels, ``n nᵀ / |n|``, as one in the normal ``n``."""
    g0 = f[0] * a + (f[5] * b + f[4] * c) / _ROOT_2
    g1 = f[1] * b + (f[5] * a + f[3] * c) / _ROOT_2
    g2 = f[2] * c + (f[4] * a + f[3] * b) / _ROOT_2
    size = a * a + b * b + c * c + np.float32(1e-13)
    along, root = (g0 * a + g1 * b + g2 * c) / size, np.sqrt(size)
    return (g0 + g0 - along * a) / root, (g1 + g1 - along * b) / root, (g2 + g2 - along * c) / root
