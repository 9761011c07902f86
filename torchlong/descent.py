"""Quasi-Newton descent, for registration and for the start of a fit.

Torch's own L-BFGS cannot take its inner products across processes.
"""

import math
from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from torchlong.progress import advance
from torchlong.workers import ALONE, Workers

_MEMORY = 30
_SUFFICIENT = 1e-4  # Armijo's share of the promised decrease


def minimise(
    objective: Callable[[Tensor], Tensor],
    start: Tensor,
    evaluations: int,
    workers: Workers = ALONE,
    shared: int = 0,
    negligible: float = 1e-9,
) -> Tensor:
    """The lowest point that L-BFGS finds in so many evaluations.

    It stops sooner where its next step promises no more than is ``negligible``.
    It is fast when the objective's Hessian is near the identity, so whiten the variables first.
    A point where the objective is not finite counts as a wall, and is never returned.

    The objective is the sum of the ``workers``'. The first ``shared`` variables are common to them
    all, and the others are each one's own.
    """
    common = 0 if workers.leads else shared  # which one member alone may count

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return workers.sum(a[common:] @ b[common:])

    def probe(point: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            leaf = point.view_as(start).clone().requires_grad_()
            value = objective(leaf)
            slope = torch.autograd.grad(value, leaf)[0].flatten()
        value = torch.where(slope.isfinite().all(), value.detach(), torch.nan)
        total = workers.sums({"value": value, "slope": slope[:shared]})
        return total["value"].item(), torch.cat([total["slope"], slope[shared:]])

    point = start.detach().flatten()
    value, slope = probe(point)
    history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)
    scale, share, direction = 1.0, 1.0, -slope
    for _ in range(evaluations):
        promised = -share * dot(slope, direction).item()
        if not promised > negligible:
            break
        advance("steps")
        new_value, new_slope = probe(point + share * direction)
        if not (math.isfinite(new_value) and new_value <= value - _SUFFICIENT * promised):
            best = promised / (2 * (new_value - value + promised))  # of the parabola through both
            share *= min(0.5, max(0.1, best)) if math.isfinite(new_value) else 0.2
            continue
        move, change = share * direction, new_slope - slope
        point, value, slope = point + move, new_value, new_slope
        if (curvature := dot(move, change)) > 1e-3 * promised:
            history.append((move, change, curvature))
            scale, share = (curvature / dot(change, change)).item(), 1.0
        else:  # still as steep as before, so go further
            share *= 2
        direction = -_solve(history, scale, slope, dot)
    return point.view_as(start)


def _solve(
    history: deque[tuple[Tensor, Tensor, Tensor]],
    scale: float,
    vector: Tensor,
    dot: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """The inverse Hessian's estimate times a vector, by the two loops of Nocedal (1980)."""
    weights = []
    for move, change, curvature in reversed(history):
        weights.append(dot(move, vector) / curvature)
        vector = vector - weights[-1] * change
    vector = scale * vector
    for move, change, curvature in history:
        vector = vector + (weights.pop() - dot(change, vector) / curvature) * move
    return vector
