"""The field of a geodesic that transports momenta, and its adjoint, compiled for one state.

:func:`torchlong.geometry.transport.transport_field` gives the equation. A state has ``n`` control
points, ``count`` sets of ``n`` momenta of which the first is the geodesic's own, and the points
that it carries. Here each set is ``(3, n)``. With ``o = c_i - c_j`` and ``E = -K / width²``,

    V = K w,    D_ij = E_ij o·(V_i - V_j),    C_ij = m_i·w_j + m_j·w_i,
    dw_i/dt = (K⁻¹ (D m - D₀ w))_i - Σ_j E_ij C_ij o,    where D₀ is the D of m itself.
"""

import numpy as np

from torchlong.kernels import loops
from torchlong.kernels.exponential import SCALE, SLOPE
from torchlong.kernels.loops import ANY, WHOLE, Array, compiled, entry, inlined


@entry
def field(state: Array, n: int, width: float, out: Array, matrices: Array, sets: Array) -> None:
    """``matrices`` gets K and its Cholesky factor, and ``sets`` each V and each ``K⁻¹ (…)``."""
    count, rate, (gram, root) = sets.shape[1], -1 / width**2, (matrices[0], matrices[1])
    rows = _by_sets(state, n, count + 1)
    c, w, v, solved = rows[0], rows[1:], sets[0], sets[1]
    for i in range(n):
        for j in range(i + 1):
            square = (c[0, i] - c[0, j]) ** 2 + (c[1, i] - c[1, j]) ** 2 + (c[2, i] - c[2, j]) ** 2
            gram[i, j] = gram[j, i] = np.exp(rate * square)
            rest = gram[i, j] - _dot(root[i], root[j], j)
            root[i, j] = np.sqrt(rest) if i == j else rest / root[j, j]
    _add_products(gram, w, v)

    rates, m, own = np.zeros((count + 1, 3, n)), w[0], v[0]
    for s in range(count):
        x, u = w[s], v[s]
        for i in range(n):
            b0 = b1 = b2 = g0 = g1 = g2 = 0.0
            for j in range(n):
                o0 = c[0, i] - c[0, j]
                o1 = c[1, i] - c[1, j]
                o2 = c[2, i] - c[2, j]
                e = rate * gram[i, j]
                d, d0 = e * _along(o0, o1, o2, u, i, j), e * _along(o0, o1, o2, own, i, j)
                pull = e * _coupling(m, x, i, j)
                b0 = b0 + d * m[0, j] - d0 * x[0, j]
                b1 = b1 + d * m[1, j] - d0 * x[1, j]
                b2 = b2 + d * m[2, j] - d0 * x[2, j]
                g0, g1, g2 = g0 + pull * o0, g1 + pull * o1, g2 + pull * o2
            if s:
                solved[s, 0, i], solved[s, 1, i], solved[s, 2, i] = b0, b1, b2
            rates[s + 1, 0, i], rates[s + 1, 1, i], rates[s + 1, 2, i] = -g0, -g1, -g2
    _solve(root, solved)
    _add_sets(rates, out, 0)
    _add_sets(v[:1], out, 0)
    _add_sets(solved, out, n)

    first, scale = (count + 1) * n, SCALE / width
    sources = _low_cloud(state[:n], state[n : 2 * n], scale, ANY)
    loops.unpack(
        loops.convolve(_low_cloud(state[first:], state[first:], scale, WHOLE), sources),
        0,
        1.0,
        out[first:],
    )


