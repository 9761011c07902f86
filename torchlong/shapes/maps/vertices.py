"""Maps of the outward rate of change: of the population, and of a covariate."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torchlong.data.shape import Shape
from torchlong.geometry.devices import CPU
from torchlong.geometry.smoothing import Smoother, connected_parts
from torchlong.model.quantities import CLASS
from torchlong.shapes.maps import levels, slopes
from torchlong.shapes.maps.poses import drift_fields
from torchlong.shapes.maps.regression import Regression
from torchlong.shapes.maps.series import Question
from torchlong.shapes.maps.significance import VertexTest, corrected
from torchlong.shapes.maps.slopes import Surface
from torchlong.shapes.results import ShapeResult

RATE, WEIGHT = "rate", "weight"

_SMOOTHING = 0.22  # in the shape's radii: 3 mm of a hippocampus


class Map(NamedTuple):
    """``arrays`` have a value for each point of the ``shapes``, which follow one another."""

    shapes: dict[str, Shape]
    arrays: dict[str, np.ndarray]
    question: Question | None = None
    smoothing: float = 0.0
    in_own_frame: bool = False

    @property
    def quantity(self) -> str:
        return self.question.quantity if self.question else next(iter(self.arrays), RATE)


def cohort_map(
    result: ShapeResult,
    question: Question,
    level: float,
    smoothing: float | None,
    seed: int,
    device: torch.device = CPU,
) -> Map:
    """On the average shape. ``region`` numbers what is significant, the strongest first."""
    surfaces = (levels if question.of_shape else slopes).surfaces(result)
    name = question.quantity
    width = usual_smoothing(surfaces) if smoothing is None else smoothing
    smoothers = [Smoother(x.points, x.cells, width) for x in surfaces]
    regressions = [x.regression(question) for x in surfaces]
    # With no effect at all there is no drift either, so the test of a covariate needs none.
    given = result, surfaces, smoothers, regressions
    drifts = [0 * x.sizes for x in surfaces] if question.term else _drift_variances(*given)
    tests, columns = [], []
    for surface, smooth, regression, drift in zip(
        surfaces, smoothers, regressions, drifts, strict=True
    ):
        found = regression.fit(rows := smooth(surface.rows))
        tests.append(VertexTest(surface, regression, rows, drift))
        found = found._replace(errors=np.sqrt(found.errors**2 + drift))
        columns.append(with_bounds(name, found.values, *found.bounds(level)))
    parts, count = [], 0
    results = corrected(tests, result.clusters().nunique(), seed, device)
    for surface, own, (statistics, p_values) in zip(surfaces, columns, results, strict=True):
        own |= {"statistic": np.sign(own[name]) * statistics, "p_corrected": p_values}
        signs = np.sign(own[name]) * (p_values <= 1 - level + 1e-12)
        parts.append(np.where(signs, count + connected_parts(surface.cells, signs), -1))
        count += len(signs)
    arrays = joined(result, surfaces, columns)
    part = pd.Series(np.concatenate(parts))
    strengths = pd.Series(np.abs(arrays["statistic"])).groupby(part).max().drop(-1, errors="ignore")
    numbers = strengths.rank(method="first", ascending=False)
    arrays["region"] = part.map(numbers).fillna(0).to_numpy(int)
    return Map({x.name: x.shape for x in surfaces}, arrays, question, width)


def class_maps(result: ShapeResult) -> list[Map]:
    """The mean rate of each latent class's members. They chose their class, so it has no test."""
    surfaces, numbers = slopes.surfaces(result), result.individuals[CLASS].to_numpy()
    members, parts = numbers == np.arange(1, result.settings["classes"] + 1)[:, None], []
    for surface in surfaces:
        levers = surface.series.levers
        weights = members * levers / (1 + surface.between * levers)
        means = weights @ surface.rows[: len(levers)] / (weights.sum(1, keepdims=True) + 1e-300)
        parts.append(Smoother(surface.points, surface.cells, usual_smoothing(surfaces))(means))
    return [Map({x.name: x.shape for x in surfaces}, {RATE: row}) for row in np.hstack(parts)]


def bare_map(result: ShapeResult) -> Map:
    """The average shapes of any shape model, to carry an array of the user's."""
    averages = result.shapes.average(slopes.usual_age(result))
    return Map({name: shape for name, (shape,) in averages.items()}, {})


def weight_map(result: ShapeResult, weights: np.ndarray) -> Map:
    """The average shapes, with the field of a score's weights."""
    surfaces = slopes.surfaces(result)
    ends = np.cumsum([len(x.points) for x in surfaces])
    columns = [{WEIGHT: x} for x in np.split(weights, ends[:-1])]
    return Map({x.name: x.shape for x in surfaces}, joined(result, surfaces, columns))


def usual_smoothing(surfaces: list[Surface]) -> float:
    return _SMOOTHING * max(surface.radius for surface in surfaces)


def _drift_variances(
    result: ShapeResult,
    surfaces: list[Surface],
    smoothers: list[Smoother],
    regressions: list[Regression],
) -> list[np.ndarray]:
    """By surface: what the poses add to the variance of the smoothed estimate at each vertex."""
    trajectory = slopes.own_anatomies(result).trajectory
    whole = np.zeros(len(trajectory.deformation.template))
    for surface, regression in zip(surfaces, regressions, strict=True):
        whole[surface.vertices] = regression.fit(surface.rows).values
    if not len(fields := drift_fields(trajectory, whole)):
        return [np.zeros(len(x.points)) for x in surfaces]
    pairs = zip(surfaces, smoothers, strict=True)
    return [np.square(smooth(fields[:, x.vertices])).sum(0) for x, smooth in pairs]


def with_bounds(
    name: str, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> dict[str, np.ndarray]:
    return {name: values, f"{name}_lower": lower, f"{name}_upper": upper}


def joined(
    result: ShapeResult, surfaces: list[Surface], columns: list[dict[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """With each vertex's area; and its object and its label, if there are several."""
    arrays = {name: np.concatenate([x[name] for x in columns]) for name in columns[0]}
    arrays["area"] = np.concatenate([x.sizes for x in surfaces])
    if len(result.settings["objects"]) > 1:
        arrays["object"] = np.concatenate([np.full(len(x.points), x.index + 1) for x in surfaces])
    if "point_labels" in result.local:
        arrays["label"] = np.concatenate(
            [result.local["point_labels"][x.vertices] for x in surfaces]
        )
    return arrays
