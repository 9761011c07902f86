"""Draw the shape model's settings from a cohort, and refuse those that cannot work.

Every rule uses lengths, areas and radii alone, so it follows the unit and ignores rotations.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.errors import DataWarning, InputError
from torchlong.geometry.mesh import KINDS, centre_and_radius
from torchlong.models.shape.options import ShapeModel


class Choices(NamedTuple):
    """The options with nothing left open. Landmarks have no distance width."""

    sources: int
    distance: str
    distance_width: float | None
    deformation_width: float
    noise_dimension: float
    backend: str


def choose(model: ShapeModel, cohort: Cohort) -> Choices:
    first = cohort.shapes[0]
    order, dimension = first.order, first.points.shape[1]
    counts = np.array([len(shape.points) for shape in cohort.shapes])
    radius = _typical_radius(cohort)
    distance = model.distance or ("landmark" if order == 1 and np.ptp(counts) == 0 else "varifold")

    deformation = float(model.deformation_width or 0.7 * radius)
    _check_width("deformation_width", deformation, radius)
    width, noise_dimension = None, float(counts[0] * dimension)
    if distance == "landmark":
        if np.ptp(counts):
            other = int(np.argmax(counts != counts[0]))
            raise InputError(
                f"The landmark distance needs corresponding points, but {cohort.describe(0)} has "
                f"{counts[0]} and {cohort.describe(other)} has {counts[other]}. "
                "Use the varifold or the current distance, which need no correspondence."
            )
    else:
        width, noise_dimension = _blur(cohort, model.distance_width, radius)
        _check_width("distance_width", width, radius)
    if isinstance(model.template, Shape):
        _check_template(model.template, first, distance, radius)
    sources = _sources(model.sources, len(set(cohort.subjects)), int(counts.min()) * dimension)
    return Choices(sources, distance, width, deformation, noise_dimension, model.backend)


def _blur(cohort: Cohort, given: float | None, radius: float) -> tuple[float, float]:
    """The distance's width, and the number of independent values that a residual then counts as.

    That is one per coordinate for each patch of the shape as large as the width.
    """
    first = cohort.shapes[0]
    order, dimension = first.order, first.points.shape[1]
    if order == 1:
        width = float(given or 0.35 * radius)
        points = float(np.median([len(shape.points) for shape in cohort.shapes]))
        return width, dimension * max(1.0, min(points, (2 * radius / width) ** dimension))
    sizes = [shape.elements()[1].norm(dim=1).numpy() for shape in cohort.shapes]
    measure = float(np.median([size.sum() for size in sizes]))
    # A width below the cells' own size would compare the meshings, not the shapes.
    cell = float(np.median([size.mean() for size in sizes])) ** (1 / (order - 1))
    width = float(given or max((0.35 if order == 3 else 0.2) * radius, 1.5 * cell))
    return width, dimension * max(1.0, measure / width ** (order - 1))


def _typical_radius(cohort: Cohort) -> float:
    """The median radius. Shapes that cannot belong with the others are named."""
    measures = [centre_and_radius(shape) for shape in cohort.shapes]
    centres, radii = (torch.stack(values).numpy() for values in zip(*measures, strict=True))
    radius = float(np.median(radii))
    if not radius > 0:
        raise InputError("The shapes have no extent: each needs more than one point or cell.")
    for visit in np.flatnonzero((radii > 8 * radius) | (radii < radius / 8)).tolist():
        raise InputError(
            f"The shape of {cohort.describe(visit)} has a radius of {radii[visit]:.3g}, where most "
            f"have {radius:.3g}. Check that file and its unit of length."
        )
    gaps = np.linalg.norm(centres - np.median(centres, axis=0), axis=1)
    if gaps.max() > radius:
        warnings.warn(
            f"The shape of {cohort.describe(int(gaps.argmax()))} lies {gaps.max():.3g} from the "
            f"others, whose radius is {radius:.3g}. Align the shapes before fitting, or the model "
            "will describe their positions.",
            DataWarning,
            stacklevel=2,
        )
    return radius


def _check_width(name: str, width: float, radius: float) -> None:
    if not radius / 50 <= width <= 50 * radius:
        raise InputError(
            f"{name} is {width:g}, but the shapes have a radius of {radius:.3g}. Give it in the "
            "unit of the meshes, or leave it out to have it chosen."
        )


def _check_template(template: Shape, first: Shape, distance: str, radius: float) -> None:
    if distance == "landmark":
        if len(template.points) != len(first.points):
            raise InputError(
                f"The template has {len(template.points)} points, and the landmarks are "
                f"{len(first.points)}."
            )
    elif template.order != first.order:
        raise InputError(
            f"The template is a {KINDS[template.order]}, but the shapes are {KINDS[first.order]}s."
        )
    if template.points.shape[1] != first.points.shape[1]:
        raise InputError("The template leaves the plane z = 0, in which all the shapes lie.")
    (centre, size), usual = centre_and_radius(template), centre_and_radius(first)[0]
    if not radius / 3 < size < 3 * radius or (centre - usual).norm() > 2 * radius:
        raise InputError(
            f"The template has a radius of {size:.3g} and lies {(centre - usual).norm():.3g} from "
            f"the shapes, whose radius is {radius:.3g}. Align it with them, or leave it out."
        )


def _sources(given: int | None, subjects: int, coordinates: int) -> int:
    # Of the directions that tell subjects apart, the trajectory takes one.
    most = min(subjects - 2, coordinates - 1)
    if given is None:
        return min(4, most)
    if given > most:
        raise InputError(
            f"{given} sources cannot be identified from {subjects} subjects with {coordinates} "
            f"coordinates each. Use at most {most}."
        )
    return int(given)
