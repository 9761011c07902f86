"""The Runge-Kutta scheme behind shooting and transport."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlong.errors import InputError

Field = Callable[[Tensor], Tensor]


def runge_kutta(field: Field, state: Tensor, step: Tensor, slope: Tensor | None = None) -> Tensor:
    """One fourth-order step. ``slope`` is ``field(state)``, if the caller has it already."""
    half = step / 2
    first = field(state) if slope is None else slope
    second = field(torch.addcmul(state, half, first))
    third = field(torch.addcmul(state, half, second))
    fourth = field(torch.addcmul(state, step, third))
    return torch.addcmul(state, step / 6, torch.add(first + fourth, second + third, alpha=2))


def stack_rows(parts: list[Tensor], duration: float | Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Join tensors ``(..., rows, d)`` into one state, and give the time step ``(..., 1, 1)``."""
    if steps < 1:
        raise InputError(f"Integration needs at least one step, not {steps}.")
    like = parts[0]
    step = torch.as_tensor(duration, dtype=like.dtype, device=like.device)[..., None, None] / steps
    batch = torch.broadcast_tensors(step, *(part[..., :1, :1] for part in parts))[0].shape[:-2]
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], -2), step
