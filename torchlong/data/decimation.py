"""Coarser shapes."""

import numpy as np

from torchlong.data.shape import Shape
from torchlong.geometry.mesh import centre_and_radius


def decimate(shape: Shape, size: int) -> Shape:
    """At most about ``size`` triangles, segments or points. A closed shape keeps its volume."""
    count = len(shape.points if shape.cells is None else shape.cells)
    if count <= size:
        return shape
    if shape.cells is None:
        return Shape(shape.points[np.random.default_rng(0).choice(count, size, replace=False)])
    # VTK's tolerances are absolute, and some of its filters work in float32.
    centre, radius = centre_and_radius(shape)
    unit = radius / 100
    mesh = Shape((shape.points - centre) / unit, shape.cells).to_pyvista()
    if shape.order == 3:
        mesh = mesh.decimate(1 - size / count, volume_preservation=True)
    else:
        mesh = mesh.strip(join=True, max_length=100_000).decimate_polyline(1 - size / count)
    coarse = Shape.from_pyvista(mesh).in_3d()
    coarse = Shape(coarse.points[:, : len(centre)] * unit + centre, coarse.cells)
    return _swollen(coarse, shape.volume().item()) if shape.encloses() else coarse


def _swollen(shape: Shape, volume: float) -> Shape:
    """Moved evenly along its normals. Flat cells cut corners, and that would pass for atrophy."""
    assert shape.cells is not None
    vectors, normals = shape.elements()[1].numpy(), np.zeros(shape.points.shape)
    vectors = vectors if shape.order == 3 else vectors[:, ::-1] * [1, -1]
    np.add.at(normals, shape.cells.numpy(), vectors[:, None] / shape.order)
    sizes = np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    depth = (volume - shape.volume().item()) / sizes.sum()
    return Shape(shape.points.numpy() + depth * normals / sizes, shape.cells)
