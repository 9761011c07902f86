"""What the shape model leaves unexplained: the gaps to the meshes, and in their sizes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchlong.data.clouds import Spread
from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.geometry.devices import CPU
from torchlong.geometry.indexing import every
from torchlong.geometry.mesh import Mesh, centre_and_radius
from torchlong.geometry.objects import Part
from torchlong.geometry.samples import sizes_of
from torchlong.shapes.space import Objects

_MOST_SUBJECTS = 100  # whose gaps give each point's scatter


def measures(cohort: Cohort, curves: Sequence[Sequence[Mesh]]) -> dict[str, np.ndarray]:
    """``(visits, objects)``: the observed volumes and radii, and what the curves leave of them."""
    seen, found = (
        np.stack([np.abs([x.volumes, x.radii]) for x in map(sizes_of, objects)], -1)
        for objects in (cohort.objects.values(), curves)
    )
    names = "volumes", "radii", "volume_residuals", "radius_residuals"
    return dict(zip(names, [*seen, *(seen - found)], strict=True))


def volume(shape: Shape) -> float:
    return shape.volume().abs().item() if shape and shape.encloses() else np.nan


def radius(shape: Shape) -> float:
    return centre_and_radius(shape)[1].item() if shape else np.nan


def across(shape: Shape, paired: bool, vectors: np.ndarray) -> np.ndarray:
    """The part of ``vectors (..., points, d)`` that changes the shape rather than slides along it.

    Its squared length is the mean over the directions that do.
    """
    dimension = shape.points.shape[1]
    if paired or shape.cells is None:
        return vectors / np.sqrt(dimension)
    units = np.zeros(shape.points.shape)
    np.add.at(units, shape.cells.numpy(), shape.elements()[1].numpy()[:, None])
    units /= np.linalg.norm(units, axis=1, keepdims=True) + 1e-300
    along = (vectors * units).sum(-1, keepdims=True) * units
    return along if shape.order == 3 else (vectors - along) / np.sqrt(dimension - 1)


def gaps_across(fitted: Shape, seen: Shape, paired: bool) -> np.ndarray:
    """``(points, d)``: from each point of a fitted shape to the observed one."""
    if not seen:
        return np.full(fitted.points.shape, np.nan)
    points, nearest = fitted.points.numpy(), seen.points.numpy()
    if not paired:
        spread = Spread.of([seen], False, CPU)
        nearest = spread.nearest(fitted.points[None], every(spread.points))[0][0].numpy()
    return across(fitted, paired, nearest - points)


def variance_parts(residuals: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """``(2, ...)``: the mean square that is the subjects' own, and that from visit to visit."""
    table = pd.DataFrame(residuals.reshape(len(residuals), -1))
    groups = table.groupby(subject)
    freedom = (groups.count() - 1).clip(lower=0).sum().clip(lower=1)
    within = ((table - groups.transform("mean")) ** 2).sum(min_count=1) / freedom
    own = ((table**2).mean() - within).clip(lower=0)
    return np.stack([own, within]).reshape(2, *residuals.shape[1:])


def point_variances(parts: Sequence[Part], cohort: Cohort, fitted: Objects) -> np.ndarray:
    """``(2, points)``: :func:`variance_parts` of the gaps from the fitted shapes."""
    subject = pd.factorize(np.array(cohort.subjects, object))[0]
    visits = np.flatnonzero(subject % -(-(subject[-1] + 1) // _MOST_SUBJECTS) == 0)
    gaps = [
        [gaps_across(fitted[x.name][v], cohort.objects[x.name][v], x.paired) for v in visits]
        for x in parts
    ]
    return variance_parts(np.concatenate(gaps, 1), subject[visits]).sum(-1)
