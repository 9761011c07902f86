"""Geodesics of diffeomorphisms: Hamilton's equations (Bône 2018, eq. 1) and the flow they drive."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlong.geometry.integration import runge_kutta, stack_rows
from torchlong.kernels import GaussianKernel

_LONE_PAIRS = 2**20
_MOST_STEPS = 128


def inner_product(kernel: GaussianKernel, control_points: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """``aᵀ K b`` for momenta ``(..., n, d)``. With ``a = b`` it is twice the energy."""
    return (a * (kernel.matrix(control_points, control_points) @ b)).sum((-1, -2))


def shoot(
    kernel: GaussianKernel,
    control_points: Tensor,
    momenta: Tensor,
    duration: float | Tensor = 1.0,
    steps: int = 10,
) -> tuple[Tensor, Tensor]:
    """The control points and momenta after following their geodesic.

    Parameters
    ----------
    control_points, momenta
        ``(..., n, d)``.
    duration
        Of either sign; a tensor broadcasts with the batch.
    steps
        Of fourth-order Runge-Kutta. Allow one for each third of a width that a point travels.
    """
    return integrate(kernel, control_points, momenta, momenta[..., :0, :], duration, steps)[:2]


def flow(
    kernel: GaussianKernel,
    control_points: Tensor,
    momenta: Tensor,
    points: Tensor,
    duration: float | Tensor = 1.0,
    steps: int = 10,
) -> Tensor:
    """Where the geodesic of :func:`shoot` carries ``points (..., m, d)``."""
    return integrate(kernel, control_points, momenta, points, duration, steps)[2]


def refined(
    solve: Callable[[Tensor, int], Tensor], count: int, steps: int, tolerance: float
) -> Tensor:
    """``(count, m, d)``: flows, each with as many steps as its own error asks for.

    ``solve(rows, steps)`` gives some of them. A flow keeps its steps if doubling them moves no
    point by more than the tolerance. The change to more is gradual, so that the result is
    continuous in the momenta. One that never settles is NaN.
    """

    def improved(rows: Tensor, coarse: Tensor, steps: int) -> Tensor:
        if steps > _MOST_STEPS:
            return coarse * torch.nan
        fine = solve(rows, 2 * steps)
        error = (fine - coarse).norm(dim=-1).amax(-1).nan_to_num(torch.inf)
        share = (error / tolerance - 1).clamp(0, 1)[:, None, None]
        if (rough := error > tolerance).any():
            fine[rough] = improved(rows[rough.cpu()], fine[rough], 2 * steps)
        return torch.where(share < 1, coarse + share * (fine - coarse), fine)

    rows = torch.arange(count, device="cpu")
    return improved(rows, solve(rows, steps), steps)


def integrate(
    kernel: GaussianKernel,
    control_points: Tensor,
    momenta: Tensor,
    points: Tensor,
    duration: float | Tensor,
    steps: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """The control points and momenta of :func:`shoot`, and the points of :func:`flow`, at once."""
    n, m = control_points.shape[-2], points.shape[-2]
    state, step = stack_rows([momenta, control_points] + ([points] if m else []), duration, steps)
    momenta, control_points, points = carried_along(kernel, state, n, step, steps).split(
        [n, n, m], -2
    )
    return control_points, momenta, points


def carried_along(
    kernel: GaussianKernel, state: Tensor, n: int, step: Tensor | float, steps: int
) -> Tensor:
    """Likewise, of one tensor that has ``n`` momenta, the control points, and then the points."""
    m = state.shape[-2] - 2 * n

    def field(state: Tensor) -> Tensor:
        momenta, moving = state.split([n, n + m], -2)
        centres = moving[..., :n, :]
        velocities = kernel.convolve(moving, centres, momenta)
        return torch.cat([kernel.force(centres, momenta), velocities], -2)

    if isinstance(step, float) and kernel._fuses(state):
        from torchlong.kernels.cuda.integrators import flow as on_gpu

        return on_gpu(state, n, kernel.width, step, steps)
    # Threads share out shapes, so a lone large one is better served by the sums' own threads.
    if (
        isinstance(step, float)
        and (state.ndim > 2 or n * m < _LONE_PAIRS)
        and kernel._compiles(state)
    ):
        from torchlong.kernels import integrators

        return integrators.flow(state, n, kernel.width, step, steps)
    for _ in range(steps):
        state = runge_kutta(field, state, step)
    return state
