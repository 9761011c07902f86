"""Measures of the cells of many shapes that share them, on any device and with no gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.geometry.cells import neighbours_in
from torchlong.geometry.indexing import gather_rows, sum_rows
from torchlong.geometry.mesh import Mesh, enclosed

_FOLDED = -0.9  # the cosine between two neighbouring cells


class Survey(NamedTuple):
    """Of the cells, as :mod:`.cells` has them; and summed about each vertex.

    ``volume`` is as :meth:`Mesh.volume` gives it, and means nothing for a curve in space.
    """

    centres: Tensor
    vectors: Tensor
    sizes: Tensor
    vertex_vectors: Tensor
    vertex_sizes: Tensor
    volume: Tensor


def survey(points: Tensor, cells: Tensor) -> Survey:
    """Of ``points (..., m, d)`` in float64."""
    return (_compiled if points.is_cpu else plain_survey)(points, cells.to(points.device))


def plain_survey(points: Tensor, cells: Tensor) -> Survey:
    centres, vectors = Mesh(points, cells).elements()
    volume = enclosed(centres, vectors)
    if points.shape[-1] == 2:
        vectors = torch.stack([vectors[..., 1], -vectors[..., 0]], -1)
    sizes = vectors.norm(dim=-1, keepdim=True)
    sums = about_vertices(torch.cat([vectors, sizes], -1), cells, points.shape[-2])
    return Survey(centres, vectors, sizes[..., 0], sums[..., :-1], sums[..., -1], volume)


def _compiled(points: Tensor, cells: Tensor) -> Survey:
    from torchlong.kernels import launching, surveys  # numba is slow to import

    flat = points.reshape(-1, *points.shape[-2:])
    (batch, m, d), c, empty, zeros = flat.shape, len(cells), flat.new_empty, flat.new_zeros
    of_cells = empty(batch, c, 3), empty(batch, c, 3), empty(batch, c)
    found = *of_cells, zeros(batch, m, 3), zeros(batch, m), empty(batch)
    launching.launch(surveys.survey, batch, flat, cells, *found)
    cut = (x[..., :d] if x.ndim == 3 else x for x in found)
    return Survey(*(x.view(points.shape[:-2] + x.shape[1:]) for x in cut))


def about_vertices(values: Tensor, cells: Tensor, count: int) -> Tensor:
    """From ``(..., cells, k)`` to ``(..., count, k)``: the sum over each vertex's cells."""
    rows = values.movedim(-2, 0).contiguous()
    first, *others = (sum_rows(rows, corner, count) for corner in cells.to(values.device).T)
    return sum(others, first).movedim(0, -2)


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Along the last axis. On a CPU, ``sum`` is several times slower along so short a one."""
    products = first * second
    return products @ products.new_ones(products.shape[-1])


def lengths(vectors: Tensor) -> Tensor:
    return dot(vectors, vectors).sqrt()


def unit(vectors: Tensor, sign: float = 1.0) -> Tensor:
    return vectors / (sign * (lengths(vectors) + 1e-300))[..., None]


def count_folds(found: Survey, cells: Tensor) -> Tensor:
    """``(...)``: the pairs of neighbouring cells that face opposite ways."""
    return _folded(found, cells)[0].sum(-1)


def creased(found: Survey, cells: Tensor) -> Tensor:
    """``(shapes, m)``: whether each vertex belongs to such a cell."""
    folded, pairs = _folded(found, cells)
    shapes, which = folded.nonzero().T
    marks = torch.zeros_like(found.vertex_sizes, dtype=torch.bool)
    marks[shapes[:, None], cells.to(marks.device)[pairs.T[which]].flatten(1)] = marks.new_ones(())
    return marks


def _folded(found: Survey, cells: Tensor) -> tuple[Tensor, Tensor]:
    pairs = torch.as_tensor(neighbours_in(cells.cpu().numpy()), device=found.sizes.device)
    units = found.vectors / (found.sizes[..., None] + 1e-300)
    return dot(*(gather_rows(units, side) for side in pairs)) < _FOLDED, pairs
