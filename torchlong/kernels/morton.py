"""The CPU's search for the nearest of some thousands of points: exact, and faster than a k-d tree.

The points are sorted along Morton's curve into runs. A search takes the distances to all the runs'
boxes at once, and then opens only those that could hold a nearer point.
"""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from torchlong.kernels.exponential import widen
from torchlong.kernels.launching import launch
from torchlong.kernels.loops import INNER, Array

_RUN, _CELLS = 32, 2**10
MOST = 20_000  # points, beyond which the boxes are too many
# A square's last bits give way to an index, so points within 1e-12 of each other's distance tie.
_LAST, _LOW = 2**63 - 1, 2**10 - 1
_HIGH = _LAST - _LOW
# The boxes are in float32 and a unit cube, with margins for the rounding of a place and a bound.
_OPENED, _INDEX = np.int32(2**31 - 1 - _LOW), np.int32(_LOW)
_MARGIN, _SLACK = 1e-6, 1 + 1e-5
# No fast maths, so that a tie falls the same way in a fresh compilation as in the cached one.
exact, task = njit(**INNER), njit(cache=True, **INNER)


class Runs:
    """Of some sets of ``points (sets, n, d)``."""

    def __init__(self, points: Tensor) -> None:
        sets, count = len(points), -(-points.shape[1] // _RUN)
        codes, cubes = np.zeros(points.shape[:2], np.int64), np.zeros((sets, 4))
        launch(_codes, sets, points, codes, cubes)
        codes.sort()
        order, runs = np.empty((sets, count * _RUN), np.int32), np.zeros((sets, count, 3, _RUN))
        boxes = np.zeros((sets, 6, -(-count // _RUN) * _RUN), np.float32)  # a remainder is slow
        self._arrays = order, runs, boxes, cubes
        launch(_sort_into_runs, sets, points, codes, *self._arrays)

    def __call__(self, asked: Tensor, sets: Tensor) -> Tensor:
        found = np.zeros(asked.shape[:2], np.int64)
        launch(_search, len(asked), *self._arrays, asked, sets, found)
        return torch.from_numpy(found)


@task
def _codes(item: int, sets: Array, all_codes: Array, cubes: Array) -> None:
    """A point's own index breaks any tie. Also the corner of a cube about them, and its side."""
    points, codes, cube = sets[item], all_codes[item], cubes[item]
    count, dimension = points.shape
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
        codes[i] = codes[i] * MOST + i


@task
def _sort_into_runs(
    item: int, points: Array, codes: Array, order: Array, runs: Array, boxes: Array, cubes: Array
) -> None:
    _runs(points[item], codes[item], order[item], runs[item], boxes[item], cubes[item])


@exact
def _runs(
    points: Array, codes: Array, order: Array, runs: Array, boxes: Array, cube: Array
) -> None:
    """The points' order; ``(runs, 3, run)`` coordinates; ``(6, runs)`` their least and most."""
    count = len(runs)
    for i in range(len(order)):
        order[i] = codes[min(i, len(codes) - 1)] % MOST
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


@task
def _search(
    item: int,
    orders: Array,
    all_runs: Array,
    all_boxes: Array,
    cubes: Array,
    asked: Array,
    sets: Array,
    out: Array,
) -> None:
    widen()
    own, points, found = sets[item], asked[item], out[item]
    order, runs, boxes, cube = orders[own], all_runs[own], all_boxes[own], cubes[own]
    count, dimension = boxes.shape[1], points.shape[1]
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
