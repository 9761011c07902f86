"""A whole flow, and a whole geodesic, under autograd. Each is two launches on a GPU."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlong.kernels.cuda.driver import blocks_for, launch
from torchlong.kernels.cuda.sums import in_3d, pulls


def flow(state: Tensor, n: int, width: float, step: float, steps: int) -> Tensor:
    """As :func:`..integrators.flow`."""
    tracked = torch.is_grad_enabled() and state.requires_grad
    flat = in_3d(state.reshape(-1, *state.shape[-2:])).contiguous()
    end = _Flow.apply(flat, n, float(width), float(step), 4 * steps, tracked)
    return _like(end, state).reshape(state.shape)


def follow(
    state: Tensor, times: Tensor, n: int, sets: int, width: float, stride: float, most: int
) -> Tensor:
    """``(times, rows, d)`` in float64, from a state ``(rows, d)`` as ``geodesics.cu`` lays it out.

    A step moves the fastest control point by the ``stride``. Times beyond the ``most`` are NaN.
    """
    sizes = n, sets, len(state), most, -(float(width) ** -2)
    timed = torch.is_grad_enabled() and times.requires_grad
    given = in_3d(state).contiguous(), times.contiguous()
    return _like(_Follow.apply(*given, sizes, float(stride), timed), state)


def _like(found: Tensor, given: Tensor) -> Tensor:
    return found if given.shape[-1] == 3 else found[..., : given.shape[-1]]


class _Flow(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, state: Tensor, n: int, width: float, step: float, count: int, tracked: bool
    ) -> Tensor:
        batch, m, end = len(state), state.shape[1] - 2 * n, torch.empty_like(state)
        stages = state.new_empty(batch * count, n, 8)
        trail = state.new_empty(batch * count, m, 8) if tracked else None
        ctx.sizes, ctx.width = (n, m, count, -(width**-2), step), width
        launch("shoot", batch, state, *ctx.sizes, stages, end)
        launch("carry", blocks_for(batch * m), state, stages, batch, *ctx.sizes, trail, end)
        ctx.save_for_backward(stages, trail)
        return end

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (stages, trail), sizes, upstream = ctx.saved_tensors, ctx.sizes, upstream.contiguous()
        batch, gradient = len(upstream), torch.empty_like(upstream)
        blocks = blocks_for(batch * trail.shape[1])
        launch("carry_back", blocks, upstream, stages, batch, *sizes, trail, gradient)
        carried, onto = pulls(stages, trail, ctx.width, 1), torch.empty_like(stages)
        launch("shoot_back", batch, upstream, stages, carried, *sizes, onto, gradient)
        return gradient, *[None] * 5


class _Follow(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, state: Tensor, times: Tensor, sizes: tuple, stride: float, timed: bool
    ) -> Tensor:
        (n, sets, rows, most, _), count = sizes, len(times)
        states, slopes = (state.new_empty(2, 4 * most + 1, rows, 3) for _ in range(2))
        work, steps = state.new_empty(2, 4 * sets + 1 + n, n, 3), state.new_empty(2)
        launch("follow", 2, state, times, count, *sizes, stride, work, states, slopes, steps)
        out = state.new_empty(count, rows, 3)
        rates = torch.empty_like(out) if timed else None
        table = states, slopes, steps, times, count, rows, most
        launch("interpolate", blocks_for(count * rows), *table, out, rates)
        ctx.save_for_backward(states, steps, times, work, rates)
        ctx.sizes = sizes
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        *table, times, work, rates = ctx.saved_tensors
        upstream, for_state = upstream.contiguous(), None
        if ctx.needs_input_grad[0]:
            sums = upstream.new_zeros(2, 4, *upstream.shape[1:])
            launch("follow_back", 2, upstream, *table, times, len(times), *ctx.sizes, work, sums)
            for_state = sums[0, 0] + sums[1, 0]
        for_times = None if rates is None else (upstream * rates).sum((1, 2))
        return for_state, for_times, None, None, None
