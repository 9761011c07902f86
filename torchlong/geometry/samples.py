"""One compiled pass over many shapes with cells of their own: their sizes, and points on them."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.geometry.mesh import OPENING, SHAPES_PER_BATCH, Mesh, centre_and_radius

SAMPLES = 3000  # of each shape


class Sizes(NamedTuple):
    """As :func:`centre_and_radius` and :meth:`Mesh.volume`. An open shape's volume is NaN.

    ``areas`` are the lengths of curves, and NaN for points.
    """

    centres: Tensor
    radii: Tensor
    volumes: Tensor
    areas: Tensor


class Samples(NamedTuple):
    """``(shapes, n, d)``: spots at even steps of area or length, so the meshing does not matter.

    Each has its cell's unit normal; or its tangent, on a curve in space.
    """

    spots: Tensor
    units: Tensor
    sizes: Sizes


def sizes_of(shapes: Sequence[Mesh]) -> Sizes:
    """Of shapes of one kind on the CPU. Those of an absent one are NaN."""
    places = [k for k, shape in enumerate(shapes) if len(shape.points)]
    own, d = [shapes[k] for k in places], shapes[places[0]].points.shape[1] if places else 3
    table = torch.from_numpy(np.full((len(shapes), d + 3), np.nan))
    if all(shape.cells is not None for shape in own):
        for first in range(0, len(own), SHAPES_PER_BATCH):
            some = slice(first, first + SHAPES_PER_BATCH)
            table[places[some]] = torch.column_stack(samples_of(own[some], 0).sizes)
    else:
        for place, shape in zip(places, own, strict=True):
            table[place, :d], table[place, d] = centre_and_radius(shape)
    return Sizes(table[:, :d], *table[:, d:].T)


def samples_of(shapes: Sequence[Mesh], count: int = SAMPLES) -> Samples:
    """Of surfaces, or of curves, on the CPU."""
    from torchlong.kernels import launching, surveys  # numba is slow to import

    each = [shape.cells for shape in shapes if shape.cells is not None]
    points, cells = torch.cat([shape.points for shape in shapes]).double(), torch.cat(each)
    lengths = [(len(x.points), len(own)) for x, own in zip(shapes, each, strict=True)]
    starts, d, order = np.cumsum([(0, 0), *lengths], 0), points.shape[1], cells.shape[1]
    (spots, units), found = (
        points.new_empty(2, len(shapes), count, d),
        points.new_empty(len(each), 7),
    )
    given = points, cells, starts, _mixtures(order, count)
    launching.launch(surveys.sample, len(shapes), *given, spots, units, found)
    volumes = torch.where((found[:, 4] < OPENING) & (order == d), found[:, 5], torch.nan)
    return Samples(spots, units, Sizes(found[:, :d], found[:, 3], volumes, found[:, 6]))


@cache
def _mixtures(order: int, count: int) -> np.ndarray:
    """Of a cell's corners for each sample, from a sequence of low discrepancy."""
    steps = np.arange(count) + 0.5
    cuts = np.sort(steps[:, None] * [0.7548776662, 0.5698402910][: order - 1] % 1)
    return np.diff(cuts, prepend=0, append=1)
