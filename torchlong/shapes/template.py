"""A clean template near the middle of a cohort."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchlong.data.repair import repair
from torchlong.data.shape import Shape
from torchlong.geometry.distances import Distance
from torchlong.geometry.mesh import Mesh, centre_and_radius
from torchlong.shapes.remeshing import handles, rebuild

_CANDIDATES = 3

# Squared distances of a rebuilt shape from its original, over the latter's squared norm. A finer
# curve costs little, but a finer surface costs much, and the fit restores what smoothing took.
_CLOSE = {2: 0.02, 3: 0.15}
_UNFAITHFUL = 0.22


def first_template(sample: Sequence[Mesh], distance: Distance) -> Shape:
    """The most central of the shapes, rebuilt if it is closed but for holes, or else mended.

    The mean of shapes without correspondence would lose their thin parts, so one shape gives the
    cells, and registration then moves it to the middle.
    """
    if distance.width is None:
        return Shape(torch.stack([mesh.points for mesh in sample]).mean(0), sample[0].cells)
    varifold = replace(distance, kind="varifold")
    targets = varifold.prepare(sample)
    totals = torch.stack([varifold.between(mesh, targets).sqrt().nansum() for mesh in sample])
    nearest = (sample[index] for index in totals.argsort()[:_CANDIDATES].tolist())
    central = [repair(Shape(mesh.points, mesh.cells))[0] for mesh in nearest]

    closed = []
    if central[0].order == central[0].points.shape[1]:
        for shape in central:
            if rebuilt := _closed_version(shape, varifold, sample[0].points):
                closed.append(rebuilt)
                if not handles(rebuilt):
                    break
    return min(closed, key=handles) if closed else central[0]


def _closed_version(shape: Shape, varifold: Distance, like: torch.Tensor) -> Shape | None:
    """The coarsest rebuilt mesh that the varifold finds close to the original, if any is."""
    assert varifold.width is not None
    target, radius = varifold.prepare([placed(shape, like)]), centre_and_radius(shape)[1].item()
    spacing = min(varifold.width, 0.4 * radius) * (0.5 if shape.order == 3 else 0.25)

    error, best = np.inf, None
    for share in (1, 0.7, 0.5):
        if error > _CLOSE[shape.order] and (rebuilt := rebuild(shape, share * spacing)):
            other = (varifold.between(placed(rebuilt, like), target) / target.squared_norms).item()
            if other < 0.7 * error:
                error, best = other, rebuilt
    return best if error < _UNFAITHFUL else None


def placed(mesh: Mesh, like: torch.Tensor) -> Mesh:
    """With the device and the dtype of a tensor."""
    return Mesh(mesh.points.to(like), None if mesh.cells is None else mesh.cells.to(like.device))
