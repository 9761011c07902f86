"""One geodesic, tabulated so that any number of times share its integration."""

import math
from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.errors import InputError
from torchlong.geometry.integration import check_steps, runge_kutta, stack_rows
from torchlong.geometry.shooting import carried_along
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
        parts = [control_points, momenta, vectors.flatten(0, 1), points]
        self._rows = [len(part) for part in parts]
        self._start, self._stride = torch.cat([part.double() for part in parts]), stride
        small = len(momenta) <= _MOST_FUSED and len(self._start) <= _MOST_ROWS
        self._fused = small and kernel._fuses(points)
        self._course: Any = None
        if kernel._compiles(points) and len(momenta) <= _MOST_COMPILED:
            from torchlong.kernels.geodesics import Course

            sizes = len(momenta), 1 + len(vectors)
            self._course = Course(self._start, *sizes, kernel.width, stride * kernel.width)
        elif not self._fused:
            slope = self._field(self._start[None])
            speed = slope[0, : len(momenta)].detach().norm(dim=-1).max()
            self._step = stride * kernel.width / speed.clamp(min=1e-100)
            # Entry k holds the times -k and +k steps, which are integrated as one batch.
            self._states, self._slopes = [self._start[None]], [slope]

    def at(self, times: Tensor | float) -> GeodesicState:
        """The geodesic at ``times (...)``, in float64."""
        times, (n, _, carried, _) = self._as_tensor(times), self._rows
        if self._fused:
            from torchlong.kernels.cuda.integrators import follow

            width = self.kernel.width
            options = 1 + carried // n, width, self._stride * width, _MOST_STEPS
            state = follow(self._start, times.reshape(-1), n, *options)
        else:
            weights, table = self._interpolation(times.reshape(-1))
            state = weights @ table.flatten(1)
        state = state.reshape(*times.shape, *self._start.shape)
        centres, momenta, vectors, points = state.split(self._rows, -2)
        return GeodesicState(centres, momenta, vectors.unflatten(-2, (carried // n, n)), points)

    def exp_parallel(self, times: Tensor, coefficients: Tensor, steps: int = 10) -> Tensor:
        """The points ``(..., m, d)`` on exp-parallel curves (Bône 2018, eq. 3).

        The space shift at each of ``times (...)`` mixes the vectors by ``coefficients (..., l)``.
        Transport is linear, so the vectors were transported once for all.
        """
        check_steps(steps)
        if not self._rows[2]:
            return self.at(times).points.to(self._dtype)
        return self._shot(self._departures(times, coefficients), steps)

    def _departures(self, times: Tensor, coefficients: Tensor) -> Tensor:
        """``(..., 2 n + m, d)``: each space shift, the control points and the points."""
        times, (n, _, carried, m) = self._as_tensor(times), self._rows
        if self._fused or coefficients.shape != (*times.shape[:1], carried // n) or times.ndim != 1:
            centres, _, vectors, points = self.at(times)
            shifts = coefficients[..., None, :].to(vectors) @ vectors.flatten(-2)
            shifts = shifts.squeeze(-2).unflatten(-1, (n, -1))
            return stack_rows([shifts, centres, points], 1.0, 1)[0].to(self._dtype)
        # The vectors are mixed and interpolated at one stroke.
        weights, table = self._interpolation(times)
        centres, _, vectors, points = table.split(self._rows, 1)
        shifts = (weights[..., None] * coefficients[:, None]).flatten(1)
        shifts = shifts @ vectors.reshape(shifts.shape[1], -1)
        places = weights @ torch.cat([centres, points], 1).flatten(1)
        parts = [x.to(self._dtype) for x in (shifts, places)]
        return torch.cat(parts, 1).unflatten(1, (2 * n + m, -1))

    def _shot(self, state: Tensor, steps: int) -> Tensor:
        n, _, _, m = self._rows
        return carried_along(self.kernel, state, n, 1 / steps, steps).split([2 * n, m], -2)[1]

    def _detached(self) -> "Geodesic":
        """With no graph, but as far as it has been integrated."""
        other = copy(self)
        other.control_points, other._start = self.control_points.detach(), self._start.detach()
        if self._course:
            other._course = self._course.detach()
        elif not self._fused:
            other._states = [x.detach() for x in self._states]
            other._slopes = [x.detach() for x in self._slopes]
        return other

    def _as_tensor(self, times: Tensor | float) -> Tensor:
        if isinstance(times, float):  # a copy to a GPU would wait for it
            return self._start.new_full((), times)
        return torch.as_tensor(times, dtype=torch.float64, device=self._start.device)

    def _interpolation(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """Weights ``(times, k)``, NaN for a time that is lost; and the table ``(k, …)``."""
        if self._course:
            return self._course.at(times, _MOST_STEPS)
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
        return weights.masked_fill(lost[:, None], torch.nan), table.where(sound[:, None, None], 0.0)

    def _extend(self, count: int) -> None:
        step = torch.stack([-self._step, self._step])[:, None, None]
        while len(self._states) < count:
            state = runge_kutta(self._field, self._states[-1], step, self._slopes[-1])
            self._slopes.append(self._field(state))  # first, in case it runs out of memory
            self._states.append(state)

    def _field(self, state: Tensor) -> Tensor:
        n, _, carried, m = self._rows
        centres, rows, points = state.split([n, n + carried, m], -2)
        low = (part.to(self._dtype) for part in (points, centres, rows[:, :n]))
        velocity = self.kernel.convolve(*low).double()
        return torch.cat([*transport_field(self.kernel, centres, rows), velocity], -2)


class PiecewiseGeodesic:
    """Geodesics that join (Chevallier 2019, §5.1). With one piece, it is that geodesic.

    The first ends where the second begins, which is where all is given, the ``momenta (pieces, n,
    d)`` too. Each inner piece lasts for one unit. *Progress* ``(times, pieces)`` is how far each
    piece has been followed: backwards for the first of several, and forwards for the others.
    """

    def __init__(
        self,
        kernel: GaussianKernel,
        control_points: Tensor,
        momenta: Tensor,
        points: Tensor,
        vectors: Tensor,
    ) -> None:
        self._pieces = [Geodesic(kernel, control_points, momenta[0], points, vectors)]
        carried = torch.cat([vectors, momenta[1:].flip(0)]) if len(momenta) > 1 else vectors
        for later in range(len(momenta) - 2, -1, -1):
            self._pieces.append(Geodesic(kernel, control_points, carried[-1], points, carried[:-1]))
            if later:
                control_points, _, carried, end = self._pieces[-1].at(1.0)
                points = end.to(points.dtype)

    def at(self, progress: Tensor) -> GeodesicState:
        """With no vectors."""
        states = [x.at(own) for x, own in zip(self._pieces, progress.T, strict=True)]
        centres, momenta, points = (_current([x[k] for x in states], progress) for k in (0, 1, 3))
        return GeodesicState(centres, momenta, momenta[:, None][:, :0], points)

    def exp_parallel(self, progress: Tensor, coefficients: Tensor, steps: int) -> Tensor:
        """As :meth:`Geodesic.exp_parallel`, in one flow."""
        first, count = self._pieces[0], len(self._pieces)
        if not coefficients.shape[1]:
            return self.at(progress).points.to(first._dtype)
        departures = [first._departures(progress[:, 0], coefficients)] + [
            self._pieces[k]._departures(progress[:, k], pad(coefficients, (0, count - 1 - k)))
            for k in range(1, count)
        ]
        return first._shot(_current(departures, progress), steps)

    def detach(self) -> "PiecewiseGeodesic":
        other = copy(self)
        other._pieces = [x._detached() for x in self._pieces]
        return other


def _current(states: list[Tensor], progress: Tensor) -> Tensor:
    """For each time, the state of the last piece that has begun."""
    found = states[0]
    for k in range(1, len(states)):
        found = torch.where(progress[:, k, None, None] > 0, states[k], found)
    return found
