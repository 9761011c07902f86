"""Draw the shape model's settings from a cohort, and refuse those that cannot work.

Every rule uses lengths, areas and radii alone, so it follows the unit and ignores rotations.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.geometry.mesh import KINDS, centre_and_radius
from torchlong.geometry.samples import sizes_of
from torchlong.messages import counted, warn
from torchlong.shapes.options import ShapeModel
from torchlong.workers import ALONE, Workers


class Choices(NamedTuple):
    """The options with nothing left open; lists are by object. Landmarks have no distance width."""

    anatomy: str
    sources: int
    distance: list[str]
    distance_width: list[float | None]
    deformation_width: float
    noise_dimension: list[float]
    align: str
    decimate: int | None
    backend: str

    def as_settings(self) -> dict[str, Any]:
        return {k: alone(v) if isinstance(v, list) else v for k, v in self._asdict().items()}


def alone(values: list[Any]) -> Any:
    """What belongs to the only object, or else the list."""
    return values[0] if len(values) == 1 else values


def distances(model: ShapeModel, cohort: Cohort) -> list[str]:
    def usual(each: Sequence[Shape]) -> str:
        shapes = [shape for shape in each if shape]
        paired = shapes[0].order == 1 and len({len(shape.points) for shape in shapes}) == 1
        # The varifold mistakes a rough surface for a larger one, which would warp the template.
        smooth = model.anatomy == "own" and shapes[0].order == 3
        return "landmark" if paired else "current" if smooth else "varifold"

    pairs = zip(model._each("distance", [*cohort.objects]), cohort.objects.values(), strict=True)
    return [given or usual(shapes) for given, shapes in pairs]


def templates(model: ShapeModel, cohort: Cohort) -> list[Shape | None]:
    """Those that were given, once they are seen to be of the shapes' kind."""
    found, given = [], model._each("template", [*cohort.objects])
    kinds = distances(model, cohort)
    for template, first, kind in zip(given, cohort.examples(), kinds, strict=True):
        if template is not None:
            template = template.in_3d() if first.points.shape[1] == 3 else template
            _check_kind(template, first, kind)
        found.append(template)
    return found


def check_follow_up(cohort: Cohort) -> None:
    """Of the objects that some visits lack."""
    visits = pd.DataFrame({"subject": cohort.subjects, "time": cohort.times})
    for name, has in zip(cohort.objects, cohort.present.T, strict=True):
        followed = int((visits[has].groupby("subject")["time"].nunique() > 1).sum())
        if followed < 2 and not has.all():
            raise InputError(
                f"{name!r} was seen at two times in {counted(followed, 'subject')}, too few to "
                "tell its change from noise. Leave it out of --features."
            )


def choose(model: ShapeModel, cohort: Cohort, workers: Workers = ALONE) -> Choices:
    """For a cohort that is prepared, or for each process's part of one."""
    names, kinds = [*cohort.objects], distances(model, cohort)
    radii = [_median_radius(shapes, workers) for shapes in cohort.objects.values()]
    # The largest object sets the scale; a lone landmark has none of its own.
    radius = max(radii) or _median_radius(
        [Shape(torch.cat([s.points for s in cohort.shapes_of(v)])) for v in range(len(cohort))],
        workers,
    )
    # Atrophy thins a body from both sides, which a kernel wider than the body cannot draw.
    thin = model.anatomy == "own" and any(
        kind != "landmark" and shape.order == 3
        for kind, shape in zip(kinds, cohort.shapes_of(0), strict=True)
    )
    deformation = float(model.deformation_width or (0.5 if thin else 0.7) * radius)
    _check_width("deformation_width", deformation, radius)

    widths, dimensions, coordinates = list[float | None](), [], 0
    options = zip(names, kinds, radii, model._each("distance_width", names), strict=True)
    for (name, kind, own, given), template in zip(options, templates(model, cohort), strict=True):
        shapes = cohort.objects[name]
        size = min(workers.join([min(shape.points.numel() for shape in shapes)]))
        width, dimension = None, float(size)
        if kind != "landmark":
            width, dimension = _blur(shapes, given, own or radius, workers)
            _check_width("distance_width", width, own or radius)
        if template is not None and own:
            workers.lead(partial(_check_place, template, shapes[0], own))
        widths.append(width)
        dimensions.append(dimension)
        coordinates += size
    wanted = model.sources
    if wanted is None and model.modulation is not None:
        wanted = len(model.modulation)
    sources = _sources(wanted, sum(workers.join([len(set(cohort.subjects))])), coordinates)
    most = model.decimate and int(model.decimate)
    sizes = widths, deformation, dimensions
    return Choices(model.anatomy, sources, kinds, *sizes, model.align, most, model.backend)


