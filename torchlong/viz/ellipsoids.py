"""Tensors as ellipsoids, whose axes are as long as the eigenvalues."""

import math

import numpy as np

from torchlong.data.shape import Shape
from torchlong.inference.results import Result
from torchlong.viz.pictures import Picture, Scale

ANISOTROPY = Scale("fractional anisotropy", "viridis", 0, 1)


def has_ellipsoids(result: Result) -> bool:
    return result.model.curve.matrix_order in (2, 3)


def ellipsoids(result: Result, triangles: np.ndarray, captions: list[str]) -> list[Picture]:
    """Of upper triangles ``(count, 3 or 6)``; those of 2 × 2 matrices lie flat."""
    import pyvista as pv

    order, ball = math.isqrt(2 * triangles.shape[1]), pv.Icosphere(nsub=3)
    matrices, pictures = np.zeros((len(triangles), order, order)), []
    matrices[:, *np.triu_indices(order)] = triangles
    # One scale for every tensor of this fit, whatever their unit.
    size = np.abs(np.asarray(result.trajectory.average(result.ages(2)))).max()
    for values, vectors, caption in zip(*np.linalg.eigh(matrices, "U"), captions, strict=True):
        values = np.maximum(values / size, 1e-3)  # noise may carry one past zero
        anisotropy = np.sqrt(order**2 / (order - 1) * values.var() / (values**2).sum())
        stretch = np.diag([0, 0, values.min() / 4])
        stretch[:order, :order] = (vectors * values) @ vectors.T
        shape = Shape(ball.points @ stretch, ball.regular_faces)
        text = f"{caption}\nFA {anisotropy:.2f}".strip()
        pictures.append(Picture([shape], [np.full(ball.n_points, anisotropy)], text))
    return pictures


def oblique_axes(result: Result) -> np.ndarray:
    """A view in which the average's longest axis is upright, and its two others both show."""
    (middle,) = ellipsoids(result, np.asarray(result.trajectory.average(result.ages(3)[1])), [""])
    if len(result.columns.features) == 3:
        return np.eye(3)
    thin, wide, up = np.linalg.eigh(np.cov(middle.shapes[0].points.numpy().T))[1].T
    eye = math.cos(0.5) * thin + math.sin(0.5) * wide
    return np.stack([np.cross(up, eye), up, eye])
