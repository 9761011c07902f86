"""The CPU loops, run over a batch of shapes on several threads.

A task is one of ``parts`` shares of one shape, and writes to memory of its own. The number of
parts depends on the sizes alone, so a result does not depend on the number of threads.
"""

from functools import partial

from numba import njit, prange

from torchlong.kernels import embedding, flows, loops
from torchlong.kernels.exponential import FAST_MATH, SCALE, SLOPE
from torchlong.kernels.loops import Array

_PASSES = dict.fromkeys(("comprehension", "reduction", "setitem", "numpy", "stencil"), False)


def _threaded(function: Array, fast: bool = True) -> Array:
    # Only the explicit loop is threaded; numba's other passes would add compile time alone.
    options = {"prange": True, "fusion": False, "inplace_binop": False, **_PASSES}
    return njit(parallel=options, fastmath=fast and FAST_MATH, cache=True, error_model="numpy")(
        function
    )


@_threaded
def convolve(x: Array, y: Array, b: Array, width: float, parts: int, out: Array) -> None:
    for task in prange(len(x) * parts):
        item, begin, end = loops.share(task, parts, x.shape[1])
        targets = loops.cloud(x[item, begin:end], x[item, begin:end], SCALE / width)
        sums = loops.convolve(targets, loops.cloud(y[item], b[item], SCALE / width))
        loops.unpack(sums, 0, 1.0, out[item, begin:end])


@_threaded
def convolve_backward(
    x: Array, y: Array, b: Array, g: Array, width: float, dx: Array, dy: Array, db: Array
) -> None:
    """``dy`` and ``db`` have an axis of parts after the batch, for the caller to sum."""
    parts, scale = dy.shape[1], SCALE / width
    for task in prange(len(x) * parts):
        item, begin, end = loops.share(task, parts, x.shape[1])
        targets = loops.cloud(x[item, begin:end], g[item, begin:end], scale)
        for_x, for_y = loops.convolve_backward(targets, loops.cloud(y[item], b[item], scale))
        loops.unpack(for_x, 0, SLOPE * scale, dx[item, begin:end])
        loops.unpack(for_y, 0, -SLOPE * scale, dy[item, task - item * parts])
        loops.unpack(for_y, 3, 1.0, db[item, task - item * parts])


@_threaded
def force_backward(x: Array, m: Array, g: Array, width: float, dx: Array, dm: Array) -> None:
    scale = SCALE / width
    for item in prange(len(x)):
        upstream = loops.cloud(g[item], g[item], 1.0)
        sums = loops.force_backward(loops.cloud(x[item], m[item], scale), upstream, SLOPE)
        loops.unpack(sums, 0, 2 / width**2, dx[item])
        loops.unpack(sums, 3, 2 / width**2 / scale, dm[item])


@_threaded
def product(
    x: Array, a: Array, y: Array, b: Array, width: float, power: int, symmetric: bool, out: Array
) -> None:
    """``out`` has an axis of parts after the batch, for the caller to sum."""
    parts, scale = out.shape[1], SCALE / width
    for task in prange(len(x) * parts):
        item, _, _ = loops.share(task, parts, 0)
        part, used = task - item * parts, loops.unpadded(b[item])
        rows = used if symmetric else loops.unpadded(a[item])
        targets = loops.cloud(x[item, :rows], a[item, :rows], scale)
        sources = loops.cloud(y[item, :used], b[item, :used], scale)
        out[item, part] = loops.product(targets, sources, power == 2, symmetric, part, parts)


@_threaded
def product_and_gradient(
    x: Array,
    a: Array,
    y: Array,
    b: Array,
    width: float,
    power: int,
    out: Array,
    dx: Array,
    da: Array,
) -> None:
    """The product, and its gradient with respect to ``x`` and ``a``."""
    parts, scale = out.shape[1], SCALE / width
    for task in prange(len(x) * parts):
        item, begin, end = loops.share(task, parts, x.shape[1])
        used = loops.unpadded(b[item])
        targets = loops.cloud(x[item, begin:end], a[item, begin:end], scale)
        sources = loops.cloud(y[item, :used], b[item, :used], scale)
        total, sums = loops.product_and_gradient(targets, sources, power == 2)
        out[item, task - item * parts] = total
        loops.unpack(sums, 0, SLOPE * scale, dx[item, begin:end])
        loops.unpack(sums, 3, float(power), da[item, begin:end])


@partial(_threaded, fast=False)
def embedded_distances(
    points: Array,
    cells: Array,
    centres: Array,
    weights: Array,
    width: float,
    varifold: bool,
    out: Array,
    gradients: Array,
) -> None:
    for item in prange(len(points)):
        used = loops.unpadded(weights[item])
        out[item] = embedding.squared_distance(
            points[item],
            cells,
            centres[item, :used],
            weights[item, :used],
            width,
            varifold,
            gradients[item],
        )


@_threaded
def flow(states: Array, n: int, width: float, step: float, steps: int, stages: Array) -> None:
    for item in prange(len(states)):
        flows.integrate(states[item], n, width, step, steps, stages[item])


@_threaded
def flow_backward(gradients: Array, n: int, width: float, step: float, stages: Array) -> None:
    for item in prange(len(gradients)):
        flows.pull_back(gradients[item], n, width, step, stages[item])
