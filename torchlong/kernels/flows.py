"""A whole Runge-Kutta flow of one shape, and its adjoint, compiled so that it stays in the cache.

A state has ``n`` rows of momenta, then ``n`` of control points, then the points that they carry.
Within, it is *packed* as one vector: three padded rows of momenta, then three of all the scaled
coordinates.
"""

import numpy as np

from torchlong.kernels import loops
from torchlong.kernels.exponential import SCALE, SLOPE, widen
from torchlong.kernels.loops import ANY, WHOLE, Array, compiled, padded

_REACHES, _WEIGHTS = (0.5, 0.5, 1.0, 0.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def packed_size(rows: int, n: int) -> int:
    return 3 * int(padded.py_func(n, WHOLE) + padded.py_func(rows - n, WHOLE))


@compiled
def integrate(state: Array, n: int, width: float, step: float, steps: int, stages: Array) -> None:
    """In place. If ``stages`` has room, it gets each packed state at which the field was taken."""
    scale = SCALE / width
    first = _pack(state, n, scale)
    start, here = _pack(state, n, scale), _pack(state, n, scale)
    travel, slope = np.zeros(len(first), first.dtype), np.zeros(len(first), first.dtype)
    for count in range(4 * steps):
        stage = count % 4
        if len(stages):
            _mix(here, 1.0, here, 0.0, stages[count])
        (_, points), (forces, velocities) = _rows(here, n), _rows(slope, n)
        sources, whole = _sources(here, n, ANY), _sources(here, n, WHOLE)
        pulls = loops.product_and_gradient(sources, whole, False)[1]
        for k in range(3):
            for i in range(n):
                forces[k, i] = -SLOPE * scale * pulls[k, i]
        _scale(loops.convolve(points, sources), scale, velocities)
        _add(slope, step * _WEIGHTS[stage], travel)
        if stage == 3:
            _mix(first, 1.0, travel, 1.0, start)
        _mix(start, 1.0, slope, step * _REACHES[stage], here)
    _add_unpacked(travel, n, 1 / scale, state)  # what stands still keeps its last digit


@compiled
def pull_back(gradient: Array, n: int, width: float, step: float, stages: Array) -> None:
    """In place, from the gradient in the last state to that in the first."""
    scale = SCALE / width
    end = _pack(gradient, n, 1.0)
    onto, total = _pack(gradient, n, 1.0), _pack(gradient, n, 1.0)
    back, gain = np.zeros(len(end), end.dtype), np.zeros(len(end), end.dtype)
    for count in range(len(stages) - 1, -1, -1):
        stage, here = count % 4, stages[count]
        if stage == 3:
            _mix(end, 1.0, gain, 1.0, total)
        _mix(total, step * _WEIGHTS[stage], back, step * _REACHES[stage], onto)
        (on_forces, on_velocities), (for_momenta, for_points) = _rows(onto, n), _rows(back, n)
        moving, for_sources = loops.convolve_backward(
            _rows(here, n)[1], on_velocities, _sources(here, n, ANY)
        )
        forces = loops.force_backward(_sources(here, n, WHOLE), on_forces, SLOPE, n)
        _scale(moving, SLOPE * scale, for_points)
        for k in range(3):
            for i in range(n):
                for_momenta[k, i] = for_sources[3 + k, i] + 2 / width**2 / scale * forces[3 + k, i]
                for_points[k, i] += 2 / width**2 * forces[k, i] - SLOPE * scale * for_sources[k, i]
        _add(back, 1.0, gain)
    _add_unpacked(gain, n, 1.0, gradient)


@compiled
def _rows(packed: Array, n: int) -> tuple[Array, Array]:
    """Views of the momenta and of the coordinates."""
    widen()
    size = padded(n, WHOLE)
    return packed[: 3 * size].reshape(3, size), packed[3 * size :].reshape(
        3, len(packed) // 3 - size
    )


@compiled
def _pack(state: Array, n: int, scale: float) -> Array:
    widen()
    packed = np.zeros(3 * (padded(n, WHOLE) + padded(len(state) - n, WHOLE)), state.dtype)
    momenta, points = _rows(packed, n)
    for k in range(state.shape[1]):
        for i in range(n):
            momenta[k, i] = state[i, k]
        for i in range(len(state) - n):
            points[k, i] = state[n + i, k] * scale
    return packed


@compiled
def _add_unpacked(packed: Array, n: int, scale: float, state: Array) -> None:
    momenta, points = _rows(packed, n)
    for k in range(state.shape[1]):
        for i in range(n):
            state[i, k] += momenta[k, i]
        for i in range(len(state) - n):
            state[n + i, k] += points[k, i] * scale


@compiled
def _sources(packed: Array, n: int, multiple: int) -> Array:
    """The cloud of the control points and their momenta."""
    widen()
    momenta, points = _rows(packed, n)
    cloud = np.zeros((6, padded(n, multiple)), packed.dtype)
    for k in range(3):
        for i in range(n):
            cloud[k, i], cloud[3 + k, i] = points[k, i], momenta[k, i]
    return cloud


@compiled
def _mix(a: Array, first: float, b: Array, second: float, out: Array) -> None:
    """Vectorised only if ``out`` is neither of the others."""
    widen()
    p, q = a.dtype.type(first), a.dtype.type(second)
    for i in range(len(out)):
        out[i] = p * a[i] + q * b[i]


@compiled
def _scale(rows: Array, factor: float, out: Array) -> None:
    widen()
    p = rows.dtype.type(factor)
    for k in range(3):
        for i in range(rows.shape[1]):
            out[k, i] = p * rows[k, i]


@compiled
def _add(a: Array, factor: float, out: Array) -> None:
    widen()
    p = a.dtype.type(factor)
    for i in range(len(out)):
        out[i] += p * a[i]