@entry
def pull_back(
    state: Array, n: int, width: float, upstream: Array, matrices: Array, sets: Array, out: Array
) -> None:
    count, rate, gram = sets.shape[1], -1 / width**2, matrices[0]
    rows, pulls = _by_sets(state, n, count + 1), _by_sets(upstream, n, count + 1)
    c, w, m, v, solved = rows[0], rows[1:], rows[1], sets[0], sets[1]
    duals = _by_sets(upstream[n:], n, count)
    for_v = np.zeros((count, 3, n))
    found = np.zeros((count + 1, 3, n))
    _solve(matrices[1], duals)
    for k in range(3):
        for i in range(n):
            duals[0, k, i], for_v[0, k, i] = 0.0, pulls[0, k, i]
    weights = np.empty(n)  # of a row of one set's D, and of its transpose
    for s in range(count):
        x, u, r, dual = w[s], v[s], pulls[s + 1], duals[s]
        for i in range(n):
            for j in range(n):
                weights[j] = _coupling(dual, m, i, j)
            for other in range(1, 1 if s else count):
                for j in range(n):
                    weights[j] -= _coupling(duals[other], w[other], i, j)
            c0 = c1 = c2 = v0 = v1 = v2 = m0 = m1 = m2 = w0 = w1 = w2 = 0.0
            for j in range(n):
                o0 = c[0, i] - c[0, j]
                o1 = c[1, i] - c[1, j]
                o2 = c[2, i] - c[2, j]
                e = rate * gram[i, j]
                f, both, own = (
                    e * weights[j],
                    e * _coupling(m, x, i, j),
                    e * _along(o0, o1, o2, v[0], i, j),
                )
                t, q = _along(o0, o1, o2, u, i, j), -_along(o0, o1, o2, r, i, j)
                pull, t, q = 2 * rate * (f * t + q * both), e * t, e * q
                c0 += pull * o0 + f * (u[0, i] - u[0, j]) - both * (r[0, i] - r[0, j])
                c1 += pull * o1 + f * (u[1, i] - u[1, j]) - both * (r[1, i] - r[1, j])
                c2 += pull * o2 + f * (u[2, i] - u[2, j]) - both * (r[2, i] - r[2, j])
                v0, v1, v2 = v0 + f * o0, v1 + f * o1, v2 + f * o2
                m0 += q * x[0, j] + t * dual[0, j]
                m1 += q * x[1, j] + t * dual[1, j]
                m2 += q * x[2, j] + t * dual[2, j]
                w0 += q * m[0, j] - own * dual[0, j]
                w1 += q * m[1, j] - own * dual[1, j]
                w2 += q * m[2, j] - own * dual[2, j]
            _add_at(found[0], i, c0, c1, c2)
            _add_at(found[1], i, m0, m1, m2)
            _add_at(found[s + 1], i, w0, w1, w2)
            _add_at(for_v[s], i, v0, v1, v2)

    _add_products(gram, for_v, found[1:])
    for s in range(count):
        for i in range(n):
            g0 = g1 = g2 = 0.0
            for j in range(n):
                pull = gram[i, j] * (
                    _coupling(for_v[s], w[s], i, j) - _coupling(duals[s], solved[s], i, j)
                )
                g0 = g0 + pull * (c[0, i] - c[0, j])
                g1 = g1 + pull * (c[1, i] - c[1, j])
                g2 = g2 + pull * (c[2, i] - c[2, j])
            _add_at(found[0], i, 2 * rate * g0, 2 * rate * g1, 2 * rate * g2)

    first, scale = (count + 1) * n, SCALE / width
    sources = _low_cloud(state[:n], state[n : 2 * n], scale, ANY)
    targets = _low_cloud(state[first:], upstream[first:], scale, WHOLE)
    moving, for_sources = loops.convolve_backward(targets, targets[3:], sources)
    loops.unpack(moving, 0, SLOPE * scale, out[first:])
    loops.unpack(for_sources, 0, -SLOPE * scale, out[:n])
    loops.unpack(for_sources, 3, 1.0, out[n : 2 * n])
    _add_sets(found, out, 0)


@inlined
def _add_at(rows: Array, i: int, a: float, b: float, c: float) -> None:
    rows[0, i] += a
    rows[1, i] += b
    rows[2, i] += c


@inlined
def _along(o0: float, o1: float, o2: float, u: Array, i: int, j: int) -> float:
    return o0 * (u[0, i] - u[0, j]) + o1 * (u[1, i] - u[1, j]) + o2 * (u[2, i] - u[2, j])


@inlined
def _coupling(a: Array, b: Array, i: int, j: int) -> float:
    forth = a[0, i] * b[0, j] + a[1, i] * b[1, j] + a[2, i] * b[2, j]
    return forth + a[0, j] * b[0, i] + a[1, j] * b[1, i] + a[2, j] * b[2, i]


@inlined
def _dot(a: Array, b: Array, length: int) -> float:
    total = 0.0
    for k in range(length):
        total += a[k] * b[k]
    return total


@compiled
def _by_sets(rows: Array, n: int, count: int) -> Array:
    sets = np.zeros((count, 3, n))
    for s in range(count):
        for i in range(n):
            for k in range(rows.shape[1]):
                sets[s, k, i] = rows[s * n + i, k]
    return sets


@compiled
def _add_sets(sets: Array, rows: Array, first: int) -> None:
    for s in range(len(sets)):
        for i in range(sets.shape[2]):
            for k in range(rows.shape[1]):
                rows[first + s * sets.shape[2] + i, k] += sets[s, k, i]


@compiled
def _add_products(gram: Array, sets: Array, out: Array) -> None:
    for s in range(len(sets)):
        for k in range(3):
            for i in range(len(gram)):
                out[s, k, i] += _dot(gram[i], sets[s, k], len(gram))


@compiled
def _solve(root: Array, sets: Array) -> None:
    """In place, for all sets but the first."""
    for s in range(1, len(sets)):
        for k in range(3):
            x = sets[s, k]
            for i in range(len(x)):
                x[i] = (x[i] - _dot(root[i], x, i)) / root[i, i]
            for i in range(len(x) - 1, -1, -1):
                x[i] = value = x[i] / root[i, i]
                for j in range(i):
                    x[j] -= root[i, j] * value


@compiled
def _low_cloud(points: Array, weights: Array, scale: float, multiple: int) -> Array:
    return loops.cloud(points.astype(np.float32), weights.astype(np.float32), scale, multiple)
