"""Parallel transport of momenta along a geodesic, and exp-parallel curves (Bône 2018, §2.3)."""

import torch
from torch import Tensor

from torchlong.errors import InputError
from torchlong.geometry.integration import runge_kutta, stack_rows
from torchlong.geometry.shooting import flow, inner_product, integrate, shoot
from torchlong.kernels import GaussianKernel


def transport(
    kernel: GaussianKernel,
    control_points: Tensor,
    momenta: Tensor,
    vectors: Tensor,
    duration: float | Tensor = 1.0,
    steps: int = 10,
    method: str = "exact",
) -> Tensor:
    """Carry the momenta ``vectors (..., n, d)`` to the end of the geodesic of :func:`shoot`.

    ``"exact"`` integrates the transport equation to fourth order. ``"fanning"`` is the paper's
    first-order scheme, which needs geodesics alone. Both solve with the kernel matrix, which is
    ill-conditioned when control points come close, so both work in float64.
    """
    if method not in ("exact", "fanning"):
        raise InputError(f"Unknown transport method {method!r}. Choose 'exact' or 'fanning'.")
    parts = [control_points.double(), momenta.double(), vectors.double()]
    state, step = stack_rows(parts, duration, steps)
    n = control_points.shape[-2]
    step = step if isinstance(step, Tensor) else state.new_full((1, 1), step)

    def field(state: Tensor) -> Tensor:
        return torch.cat(transport_field(kernel, state[..., :n, :], state[..., n:, :]), -2)

    for _ in range(steps):
        state = runge_kutta(field, state, step) if method == "exact" else _fan(kernel, state, step)
    return state[..., 2 * n :, :].to(vectors.dtype)


def exp_parallel(
    kernel: GaussianKernel,
    control_points: Tensor,
    momenta: Tensor,
    space_shift: Tensor,
    points: Tensor,
    duration: float | Tensor = 1.0,
    steps: int = 10,
) -> Tensor:
    """``points (..., m, d)`` on the curve exp-parallel to a geodesic, after a duration (eq. 3).

    For many times on one geodesic, :meth:`Geodesic.exp_parallel` shares the work.
    """
    centres, _, moved = integrate(kernel, control_points, momenta, points, duration, steps)
    shift = transport(kernel, control_points, momenta, space_shift, duration, steps)
    return flow(kernel, centres, shift, moved, 1.0, steps)


def transport_field(kernel: GaussianKernel, centres: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The rates of control points ``(..., n, d)`` and of stacked momenta ``(..., l·n, d)``.

    The first ``n`` rows are the geodesic's own momenta ``m``. With ``K′[v]`` the derivative of
    the kernel matrix as the control points move with velocity ``v``, every ``w`` follows

        dw/dt = ½ K⁻¹ (K′[Kw] m − K′[Km] w) − ½ ∇c (mᵀ K w),

    which for ``w = m`` is Hamilton's equation.
    """
    n, d = centres.shape[-2:]
    w = rows.unflatten(-2, (-1, n))
    m = w[..., :1, :, :]
    offsets = centres.unsqueeze(-2) - centres.unsqueeze(-3)
    gram = torch.exp(offsets.square().sum(-1) / -(kernel.width**2))
    half_slope = (gram / -(kernel.width**2)).unsqueeze(-1) * offsets  # ½ ∂K_ij / ∂c_i
    velocities = gram.unsqueeze(-3) @ w

    one_sided = torch.einsum("...ija,...lia->...lij", half_slope, velocities)
    derivative = one_sided + one_sided.mT
    bracket = derivative @ m - derivative[..., :1, :, :] @ w
    # A singular matrix gives NaN, which the sampler rejects; checking would stall a GPU.
    solved, _ = torch.linalg.solve_ex(gram, bracket.movedim(-3, -2).flatten(-2))
    coupling = m @ w.mT
    gradient = torch.einsum("...ija,...lij->...lia", half_slope, coupling + coupling.mT)
    rates = solved.unflatten(-1, (-1, d)).movedim(-2, -3) - gradient
    return velocities[..., 0, :, :], rates.flatten(-3, -2)


def _fan(kernel: GaussianKernel, state: Tensor, step: Tensor) -> Tensor:
    """One step of the fanning scheme: a Jacobi field by central differences, then rescaling."""
    centres, m, w = state.chunk(3, -2)

    def dot(at: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return inner_product(kernel, at, a, b)[..., None, None]

    tiny, duration = 1e-200, step[..., 0, 0]
    squared, along = dot(centres, w, w), dot(centres, w, m)
    # The fan opens by a fixed small share of a width, whatever the units and the size of w.
    nudge = 1e-4 * kernel.width * w / (squared * step.square() + tiny).sqrt()
    fan, fan_momenta = shoot(kernel, centres, torch.stack([m, m + nudge, m - nudge]), duration, 1)
    end, m_end = fan[0], fan_momenta[0]
    jacobi, _ = torch.linalg.solve_ex(kernel.matrix(end, end), (fan[1] - fan[2]) * step.sign())

    # Restore the two things that transport keeps: w's norm, and its product with m.
    speed = dot(end, m_end, m_end) + tiny
    across = jacobi - dot(end, jacobi, m_end) / speed * m_end
    wanted = (squared - along.square() / (dot(centres, m, m) + tiny)).clamp(min=tiny)
    moved = along / speed * m_end + across * (wanted / (dot(end, across, across) + tiny)).sqrt()
    return torch.cat([end, m_end, torch.where(step == 0, w, moved)], -2)
