"""The compiled flow and geodesic field, under autograd. They serve float32 points on the CPU.

Each gives what its torch counterpart in :mod:`torchlong.geometry` does, in one call for dozens.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlong.kernels import flows, tasks, transports
from torchlong.kernels.launching import launch


def flow(state: Tensor, n: int, width: float, step: float, steps: int) -> Tensor:
    """``(..., rows, d)``, laid out as :mod:`.flows` says."""
    tracked = torch.is_grad_enabled() and state.requires_grad
    flat = state.reshape(-1, *state.shape[-2:])
    return _Flow.apply(flat, n, float(width), float(step), steps, tracked).view(state.shape)


def geodesic_field(state: Tensor, n: int, count: int, width: float) -> Tensor:
    """``(batch, rows, d)`` in float64, laid out as :mod:`.transports` says."""
    return _Field.apply(state, n, count, float(width))


class _Flow(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, state: Tensor, n: int, width: float, step: float, steps: int, tracked: bool
    ) -> Tensor:
        end = state.clone(memory_format=torch.contiguous_format)
        stages = state.new_empty(
            len(state), 4 * steps * tracked, flows.packed_size(state.shape[1], n)
        )
        launch(tasks.flow, len(end), end, n, width, step, steps, stages)
        ctx.save_for_backward(stages)
        ctx.options = n, width, step
        return end

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradient = upstream.clone(memory_format=torch.contiguous_format)
        launch(tasks.flow_backward, len(gradient), gradient, *ctx.options, *ctx.saved_tensors)
        return gradient, *[None] * 5


class _Field(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, state: Tensor, n: int, count: int, width: float) -> Tensor:
        states = state.detach().contiguous().numpy()
        out, kept = np.zeros(states.shape), []
        for one, slope in zip(states, out, strict=True):
            kept.append((np.zeros((2, n, n)), np.zeros((2, count, 3, n))))
            transports.field(one, n, width, slope, *kept[-1])
        ctx.kept = states, n, width, kept
        return torch.from_numpy(out)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        states, n, width, kept = ctx.kept
        out = np.zeros(states.shape)
        for one, pull, own, gradient in zip(
            states, upstream.contiguous().numpy(), kept, out, strict=True
        ):
            transports.pull_back(one, n, width, pull, *own, gradient)
        return torch.from_numpy(out), None, None, None
