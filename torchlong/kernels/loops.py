"""The inner loops of the CPU back end, each over one shape.

A *cloud* is an array of six contiguous rows: three scaled coordinates, then three weights. Rows
that a 2D shape or a scalar weight does not use are zero. With ``k = 2^-|x - y|²`` in scaled
coordinates, ``∂k/∂x = -2 ln 2 · k · (x - y)``; the callers apply such constant factors.
"""

from typing import Any

import numpy as np
from numba import njit

from torchlong.kernels.exponential import FAST_MATH, gaussian, widen

Array = Any  # numba's own array types at compile time
# What only compiled code calls needs no cache and no wrappers, which take long to compile.
INNER: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
entry = njit(fastmath=FAST_MATH, cache=True, error_model="numpy", no_cfunc_wrapper=True)
compiled = njit(fastmath=FAST_MATH, **INNER)
inlined = njit(fastmath=FAST_MATH, forceinline=True, **INNER)

# A vectorised loop ends with a slow scalar one, unless its length is a multiple of this.
# Both are numpy's integers, since numba would compile a function anew for each literal.
WHOLE, ANY = np.intp(32), np.intp(1)


@compiled
def share(task: int, parts: int, points: int) -> tuple[int, int, int]:
    """The shape that a task works on, and the range of its points."""
    item, part = divmod(task, parts)
    return int(item), int(points * part // parts), int(points * (part + 1) // parts)


@inlined
def padded(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


@compiled
def cloud(points: Array, weights: Array, scale: float, multiple: int) -> Array:
    """Padded with weightless points to a ``multiple``."""
    widen()
    rows = np.zeros((6, padded(len(points), multiple)), points.dtype)
    for axis in range(points.shape[1]):
        for i in range(len(points)):
            rows[axis, i] = points[i, axis] * scale
    for axis in range(weights.shape[1]):
        for i in range(len(points)):
            rows[3 + axis, i] = weights[i, axis]
    return rows


@compiled
def unpack(rows: Array, first: int, factor: float, out: Array) -> None:
    """Write three rows, from ``first`` on, into an array of one row per point."""
    for axis in range(out.shape[1]):
        for i in range(len(out)):
            out[i, axis] = rows[first + axis, i] * factor


@compiled
def unpadded(weights: Array) -> int:
    """The number of points before the zero weights that pad a batch."""
    for j in range(len(weights), 0, -1):
        for axis in range(weights.shape[1]):
            if weights[j - 1, axis] != 0:
                return j
    return 0


@compiled
def convolve(x: Array, y: Array) -> Array:
    # There are usually far more targets than sources, so the vectors run over the targets.
    widen()
    out = np.zeros((3, x.shape[1]), x.dtype)
    for j in range(0, y.shape[1], 2):  # two exponentials hide each other's latency
        y0, y1, y2, b0, b1, b2 = y[0, j], y[1, j], y[2, j], y[3, j], y[4, j], y[5, j]
        e = min(j + 1, y.shape[1] - 1)
        z0, z1, z2, c0, c1, c2 = y[0, e], y[1, e], y[2, e], y[3, e], y[4, e], y[5, e]
        if e == j:
            c0 = c1 = c2 = x.dtype.type(0)
        for i in range(x.shape[1]):
            k = gaussian(x[0, i] - y0, x[1, i] - y1, x[2, i] - y2)
            h = gaussian(x[0, i] - z0, x[1, i] - z1, x[2, i] - z2)
            out[0, i] += k * b0 + h * c0
            out[1, i] += k * b1 + h * c1
            out[2, i] += k * b2 + h * c2
    return out


@compiled
def convolve_backward(x: Array, g: Array, y: Array) -> tuple[Array, Array]:
    """From the output's gradient ``g``: the sums for ``x``, and for ``y``."""
    widen()
    for_x, for_y = np.zeros((3, x.shape[1]), x.dtype), np.zeros_like(y)
    zero = x.dtype.type(0)
    for j in range(y.shape[1]):
        y0, y1, y2, b0, b1, b2 = y[0, j], y[1, j], y[2, j], y[3, j], y[4, j], y[5, j]
        p0 = p1 = p2 = w0 = w1 = w2 = zero
        for i in range(x.shape[1]):
            d0, d1, d2 = x[0, i] - y0, x[1, i] - y1, x[2, i] - y2
            g0, g1, g2 = g[0, i], g[1, i], g[2, i]
            k = gaussian(d0, d1, d2)
            pull = k * (g0 * b0 + g1 * b1 + g2 * b2)
            w0, w1, w2 = w0 + k * g0, w1 + k * g1, w2 + k * g2
            p0, p1, p2 = p0 + pull * d0, p1 + pull * d1, p2 + pull * d2
            for_x[0, i] += pull * d0
            for_x[1, i] += pull * d1
            for_x[2, i] += pull * d2
        for_y[0, j], for_y[1, j], for_y[2, j] = p0, p1, p2
        for_y[3, j], for_y[4, j], for_y[5, j] = w0, w1, w2
    return for_x, for_y


@compiled
def force_backward(x: Array, g: Array, slope: float, count: int) -> Array:
    """The sums behind the gradient of ``Σ_i g_i·Σ_j k (m_i·m_j) (x_i - x_j)``.

    By symmetry that is ``½ Σ_ij k (m_i·m_j) e`` with ``e = (g_i - g_j)·(x_i - x_j)``.
    """
    widen()
    out = np.zeros_like(x)
    zero, rate = x.dtype.type(0), x.dtype.type(slope)
    for i in range(count):
        x0, x1, x2, a0, a1, a2 = x[0, i], x[1, i], x[2, i], x[3, i], x[4, i], x[5, i]
        g0, g1, g2 = g[0, i], g[1, i], g[2, i]
        p0 = p1 = p2 = w0 = w1 = w2 = zero
        for j in range(x.shape[1]):
            d0, d1, d2 = x0 - x[0, j], x1 - x[1, j], x2 - x[2, j]
            h0, h1, h2 = g0 - g[0, j], g1 - g[1, j], g2 - g[2, j]
            k = gaussian(d0, d1, d2)
            e = h0 * d0 + h1 * d1 + h2 * d2
            pull = k * (a0 * x[3, j] + a1 * x[4, j] + a2 * x[5, j])
            p0 += pull * (h0 + rate * e * d0)
            p1 += pull * (h1 + rate * e * d1)
            p2 += pull * (h2 + rate * e * d2)
            w0, w1, w2 = w0 + k * e * x[3, j], w1 + k * e * x[4, j], w2 + k * e * x[5, j]
        out[0, i], out[1, i], out[2, i], out[3, i], out[4, i], out[5, i] = p0, p1, p2, w0, w1, w2
    return out


@compiled
def product(x: Array, y: Array, squared: bool, symmetric: bool, first: int, stride: int) -> float:
    """``Σ k (a_i·b_j)^power`` over the rows ``first, first + stride, …`` of ``x``.

    When ``y`` is ``x``, a row stops at the end of its own group of 32 columns and counts earlier
    groups twice. Whole groups leave no scalar remainder after the vectorised loop.
    """
    widen()
    total = 0.0
    zero = x.dtype.type(0)
    for i in range(first, x.shape[1], stride):
        x0, x1, x2, a0, a1, a2 = x[0, i], x[1, i], x[2, i], x[3, i], x[4, i], x[5, i]
        group = i - i % 32 if symmetric else 0
        end = min(group + 32, y.shape[1]) if symmetric else y.shape[1]
        for begin, stop, count in ((0, group, 2.0), (group, end, 1.0)):
            row = zero
            for j in range(np.uintp(begin), np.uintp(stop)):
                k = gaussian(x0 - y[0, j], x1 - y[1, j], x2 - y[2, j])
                dot = a0 * y[3, j] + a1 * y[4, j] + a2 * y[5, j]
                row += k * dot * dot if squared else k * dot
            total += count * row
    return total


@compiled
def product_and_gradient(x: Array, y: Array, squared: bool) -> tuple[float, Array]:
    """The product, and the sums behind its gradient with respect to ``x``."""
    widen()
    total, out = 0.0, np.empty_like(x)
    zero = x.dtype.type(0)
    for i in range(x.shape[1]):
        x0, x1, x2, a0, a1, a2 = x[0, i], x[1, i], x[2, i], x[3, i], x[4, i], x[5, i]
        p0 = p1 = p2 = w0 = w1 = w2 = zero
        for j in range(y.shape[1]):
            d0, d1, d2 = x0 - y[0, j], x1 - y[1, j], x2 - y[2, j]
            dot = a0 * y[3, j] + a1 * y[4, j] + a2 * y[5, j]
            k = gaussian(d0, d1, d2)
            k = k * dot if squared else k
            pull = k * dot
            p0, p1, p2 = p0 + pull * d0, p1 + pull * d1, p2 + pull * d2
            w0, w1, w2 = w0 + k * y[3, j], w1 + k * y[4, j], w2 + k * y[5, j]
        total += a0 * np.float64(w0) + a1 * np.float64(w1) + a2 * np.float64(w2)
        out[0, i], out[1, i], out[2, i], out[3, i], out[4, i], out[5, i] = p0, p1, p2, w0, w1, w2
    return total, out
