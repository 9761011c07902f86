"""One geodesic's table and the weights that interpolate it, each as one step of autograd.

They give what :mod:`torchlong.geometry.geodesic` does in torch, for float32 points on the CPU.
A state is laid out as :mod:`.transports` says.
"""

from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlong.kernels import transports

_REACHES, _WEIGHTS = (0.5, 0.5, 1.0, 0.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class _Stage(NamedTuple):
    state: np.ndarray
    slope: np.ndarray
    matrices: np.ndarray
    sets: np.ndarray


class Course:
    """Integrated in each direction as far as it was asked. ``stride`` is a step's longest move."""

    def __init__(self, start: Tensor, n: int, sets: int, width: float, stride: float) -> None:
        self._start, self._sizes, self._width = start, (n, sets), float(width)
        first = self._stage(start.detach().contiguous().numpy())
        self._step = stride / max(np.linalg.norm(first.slope[:n], axis=1).max(), 1e-100)
        self._sides = [first], [first]
        self._table: Tensor | None = None

    def at(self, times: Tensor, most: int) -> tuple[Tensor, Tensor]:
        """Weights ``(times, k)``, NaN for a time that is lost; and the table ``(k, …)``."""
        with np.errstate(all="ignore"):
            position = times.detach().numpy() / self._step
            within = np.abs(position) <= most
            position = np.where(within, position, 0.0)
            reaches = np.ceil([-position.min(initial=0), position.max(initial=0)])
            if self._extended(reaches.astype(int)) or self._table is None:
                with torch.enable_grad():  # it may be asked for again, with gradients
                    self._table, self._sound = _Table.apply(self._start, self)
        offset = position[:, None] - np.arange(
            -(len(self._sides[0]) // 4), len(self._sides[1]) // 4 + 1
        )
        gap = np.abs(offset)
        near = (1 - gap).clip(0)
        weights = np.hstack([near**2 * (1 + 2 * gap), near**2 * offset * self._step])
        weights[~within | ((weights != 0) & ~self._sound).any(1)] = np.nan
        if not (torch.is_grad_enabled() and times.requires_grad):
            return torch.from_numpy(weights), self._table
        rates = np.hstack([-6 * offset * near / self._step, near * (1 - 3 * gap)])
        return _Weights.apply(times, weights, rates), self._table

    def detach(self) -> "Course":
        other = copy(self)
        other._start, other._sides = self._start.detach(), ([*self._sides[0]], [*self._sides[1]])
        other._table = None if self._table is None else self._table.detach()
        return other

    def _extended(self, reaches: np.ndarray) -> bool:
        before = sum(map(len, self._sides))
        for stages, reach, step in zip(
            self._sides, reaches, (-self._step, self._step), strict=True
        ):
            for count in range(len(stages) - 1, 4 * reach):
                own = stages[count // 4 * 4 :]
                if count % 4 < 3:
                    move = step * _REACHES[count % 4] * own[-1].slope
                else:
                    move = (
                        step / 6 * (own[0].slope + own[3].slope + 2 * (own[1].slope + own[2].slope))
                    )
                stages.append(self._stage(own[0].state + move))
        return sum(map(len, self._sides)) > before

    def _stage(self, state: np.ndarray) -> _Stage:
        n, sets = self._sizes
        stage = _Stage(state, np.zeros(state.shape), np.zeros((2, n, n)), np.zeros((2, sets, 3, n)))
        transports.field(state, n, self._width, *stage[1:])
        return stage


def _pulled(n: int, width: float, stage: _Stage, upstream: np.ndarray) -> np.ndarray:
    transports.pull_back(
        stage.state, n, width, upstream, *stage[2:], out := np.zeros(upstream.shape)
    )
    return out


class _Table(torch.autograd.Function):
    """The nodes' states in order of time, and then their slopes; and which of those are finite."""

    @staticmethod
    def forward(ctx: Any, start: Tensor, course: Course) -> tuple[Tensor, np.ndarray]:
        back, ahead = ctx.sides = [list(stages) for stages in course._sides]
        ctx.step, ctx.pulled = course._step, partial(_pulled, course._sizes[0], course._width)
        nodes = [*back[:0:-4], *ahead[::4]]
        table = np.stack([x.state for x in nodes] + [x.slope for x in nodes])
        sound = np.isfinite(table).all((1, 2))
        table[~sound] = 0
        return torch.from_numpy(table), sound

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor, _: None) -> tuple[Tensor, None]:
        on_states, on_slopes = np.split(upstream.numpy(), 2)
        middle = len(ctx.sides[0]) // 4
        total, first = on_states[middle].copy(), on_slopes[middle].copy()
        with np.errstate(all="ignore"):
            for stages, sign in zip(ctx.sides, (-1, 1), strict=True):
                gain = later = back = np.zeros(total.shape)
                for count in range(len(stages) - 1, -1, -1):
                    later = gain if count % 4 == 3 else later
                    onto = (
                        sign * ctx.step * (_WEIGHTS[count % 4] * later + _REACHES[count % 4] * back)
                    )
                    if not count:  # the two sides share their first stage
                        total, first = total + gain, first + onto
                        break
                    if count % 4 == 0:
                        node = middle + sign * count // 4
                        onto, gain = onto + on_slopes[node], gain + on_states[node]
                    back = ctx.pulled(stages[count], onto)
                    gain = gain + back
            return torch.from_numpy(total + ctx.pulled(ctx.sides[0][0], first)), None


class _Weights(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, times: Tensor, weights: np.ndarray, rates: np.ndarray) -> Tensor:
        ctx.rates = torch.from_numpy(rates)
        return torch.from_numpy(weights)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return (upstream * ctx.rates).sum(1), None, None
