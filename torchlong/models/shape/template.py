"""A clean template near the middle of a cohort."""

from collections.abc import Sequence

import numpy as np
import torch

from torchlong.data.shape import Shape
from torchlong.geometry.distances import Distance
from torchlong.geometry.mesh import Mesh, centre_and_radius
from torchlong.models.shape.remeshing import handles, rebuild

_CANDIDATES = 3

# Squared distances of a rebuilt shape from its original, over the latter's squared norm. A finer
# curve costs little, but a finer surface costs much, and the fit restores what smoothing took.
_CLOSE = {2: 0.02, 3: 0.15}
_UNFAITHFUL = 0.22


def first_template(sample: Sequence[Mesh], distance: Distance) -> Shape:
    """The most central of the shapes, rebuilt if it is closed but for holes, or else tidied.

    The mean of shapes without correspondence would lose their thin parts, so one shape gives the
    cells, and registration then moves it to the middle.
    """
    if distance.width is None:
        return Shape(torch.stack([mesh.points for mesh in sample]).mean(0), sample[0].cells)
    varifold = Distance("varifold", distance.width, distance.backend)
    targets = varifold.prepare(sample)
    totals = torch.stack([varifold.between(mesh, targets).sqrt().nansum() for mesh in sample])
    central = [sample[index] for index in totals.argsort()[:_CANDIDATES].tolist()]

    closed = []
    if central[0].order == central[0].points.shape[1]:
        for mesh in central:
            if shape := _closed_version(mesh, varifold):
                closed.append(shape)
                if not handles(shape):
                    break
    return min(closed, key=handles) if closed else tidy(Shape(central[0].points, central[0].cells))


def tidy(shape: Shape) -> Shape:
    """Merge duplicate vertices, which would let a mesh tear, and drop unused ones."""
    if shape.cells is None:
        return shape
    used, cells = np.unique(shape.cells.numpy(), return_inverse=True)
    points = shape.points.numpy()[used]
    _, first, twin = np.unique(points, axis=0, return_index=True, return_inverse=True)
    kept, index = np.unique(first[twin.ravel()], return_inverse=True)  # in their former order
    return Shape(points[kept], index[cells.ravel()].reshape(-1, shape.order))


def _closed_version(mesh: Mesh, varifold: Distance) -> Shape | None:
    """The coarsest rebuilt mesh that the varifold finds close to the original, if any is."""
    assert varifold.width is not None
    shape, target = Shape(mesh.points, mesh.cells), varifold.prepare([mesh])
    radius = centre_and_radius(shape)[1].item()
    spacing = min(varifold.width, 0.4 * radius) * (0.5 if mesh.order == 3 else 0.25)

    def attempt(original: Shape, spacing: float) -> tuple[float, Shape | None]:
        rebuilt = rebuild(original, spacing)
        if rebuilt is None or rebuilt.cells is None:
            return np.inf, None
        moved = Mesh(rebuilt.points.to(mesh.points), rebuilt.cells.to(mesh.points.device))
        return (varifold.between(moved, target) / target.squared_norms).item(), rebuilt

    error, best = attempt(shape, spacing)
    # The winding number needs cells that agree on which side is out.
    oriented = _oriented(shape)
    other_error, other = attempt(oriented, spacing)
    if other_error < 0.7 * error:
        error, best, shape = other_error, other, oriented
    for finer in (0.7 * spacing, 0.5 * spacing):
        if error > _CLOSE[mesh.order]:
            other_error, other = attempt(shape, finer)
            if other_error < 0.7 * error:
                error, best = other_error, other
    return best if error < _UNFAITHFUL else None


def _oriented(shape: Shape) -> Shape:
    surface = tidy(shape).to_pyvista()
    if shape.order == 3:
        return Shape.from_pyvista(surface.compute_normals(non_manifold_traversal=False))
    return Shape.from_pyvista(surface.strip(join=True, max_length=100_000))
