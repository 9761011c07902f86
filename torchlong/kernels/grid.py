"""Differentiable squared distances between surfaces by :mod:`.embedding`, on the CPU."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlong.kernels import threaded
from torchlong.kernels.cpu import launch


def squared_distances(
    points: Tensor, cells: Tensor, centres: Tensor, weights: Tensor, width: float, varifold: bool
) -> Tensor:
    """``(...)`` in float64, from meshes ``(..., n, 3)`` to fixed triangles ``(..., m, 3)``.

    The batches broadcast, and zero weights at the end are padding.
    """
    batch = torch.broadcast_shapes(points.shape[:-2], centres.shape[:-2])
    points, centres, weights = (
        x.expand(*batch, -1, -1).reshape(batch.numel(), *x.shape[-2:])
        for x in (points, centres, weights)
    )
    tracked = torch.is_grad_enabled() and points.requires_grad
    return _Distances.apply(points, cells, centres, weights, float(width), varifold, tracked).view(
        batch
    )


class _Distances(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, *rest: Any) -> Tensor:
        *arguments, tracked = rest
        values = points.new_empty(len(points), dtype=torch.float64)
        gradients = points.new_zeros(len(points), points.shape[1] * tracked, 3)
        launch(threaded.embedded_distances, points, *arguments, values, gradients)
        ctx.save_for_backward(gradients)
        return values

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (gradients,) = ctx.saved_tensors
        return upstream.float()[:, None, None] * gradients, *[None] * 6
