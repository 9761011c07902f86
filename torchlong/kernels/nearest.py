"""The nearest of some thousands of points, exactly, and several times sooner than by a k-d tree.

The points are sorted along Morton's curve into runs. A search takes the distances to all the runs'
boxes at once, and then opens only those that could hold a nearer point.
"""

import numpy as np
import scipy
from numba import njit

from torchlong.kernels.exponential import widen
from torchlong.kernels.loops import Array

_RUN, _CELLS = 32, 2**10
_MOST = 20_000  # points, beyond which the boxes are too many
# A square's last bits give way to an index, so points within 1e-12 of each other's distance tie.
_LAST, _LOW = 2**63 - 1, 2**10 - 1
_HIGH = _LAST - _LOW
# The boxes are in float32 and a unit cube, with margins for the rounding of a place and a bound.
_OPENED, _INDEX = np.int32(2**31 - 1 - _LOW), np.int32(_LOW)
_MARGIN, _SLACK = 1e-6, 1 + 1e-5
# No fast maths, so that a tie falls the same way in a fresh compilation as in the cached one.
exact = njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)


class Nearest:
    """Called with points ``(m, d)``, it gives the index of each one's nearest."""

    def __init__(self, points: np.ndarray) -> None:
        self._tree = None
        if points.shape[1] > 3 or not 0 < len(points) <= _MOST:
            self._tree = scipy.spatial.KDTree(points, balanced_tree=False)
            return
        points = plain(points)
        codes, cube = _codes(points)
        self._runs = _runs(points, np.sort(codes), cube)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self._tree:
            return self._tree.query(points)[1]
        return _search(*self._runs, plain(points))


def plain(values: np.ndarray, kind: type = float) -> np.ndarray:
    """One type of array, which is compiled for once."""
    if values.dtype == kind and values.flags.c_contiguous and values.flags.writeable:
        return values
    return np.array(values, kind, order="C")


@exact
def _codes(points: Array) -> tuple[Array, Array]:
    """A point's own index breaks any tie. Also the corner of a cube about them, and its side."""
    count, dimension = points.shape
    cube, codes = np.zeros(4), np.zeros(count, np.int64)
    for k in range(dimension):
        low = high = points[0, k]
        for i in range(count):
            low, high = min(low, points[i, k]), max(high, points[i, k])
        cube[k], cube[3] = low, max(cube[3], high - low)
    cube[3] = cube[3] or 1.0
    for i in range(count):
        for k in range(dimension):
            bits = int((points[i, k] - cube[k]) / cube[3] * (_CELLS - 1))
            bits = (bits | bits << 16) & 0x30000FF  # each then stands three places from the last
            bits = (bits | bits << 8) & 0x300F00F
            bits = (bits | bits << 4) & 0x30C30C3
            codes[i] |= ((bits | bits << 2) & 0x9249249) << k
        codes[i] = codes[i] * _MOST + i
    return codes, cube


@exact
def _runs(points: Array, codes: Array, cube: Array) -> tuple[Array, Array, Array, Array]:
    """The points' order; ``(runs, 3, run)`` coordinates; ``(6, runs)`` their least and most."""
    count = -(-len(codes) // _RUN)
    order, runs = np.empty(count * _RUN, np.int64), np.zeros((count, 3, _RUN))
    boxes = np.zeros((6, -(-count // _RUN) * _RUN), np.float32)  # a remainder would be slow
    for i in range(len(order)):
        order[i] = codes[min(i, len(codes) - 1)] % _MOST
    for run in range(count, boxes.shape[1]):
        boxes[0, run] = np.inf
    for run in range(count):
        for k in range(points.shape[1]):
            low, high = np.inf, -np.inf
            for j in range(_RUN):
                runs[run, k, j] = x = points[order[run * _RUN + j], k]
                low, high = min(low, x), max(high, x)
            boxes[k, run] = (low - cube[k]) / cube[3] - _MARGIN
            boxes[3 + k, run] = (high - cube[k]) / cube[3] + _MARGIN
    return order, runs, boxes, cube


@exact
def _search(order: Array, runs: Array, boxes: Array, cube: Array, points: Array) -> Array:
    widen()
    found, count, dimension = np.zeros(len(points), np.int64), boxes.shape[1], points.shape[1]
    bounds, squares, zero = np.empty(count, np.float32), np.empty(_RUN), np.float32(0)
    # A square's bits are in the order of its size, and integers' minima are vectorised.
    bound_bits, square_bits, scale = bounds.view(np.int32), squares.view(np.int64), 1 / cube[3]
    for i in range(len(points)):
        x = points[i, 0]
        y, z = points[i, 1] if dimension > 1 else 0.0, points[i, 2] if dimension > 2 else 0.0
        u, v = np.float32((x - cube[0]) * scale), np.float32((y - cube[1]) * scale)
        w = np.float32((z - cube[2]) * scale)
        for run in range(count):
            p = max(boxes[0, run] - u, u - boxes[3, run], zero)
            q = max(boxes[1, run] - v, v - boxes[4, run], zero)
            r = max(boxes[2, run] - w, w - boxes[5, run], zero)
            bounds[run] = p * p + q * q + r * r
        for run in range(count):
            bound_bits[run] = bound_bits[run] & _OPENED | np.int32(run)
        best, reach = _LAST, np.inf
        while True:
            first = _OPENED
            for run in range(count):
                first = min(first, bound_bits[run])
            run = int(first & _INDEX)
            if first == _OPENED or run >= len(runs):
                break
            bound_bits[run] = first & _OPENED
            if bounds[run] > reach:
                break
            bound_bits[run] = _OPENED
            for j in range(_RUN):
                a, b, c = runs[run, 0, j] - x, runs[run, 1, j] - y, runs[run, 2, j] - z
                squares[j] = a * a + b * b + c * c
            least = _LAST
            for j in range(_RUN):
                least = min(least, square_bits[j] & _HIGH | j)
            if least & _HIGH < best:
                best, found[i] = least & _HIGH, order[run * _RUN + (least & _LOW)]
                reach = squares[least & _LOW] * scale * scale * _SLACK
    return found
