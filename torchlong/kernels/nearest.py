"""The nearest of some thousands of points, exactly, and several times sooner than by a k-d tree.

The points are sorted along Morton's curve into runs. A search takes the distances to all the runs'
boxes at once, and then opens only those that could hold a nearer point.
"""

import numpy as np
from numba import njit
from scipy.spatial import KDTree

from torchlong.kernels.exponential import widen
from torchlong.kernels.loops import Array

_RUN, _BITS = 32, 10
_MOST = 20_000  # points, beyond which the boxes are too many
# A square's last bits give way to an index, so points within 1e-12 of each other's distance tie.
_LAST, _LOW = 2**63 - 1, 2**10 - 1
_HIGH = _OPENED = _LAST - _LOW
# No fast maths, so that a tie falls the same way in a fresh compilation as in the cached one.
_compiled = njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)


class Nearest:
    """Called with points ``(m, d)``, it gives the index of each one's nearest."""

    def __init__(self, points: np.ndarray) -> None:
        self._tree = None
        if points.shape[1] > 3 or not 0 < len(points) <= _MOST:
            self._tree = KDTree(points, balanced_tree=False)
            return
        points = _plain(points)
        self._order = np.resize(_codes(points).argsort(), -(-len(points) // _RUN) * _RUN)
        self._order[len(points) :] = self._order[len(points) - 1]
        self._runs, self._boxes = _runs(points, self._order)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self._tree:
            return self._tree.query(points)[1]
        return self._order[_search(self._runs, self._boxes, _plain(points))]


def _plain(points: np.ndarray) -> np.ndarray:
    """One type of array, which is compiled for once."""
    return np.require(points, float, ["C", "W"])


@_compiled
def _codes(points: Array) -> Array:
    """A point's own index breaks any tie."""
    count, dimension = points.shape
    lows, side, codes = np.zeros(3), 1e-300, np.zeros(count, np.int64)
    for k in range(dimension):
        low = high = points[0, k]
        for i in range(count):
            low, high = min(low, points[i, k]), max(high, points[i, k])
        lows[k], side = low, max(side, high - low)
    for i in range(count):
        for k in range(dimension):
            cell = int((points[i, k] - lows[k]) / side * (2**_BITS - 1))
            for bit in range(_BITS):
                codes[i] |= (cell >> bit & 1) << (3 * bit + k)
        codes[i] = codes[i] * _MOST + i
    return codes


@_compiled
def _runs(points: Array, order: Array) -> tuple[Array, Array]:
    """``(runs, 3, run)`` of coordinates, and ``(6, runs)`` their least and most."""
    runs = np.zeros((len(order) // _RUN, 3, _RUN))
    boxes = np.zeros((6, -(-len(runs) // _RUN) * _RUN))  # a loop's remainder would be slow
    boxes[0, len(runs) :] = np.inf
    for run in range(len(runs)):
        for k in range(points.shape[1]):
            low, high = np.inf, -np.inf
            for j in range(_RUN):
                runs[run, k, j] = x = points[order[run * _RUN + j], k]
                low, high = min(low, x), max(high, x)
            boxes[k, run], boxes[3 + k, run] = low, high
    return runs, boxes


@_compiled
def _search(runs: Array, boxes: Array, points: Array) -> Array:
    widen()
    found, count, dimension = np.zeros(len(points), np.int64), boxes.shape[1], points.shape[1]
    bounds, squares = np.empty(count), np.empty(_RUN)
    # A square's bits are in the order of its size, and integers' minima are vectorised.
    bound_bits, square_bits = bounds.view(np.int64), squares.view(np.int64)
    for i in range(len(points)):
        x = points[i, 0]
        y, z = points[i, 1] if dimension > 1 else 0.0, points[i, 2] if dimension > 2 else 0.0
        for run in range(count):
            a = max(boxes[0, run] - x, x - boxes[3, run], 0.0)
            b = max(boxes[1, run] - y, y - boxes[4, run], 0.0)
            c = max(boxes[2, run] - z, z - boxes[5, run], 0.0)
            bounds[run] = a * a + b * b + c * c
        best = _LAST
        while True:
            least = _LAST
            for run in range(count):
                least = min(least, bound_bits[run] & _HIGH | run)
            run = least & _LOW
            if least & _HIGH >= min(best, _OPENED) or run >= len(runs):
                break
            bound_bits[run] = _OPENED
            for j in range(_RUN):
                a, b, c = runs[run, 0, j] - x, runs[run, 1, j] - y, runs[run, 2, j] - z
                squares[j] = a * a + b * b + c * c
            least = _LAST
            for j in range(_RUN):
                least = min(least, square_bits[j] & _HIGH | j)
            if least & _HIGH < best:
                best, found[i] = least & _HIGH, run * _RUN + (least & _LOW)
    return found
