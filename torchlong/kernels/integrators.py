"""The compiled flow, under autograd. It serves float32 points on the CPU.

It gives what its torch counterpart in :mod:`torchlong.geometry` does, in one call for dozens.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlong.kernels import flows, tasks
from torchlong.kernels.launching import launch


def flow(state: Tensor, n: int, width: float, step: float, steps: int) -> Tensor:
    """``(..., rows, d)``, laid out as :mod:`.flows` says."""
    tracked = torch.is_grad_enabled() and state.requires_grad
    flat = state.reshape(-1, *state.shape[-2:])
    return _Flow.apply(flat, n, float(width), float(step), steps, tracked).view(state.shape)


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
