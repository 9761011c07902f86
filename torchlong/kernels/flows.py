"""A whole Runge-Kutta flow of one shape, and its adjoint, compiled so that it stays in the cache.

A state has ``n`` rows of momenta, then ``n`` of control points, then the points that they carry.
"""

import numpy as np

from torchlong.kernels import loops
from torchlong.kernels.exponential import SCALE, SLOPE
from torchlong.kernels.loops import Array, compiled

_REACHES, _WEIGHTS = (0.5, 0.5, 1.0, 0.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


@compiled
def integrate(state: Array, n: int, width: float, step: float, steps: int, stages: Array) -> None:
    """In place. If ``stages`` has room, it gets each state at which the field was taken."""
    start, here, slope = np.empty_like(state), np.empty_like(state), np.empty_like(state)
    scale = SCALE / width
    for count in range(4 * steps):
        stage = count % 4
        if stage == 0:
            _mix(state, 1.0, state, 0.0, start)
            _mix(state, 1.0, state, 0.0, here)
        if len(stages):
            _mix(here, 1.0, here, 0.0, stages[count])
        sources = loops.cloud(here[n : 2 * n], here[:n], scale)
        loops.unpack(
            loops.product_and_gradient(sources, sources, False)[1], 0, -SLOPE * scale, slope[:n]
        )
        loops.unpack(
            loops.convolve(loops.cloud(here[n:], here[n:], scale), sources), 0, 1.0, slope[n:]
        )
        _mix(state, 1.0, slope, step * _WEIGHTS[stage], state)
        _mix(start, 1.0, slope, step * _REACHES[stage], here)


@compiled
def pull_back(gradient: Array, n: int, width: float, step: float, stages: Array) -> None:
    """In place, from the gradient in the last state to that in the first."""
    end, onto, back = np.empty_like(gradient), np.empty_like(gradient), np.zeros_like(gradient)
    scale = SCALE / width
    for count in range(len(stages) - 1, -1, -1):
        stage, here = count % 4, stages[count]
        if stage == 3:
            _mix(gradient, 1.0, gradient, 0.0, end)
        _mix(end, step * _WEIGHTS[stage], back, step * _REACHES[stage], onto)
        sources = loops.cloud(here[n : 2 * n], here[:n], scale)
        moving, for_sources = loops.convolve_backward(
            loops.cloud(here[n:], onto[n:], scale), sources
        )
        forces = loops.force_backward(sources, loops.cloud(onto[:n], onto[:n], 1.0), SLOPE)
        loops.unpack(moving, 0, SLOPE * scale, back[n:])
        for i in range(n):
            for k in range(here.shape[1]):
                back[i, k] = for_sources[3 + k, i] + 2 / width**2 / scale * forces[3 + k, i]
                back[n + i, k] += 2 / width**2 * forces[k, i] - SLOPE * scale * for_sources[k, i]
        _mix(gradient, 1.0, back, 1.0, gradient)


@compiled
def _mix(a: Array, first: float, b: Array, second: float, out: Array) -> None:
    p, q = a.dtype.type(first), a.dtype.type(second)
    x, y, z = a.reshape(a.size), b.reshape(a.size), out.reshape(a.size)
    for i in range(len(z)):
        z[i] = p * x[i] + q * y[i]
