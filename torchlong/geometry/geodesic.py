"""One geodesic, tabulated so that any number of times share its integration."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.errors import InputError
from torchlong.geometry.integration import runge_kutta
from torchlong.geometry.shooting import flow
from torchlong.geometry.transport import transport_field
from torchlong.kernels import GaussianKernel

_MOST_STEPS = 64
_MOST_COMPILED = 300  # control points; its solver has one thread, and a cubic cost
_MOST_FUSED, _MOST_ROWS = 128, 20_000  # likewise on a GPU, where it has two blocks of threads


class GeodesicState(NamedTuple):
    """A geodesic at some times. Each tensor starts with the axes of the times."""

    control_points: Tensor
    momenta: Tensor
    vectors: Tensor
    points: Tensor


class Geodesic:
    """A geodesic that carries points, and transports vectors, forwards and backwards from time 0.

    It is integrated on a grid as far as the times asked for, and interpolated by cubic Hermite
    splines. The grid's step follows the speed, so the unit of time does not matter. Times more
    than 64 steps away give NaN.

    Parameters
    ----------
    control_points, momenta
        ``(n, d)``.
    points
        ``(m, d)``. Their sums run in their own dtype, and all else in float64.
    vectors
        Momenta ``(l, n, d)`` to transport.
    stride
        How far the fastest control point moves in one step, as a share of the kernel's width.
    """

    def __init__(
        self,
        kernel: GaussianKernel,
        control_points: Tensor,
        momenta: Tensor,
        points: Tensor,
        vectors: Tensor | None = None,
        stride: float = 0.3,
    ) -> None:
        vectors = momenta[None][:0] if vectors is None else vectors
        unbatched = control_points.ndim == points.ndim == 2
        if not (unbatched and control_points.shape == momenta.shape == vectors.shape[1:]):
            raise InputError(
                "A Geodesic needs control points and momenta of one shape (n, d), points (m, d) "
                "and vectors (l, n, d). For a batch of geodesics use flow() or exp_parallel()."
            )
        self.kernel, self.control_points = kernel, control_points
        self._dtype = points.dtype
        self._compiled = kernel._compiles(points) and len(momenta) <= _MOST_COMPILED
        parts = [control_points, momenta, vectors.flatten(0, 1), points]
        self._rows = [len(part) for part in parts]
        self._start, self._stride = torch.cat([part.double() for part in parts]), stride
        small = len(momenta) <= _MOST_FUSED and len(self._start) <= _MOST_ROWS
        self._fused = small and kernel._fuses(points)
        if not self._fused:
            slope = self._field(self._start[None])
            speed = slope[0, : len(momenta)].detach().norm(dim=-1).max()
            self._step = stride * kernel.width / speed.clamp(min=1e-100)
            # Entry k holds the times -k and +k steps, which are integrated as one batch.
            self._states, self._slopes = [self._start[None]], [slope]

    def at(self, times: Tensor | float) -> GeodesicState:
        """The geodesic at ``times (...)``, in float64."""
        if isinstance(times, float):
            times = self._start.new_full((), times)
        times = torch.as_tensor(times, dtype=torch.float64, device=self._start.device)
        n, _, carried, _ = self._rows
        if self._fused:
            from torchlong.kernels.cuda.integrators import follow

            width, flat = self.kernel.width, times.reshape(-1)
            options = 1 + carried // n, width, self._stride * width, _MOST_STEPS
            state = follow(self._start, flat, n, *options).view(*times.shape, *self._start.shape)
        else:
            state = self._interpolated(times)
        centres, momenta, vectors, points = state.split(self._rows, -2)
        return GeodesicState(centres, momenta, vectors.unflatten(-2, (carried // n, n)), points)

    def _interpolated(self, times: Tensor) -> Tensor:
        position = times / self._step
        within = position.abs() <= _MOST_STEPS
        position = torch.where(within, position, 0.0)
        count = math.ceil(position.detach().abs().max().item()) + 1
        self._extend(count)

        reach = torch.arange(1, count, dtype=torch.float64, device=times.device)
        nodes = torch.cat([reach.new_zeros(1), torch.stack([-reach, reach], 1).flatten()])
        offset = position.unsqueeze(-1) - nodes
        gap = offset.abs()
        fade = (1 - gap).clamp(min=0).square()
        weights = torch.cat([fade * (1 + 2 * gap), fade * offset * self._step], -1)
        table = torch.cat(self._states[:count] + self._slopes[:count])
        # Where the integration blew up, only the times that touch those nodes are lost.
        sound = table.isfinite().flatten(1).all(1)
        lost = ~within | ((weights != 0) & ~sound).any(-1)
        state = weights @ torch.where(sound[:, None], table.flatten(1), 0.0)
        return torch.where(lost.unsqueeze(-1), torch.nan, state).unflatten(-1, table.shape[1:])

    def exp_parallel(self, times: Tensor, coefficients: Tensor, steps: int = 10) -> Tensor:
        """The points ``(..., m, d)`` on exp-parallel curves (Bône 2018, eq. 3).

        The space shift at each of ``times (...)`` mixes the vectors by ``coefficients (..., l)``.
        Transport is linear, so the vectors were transported once for all.
        """
        frame = self.at(times)
        points = frame.points.to(self._dtype)
        if not self._rows[2]:
            return points
        shift = (coefficients[..., None, None] * frame.vectors).sum(-3).to(self._dtype)
        return flow(self.kernel, frame.control_points.to(self._dtype), shift, points, 1.0, steps)

    def _extend(self, count: int) -> None:
        step = torch.stack([-self._step, self._step])[:, None, None]
        while len(self._states) < count:
            state = runge_kutta(self._field, self._states[-1], step, self._slopes[-1])
            self._slopes.append(self._field(state))  # first, in case it runs out of memory
            self._states.append(state)

    def _field(self, state: Tensor) -> Tensor:
        n, _, carried, m = self._rows
        if self._compiled:
            from torchlong.kernels import integrators

            return integrators.geodesic_field(state, n, 1 + carried // n, self.kernel.width)
        centres, rows, points = state.split([n, n + carried, m], -2)
        low = (part.to(self._dtype) for part in (points, centres, rows[:, :n]))
        velocity = self.kernel.convolve(*low).double()
        return torch.cat([*transport_field(self.kernel, centres, rows), velocity], -2)
