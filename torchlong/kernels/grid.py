"""Differentiable squared distances between surfaces by :mod:`.embedding`, on the CPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlong.errors import InputError
from torchlong.kernels import tasks
from torchlong.kernels.launching import launch


def squared_distances(
    points: Tensor,
    cells: Tensor,
    centres: Tensor,
    weights: Tensor,
    fields: Tensor,
    anchors: Tensor,
    width: float,
) -> Tensor:
    """``(...)`` in float64, from meshes ``(..., n, 3)`` to fixed targets. The batches broadcast.

    A target is triangles ``(targets, m, 3)``, where zero weights at the end are padding, and a
    field that :func:`embed` made.
    """
    _check_cells(cells, points)
    batch = torch.Size(np.broadcast_shapes(points.shape[:-2], centres.shape[:1]))
    points = points.expand(*batch, -1, -1).reshape(batch.numel(), *points.shape[-2:])
    tracked = torch.is_grad_enabled() and points.requires_grad
    targets = centres, weights, float(width), fields, anchors
    return _Distances.apply(points, cells, *targets, tracked).view(batch)


def embed(
    points: Tensor, cells: Tensor, width: float, channels: int, sides: list[int]
) -> tuple[Tensor, Tensor, Tensor]:
    """A mesh's field, its anchor and its squared norm. With sides of 0, the field is not kept."""
    _check_cells(cells, points)
    field, anchor = points.new_zeros(1, channels, *sides), cells.new_zeros(1, 3, dtype=torch.long)
    norm, none = points.new_empty(1, dtype=torch.float64), points.new_empty(1, 0, 3)
    targets = none, none, float(width), field, anchor
    launch(tasks.embedded_distances, 1, points[None], cells, *targets, True, norm, none)
    return field[0], anchor[0], norm[0]


def _check_cells(cells: Tensor, points: Tensor) -> None:
    """The compiled loops check no bounds."""
    if not (len(cells) and 0 <= cells.min() <= cells.max() < points.shape[-2]):
        raise InputError(
            f"A surface needs cells whose corners count from 0 to {points.shape[-2] - 1}."
        )


class _Distances(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, *rest: Any) -> Tensor:
        *arguments, tracked = rest
        values = points.new_empty(len(points), dtype=torch.float64)
        gradients = points.new_zeros(len(points), points.shape[1] * tracked, 3)
        launch(tasks.embedded_distances, len(points), points, *arguments, False, values, gradients)
        ctx.save_for_backward(gradients)
        return values

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (gradients,) = ctx.saved_tensors
        return upstream.float()[:, None, None] * gradients, *[None] * 7