def _blur(
    shapes: Sequence[Shape], given: float | None, radius: float, workers: Workers
) -> tuple[float, float]:
    """The distance's width, and the number of independent values that a residual then counts as.

    That is one per coordinate for each patch of the shape as large as the width.
    """
    order, dimension = shapes[0].order, shapes[0].points.shape[1]
    if order == 1:
        width = float(given or 0.35 * radius)
        points = float(np.median(workers.join([len(shape.points) for shape in shapes])))
        return width, dimension * max(1.0, min(points, (2 * radius / width) ** dimension))
    counts = (len(shape.cells) for shape in shapes if shape.cells is not None)
    each = zip(sizes_of(shapes).areas.tolist(), counts, strict=True)
    measure, cell = np.median(workers.join([(x, x / count) for x, count in each]), 0).tolist()
    # A width below the cells' own size would compare the meshings, not the shapes.
    cell = cell ** (1 / (order - 1))
    width = float(given or max((0.35 if order == 3 else 0.2) * radius, 1.5 * cell))
    return width, dimension * max(1.0, measure / width ** (order - 1))


def _median_radius(shapes: Sequence[Shape], workers: Workers) -> float:
    return float(np.median(workers.join(sizes_of(shapes).radii.tolist())))


def _check_width(name: str, width: float, radius: float) -> None:
    if not radius / 50 <= width <= 50 * radius:
        raise InputError(
            f"{name} is {width:g}, but the shapes have a radius of {radius:.3g}. Give it in the "
            "unit of the meshes, or leave it out to have it chosen."
        )


def _check_kind(template: Shape, first: Shape, distance: str) -> None:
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


def _check_place(template: Shape, first: Shape, radius: float) -> None:
    (centre, size), usual = centre_and_radius(template), centre_and_radius(first)[0]
    if not radius / 3 < size < 3 * radius or (centre - usual).norm() > 2 * radius:
        raise InputError(
            f"The template has a radius of {size:.3g} and lies {(centre - usual).norm():.3g} from "
            f"the shapes, whose radius is {radius:.3g}. Check its unit and its place."
        )


def with_fewer_sources(model: ShapeModel, cohort: Cohort) -> ShapeModel:
    """As many as the cohort can identify, if the model asks for more."""
    wanted = model.sources if model.modulation is None else len(model.modulation)
    subjects = len(set(cohort.subjects))
    coordinates = sum(x.points.numel() for x in cohort.examples())
    if wanted is None or wanted <= (most := _most_sources(subjects, coordinates)):
        return model
    warn(
        f"The model's file asks for {wanted} sources, but these {subjects} subjects can identify "
        f"only {most}. The fit has that many."
    )
    modulation = None if model.modulation is None or not most else model.modulation[:most]
    return replace(model, sources=most, modulation=modulation)


def _most_sources(subjects: int, coordinates: int) -> int:
    """Of the directions that tell subjects apart, the trajectory takes one."""
    return max(0, min(subjects - 2, coordinates - 1))


def _sources(given: int | None, subjects: int, coordinates: int) -> int:
    most = _most_sources(subjects, coordinates)
    if given is None:
        return min(4, most)
    if given > most:
        raise InputError(
            f"{given} sources cannot be identified from {subjects} subjects with {coordinates} "
            f"coordinates each. Use at most {most}."
        )
    return int(given)
