"""Quasi-Newton descent, for registration and for the start of a fit."""

from collections.abc import Callable

import torch
from torch import Tensor


def minimise(objective: Callable[[Tensor], Tensor], start: Tensor, evaluations: int) -> Tensor:
    """The lowest point that L-BFGS finds in about so many evaluations.

    It is fast when the objective's Hessian is near the identity, so whiten the variables first.
    A point where the objective is not finite counts as a wall, and is never returned.
    """
    point = start.detach().clone().requires_grad_()
    best, lowest = start.detach(), torch.inf
    optimiser = torch.optim.LBFGS(
        [point],
        max_iter=evaluations,
        max_eval=evaluations,
        history_size=30,
        line_search_fn="strong_wolfe",
    )

    def closure() -> float:
        nonlocal best, lowest
        value = objective(point)
        (gradient,) = torch.autograd.grad(value, point)
        if not (value.isfinite() & gradient.isfinite().all()):
            point.grad = torch.zeros_like(point)
            return lowest + abs(lowest) + 1
        point.grad = gradient.contiguous()
        number = value.item()
        if number < lowest:
            best, lowest = point.detach().clone(), number
        return number

    optimiser.step(closure)
    return best
