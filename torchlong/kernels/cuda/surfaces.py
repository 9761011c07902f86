"""Squared distances from surfaces to fixed targets, under autograd, in three launches on a GPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.weak import WeakIdKeyDictionary

from torchlong.errors import InputError
from torchlong.kernels.cuda.driver import blocks_for, launch
from torchlong.kernels.cuda.sums import sites

_layouts = WeakIdKeyDictionary()


def squared_distances(
    points: Tensor,
    cells: Tensor,
    origin: Tensor,
    centres: Tensor,
    weights: Tensor,
    width: float,
    power: int,
) -> Tensor:
    """``(...)`` in float64, less the targets' own norms, from meshes ``(..., m, 3)``.

    The targets are triangles ``(targets, size, 3)`` about the ``origin``. The batches broadcast.
    """
    batch, m = (
        torch.Size(np.broadcast_shapes(points.shape[:-2], centres.shape[:-2])),
        points.shape[-2],
    )
    flat = points.expand(*batch, -1, -1).reshape(batch.numel(), m, 3).contiguous()
    tracked = torch.is_grad_enabled() and points.requires_grad
    fixed = origin.contiguous(), sites(centres, weights), -(float(width) ** -2), power
    return _Distances.apply(flat, _layout(cells, m, flat.device), *fixed, tracked).view(batch)


def _layout(cells: Tensor, m: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The cells, checked; their corners by vertex; and where each vertex's begin."""
    key = m, device, 0 if cells.is_inference() else cells._version
    if cells not in _layouts or _layouts[cells][0] != key:
        own = cells.to(device).long().clone(memory_format=torch.contiguous_format)
        vertices, order = own.flatten().sort(stable=True)
        if not (len(cells) and ((vertices[0] >= 0) & (vertices[-1] < m))):
            raise InputError(f"A surface needs cells whose corners count from 0 to {m - 1}.")
        starts = torch.searchsorted(vertices, torch.arange(m + 1, device=device))
        _layouts[cells] = key, (own, order, starts)
    return _layouts[cells][1]


class _Distances(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, layout: tuple[Tensor, ...], *rest: Any) -> Tensor:
        (cells, *ctx.by_vertex), (origin, targets, rate, power, tracked) = layout, rest
        batch, _, count = ctx.sizes = *points.shape[:2], len(cells)
        own, blocks = points.new_empty(batch, count, 8), blocks_for(batch * count)
        shares = points.new_empty(batch, count, dtype=torch.float64)
        corners = points.new_empty(batch, 3 * count, 3) if tracked else None
        launch("triangles", blocks, points, origin, cells, *ctx.sizes, power, own)
        sizes = *ctx.sizes, *targets.shape[:2], rate, power
        launch("compare", blocks, points, cells, own, targets, *sizes, shares, corners)
        ctx.save_for_backward(corners)
        return shares.sum(1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (corners,), (batch, m, _) = ctx.saved_tensors, ctx.sizes
        out, given = corners.new_empty(batch, m, 3), (*ctx.by_vertex, upstream.contiguous())
        launch("at_vertices", blocks_for(batch * m), corners, *given, *ctx.sizes, out)
        return out, *[None] * 6
