"""The CPU loops as tasks for :func:`.launching.launch`, each over a part of a batch of shapes.

A task is one of ``parts`` shares of one shape, and writes to memory of its own. The number of
parts depends on the sizes alone, so a result does not depend on the number of threads.
"""

from numba import njit

from torchlong.kernels import embedding, flows, loops
from torchlong.kernels.exponential import FAST_MATH, SCALE, SLOPE
from torchlong.kernels.loops import ANY, INNER, WHOLE, Array

_task = njit(fastmath=FAST_MATH, cache=True, **INNER)


@_task
def convolve(task: int, x: Array, y: Array, b: Array, width: float, parts: int, out: Array) -> None:
    item, begin, end = loops.share(task, parts, x.shape[1])
    targets = loops.cloud(x[item, begin:end], x[item, begin:end], SCALE / width, WHOLE)
    sums = loops.convolve(targets, loops.cloud(y[item], b[item], SCALE / width, ANY))
    loops.unpack(sums, 0, 1.0, out[item, begin:end])


@_task
def convolve_backward(
    task: int, x: Array, y: Array, b: Array, g: Array, width: float, dx: Array, dy: Array, db: Array
) -> None:
    """``dy`` and ``db`` have an axis of parts after the batch, for the caller to sum."""
    parts, scale = dy.shape[1], SCALE / width
    item, begin, end = loops.share(task, parts, x.shape[1])
    targets = loops.cloud(x[item, begin:end], g[item, begin:end], scale, WHOLE)
    for_x, for_y = loops.convolve_backward(
        targets, targets[3:], loops.cloud(y[item], b[item], scale, ANY)
    )
    loops.unpack(for_x, 0, SLOPE * scale, dx[item, begin:end])
    loops.unpack(for_y, 0, -SLOPE * scale, dy[item, task - item * parts])
    loops.unpack(for_y, 3, 1.0, db[item, task - item * parts])


@_task
def force_backward(
    item: int, x: Array, m: Array, g: Array, width: float, dx: Array, dm: Array
) -> None:
    scale = SCALE / width
    upstream = loops.cloud(g[item], g[item], 1.0, WHOLE)
    sums = loops.force_backward(
        loops.cloud(x[item], m[item], scale, WHOLE), upstream, SLOPE, x.shape[1]
    )
    loops.unpack(sums, 0, 2 / width**2, dx[item])
    loops.unpack(sums, 3, 2 / width**2 / scale, dm[item])


@_task
def product(
    task: int,
    x: Array,
    a: Array,
    y: Array,
    b: Array,
    width: float,
    power: int,
    symmetric: bool,
    out: Array,
) -> None:
    """``out`` has an axis of parts after the batch, for the caller to sum."""
    parts, scale = out.shape[1], SCALE / width
    item, _, _ = loops.share(task, parts, 0)
    part, used = task - item * parts, loops.unpadded(b[item])
    rows = used if symmetric else loops.unpadded(a[item])
    targets = loops.cloud(x[item, :rows], a[item, :rows], scale, ANY)
    sources = loops.cloud(y[item, :used], b[item, :used], scale, WHOLE)
    out[item, part] = loops.product(targets, sources, power == 2, symmetric, part, parts)


@_task
def product_and_gradient(
    task: int,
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
    item, begin, end = loops.share(task, parts, x.shape[1])
    used = loops.unpadded(b[item])
    targets = loops.cloud(x[item, begin:end], a[item, begin:end], scale, ANY)
    sources = loops.cloud(y[item, :used], b[item, :used], scale, WHOLE)
    total, sums = loops.product_and_gradient(targets, sources, power == 2)
    out[item, task - item * parts] = total
    loops.unpack(sums, 0, SLOPE * scale, dx[item, begin:end])
    loops.unpack(sums, 3, float(power), da[item, begin:end])


@njit(cache=True, **INNER)
def embedded_distances(
    item: int,
    points: Array,
    cells: Array,
    centres: Array,
    weights: Array,
    width: float,
    fields: Array,
    anchors: Array,
    keep: bool,
    out: Array,
    gradients: Array,
) -> None:
    """The targets repeat if there are fewer of them than of meshes."""
    target = item % len(weights)
    used = loops.unpadded(weights[target])
    out[item] = embedding.squared_distance(
        points[item],
        cells,
        centres[target, :used],
        weights[target, :used],
        width,
        fields[target],
        anchors[target],
        keep,
        gradients[item],
    )


@_task
def flow(
    item: int, states: Array, n: int, width: float, step: float, steps: int, stages: Array
) -> None:
    flows.integrate(states[item], n, width, step, steps, stages[item])


@_task
def flow_backward(
    item: int, gradients: Array, n: int, width: float, step: float, stages: Array
) -> None:
    flows.pull_back(gradients[item], n, width, step, stages[item])
