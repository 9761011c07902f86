"""The CPU's normal log-density of serially correlated residuals, in one pass with its adjoint."""

from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlong.kernels.loops import Array

task = njit(cache=True, error_model="numpy")


class Innovations(torch.autograd.Function):
    """``(draws, visits)``: minus half the sum of the squared standardised innovations.

    The ``curves`` are ``(draws, visits, features)``, and the rest ``(visits, features)``. A visit's
    expected residual is ``keeps`` times the one before, plus ``takes`` times the residual before.
    What is left counts with the ``precisions``, which are 0 where nothing was seen.
    """

    @staticmethod
    def forward(ctx: Any, *given: Tensor) -> Tensor:
        """Of the curves, the values, ``keeps``, ``takes`` and the ``precisions``."""
        ctx.save_for_backward(*given)
        found = given[0].new_empty(given[0].shape[:2])
        _forward(*_arrays(given), found.numpy())
        return found

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        curves, values, *_ = given = ctx.saved_tensors
        of_curves, of_filter = curves.new_empty(curves.shape), values.new_zeros(3, *values.shape)
        _backward(*_arrays((*given, upstream)), of_curves.numpy(), of_filter.numpy())
        return of_curves, None, *of_filter


def _arrays(tensors: Any) -> list[np.ndarray]:
    return [x.detach().contiguous().numpy() for x in tensors]


@task
def _filtered(
    curves: Array, values: Array, keeps: Array, takes: Array, residuals: Array, means: Array
) -> None:
    """Of one draw. A residual that is not finite must not reach the next subject."""
    for visit in range(len(values)):
        for k in range(values.shape[1]):
            residuals[visit, k], mean = values[visit, k] - curves[visit, k], 0.0
            if keeps[visit, k]:
                mean += keeps[visit, k] * means[visit - 1, k]
            if takes[visit, k]:
                mean += takes[visit, k] * residuals[visit - 1, k]
            means[visit, k] = mean


@task
def _forward(
    curves: Array, values: Array, keeps: Array, takes: Array, precisions: Array, found: Array
) -> None:
    residuals, means = np.empty_like(values), np.empty_like(values)
    for draw in range(len(curves)):
        _filtered(curves[draw], values, keeps, takes, residuals, means)
        for visit in range(len(values)):
            total = 0.0
            for k in range(values.shape[1]):
                if precisions[visit, k]:
                    total += precisions[visit, k] * (residuals[visit, k] - means[visit, k]) ** 2
            found[draw, visit] = -total / 2


@task
def _backward(
    curves: Array,
    values: Array,
    keeps: Array,
    takes: Array,
    precisions: Array,
    upstream: Array,
    of_curves: Array,
    of_filter: Array,
) -> None:
    residuals, means = np.empty_like(values), np.empty_like(values)
    for draw in range(len(curves)):
        _filtered(curves[draw], values, keeps, takes, residuals, means)
        on_mean, on_residual = np.zeros(values.shape[1]), np.zeros(values.shape[1])
        for visit in range(len(values) - 1, -1, -1):
            for k in range(values.shape[1]):
                pull = 0.0
                if precisions[visit, k] and upstream[draw, visit]:
                    left = residuals[visit, k] - means[visit, k]
                    pull = upstream[draw, visit] * precisions[visit, k] * left
                    of_filter[2, visit, k] -= upstream[draw, visit] * left**2 / 2
                of_curves[draw, visit, k] = pull - on_residual[k]
                pull += on_mean[k]
                on_mean[k] = on_residual[k] = 0.0
                if keeps[visit, k] and pull:
                    of_filter[0, visit, k] += pull * means[visit - 1, k]
                    on_mean[k] = pull * keeps[visit, k]
                if takes[visit, k] and pull:
                    of_filter[1, visit, k] += pull * residuals[visit - 1, k]
                    on_residual[k] = pull * takes[visit, k]
