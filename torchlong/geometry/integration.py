"""The Runge-Kutta scheme behind shooting and transport."""

from collections.abc import Callable
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from torchlong.errors import InputError

Field = Callable[[Tensor], Tensor]


def runge_kutta(
    field: Field, state: Tensor, step: Tensor | float, slope: Tensor | None = None
) -> Tensor:
    """One fourth-order step. ``slope`` is ``field(state)``, if the caller has it already."""

    def moved(size: Tensor | float, rate: Tensor) -> Tensor:
        if isinstance(size, Tensor):
            return torch.addcmul(state, size, rate)
        return torch.add(state, rate, alpha=size)

    half = step / 2
    first = field(state) if slope is None else slope
    second = field(moved(half, first))
    third = field(moved(half, second))
    fourth = field(moved(step, third))
    return moved(step / 6, torch.add(first + fourth, second + third, alpha=2))


def check_steps(steps: int) -> None:
    if steps < 1:
        raise InputError(f"Integration needs at least one step, not {steps}.")


def stack_rows(
    parts: list[Tensor], duration: float | Tensor, steps: int
) -> tuple[Tensor, Tensor | float]:
    """Join tensors ``(..., rows, d)`` into one state. A step that varies is ``(..., 1, 1)``."""
    check_steps(steps)
    shapes = [part.shape[:-2] for part in parts]
    if isinstance(duration, Real):  # a copy to a GPU would wait for it
        step: Tensor | float = float(duration) / steps
    else:
        given = torch.as_tensor(duration, dtype=parts[0].dtype, device=parts[0].device)
        step, shapes = given[..., None, None] / steps, [*shapes, given.shape]
    batch = np.broadcast_shapes(*shapes)
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], -2), step
