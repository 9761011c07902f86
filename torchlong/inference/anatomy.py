"""What the shape model leaves unexplained: how large it is, and each subject's own part of it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.rigid import Cloud
from torchlong.data.shape import Shape
from torchlong.descent import minimise
from torchlong.geometry.curvature import curvature
from torchlong.geometry.mesh import centre_and_radius
from torchlong.inference.comparisons import Comparison, fitted_factors
from torchlong.models.population import tensor
from torchlong.models.results import Objects, Result
from torchlong.models.shape.objects import smooth_basis, split, squared_distances
from torchlong.models.shape.population import ShapePopulation, shape_trajectory
from torchlong.models.subjects import Subjects

_EVALUATIONS = 30
_MOST_SUBJECTS = 100  # whose gaps give each point's scatter
_LEAST_RIDGE = 0.01  # of the mean curvature, against creases where the distance sees nothing


def with_residuals(result: Result, cohort: Cohort, device: torch.device) -> Result:
    """A shape fit with all that later questions need from its prepared meshes.

    Both are in canonical order.
    """
    trajectory, factors = shape_trajectory(result), fitted_factors(result, cohort)
    quadratics = Comparison(result, cohort, device).quadratics(factors, exact=True)
    fitted = trajectory.shapes(factors[:, 0], factors[:, 1:])
    local = {name: part.numpy() for name, part in quadratics._asdict().items()}
    local |= measures(cohort, fitted)
    local["fitted_volumes"] = np.array([list(map(volume, x)) for x in fitted.values()]).T

    subject = pd.factorize(np.array(cohort.subjects, object))[0]
    visits = np.flatnonzero(subject % -(-(subject[-1] + 1) // _MOST_SUBJECTS) == 0)
    gaps = [
        np.concatenate(
            [
                gaps_across(fitted[p.name][v], cohort.objects[p.name][v], p.paired)
                for p in trajectory.parts
            ]
        )
        for v in visits
    ]
    local["point_variances"] = variance_parts(np.stack(gaps), subject[visits]).sum(-1)
    return with_volume_rates(replace(result, local=local))


def with_volume_rates(result: Result) -> Result:
    return replace(result, parameters=result.parameters | ShapePopulation(result).volume_rates())


def measures(cohort: Cohort, curves: Objects) -> dict[str, np.ndarray]:
    """``(visits, objects)``: the observed volumes and radii, and what the curves leave of them."""
    local: dict[str, np.ndarray] = {}
    for one, many, measure in (("volume", "volumes", volume), ("radius", "radii", radius)):
        seen, found = (
            np.array([list(map(measure, shapes)) for shapes in x.values()]).T
            for x in (cohort.objects, curves)
        )
        local |= {many: seen, f"{one}_residuals": seen - found}
    return local


def volume(shape: Shape) -> float:
    return shape.volume().abs().item() if shape.encloses() else np.nan


def radius(shape: Shape) -> float:
    return centre_and_radius(shape)[1].item()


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
    points, nearest = fitted.points.numpy(), seen.points.numpy()
    if not paired:
        cloud = Cloud.of([seen], [False])
        nearest = cloud.points[cloud.nearest(points, np.zeros(len(points)))]
    return across(fitted, paired, nearest - points)


def variance_parts(residuals: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """``(2, ...)``: the mean square that is the subjects' own, and that from visit to visit."""
    table = pd.DataFrame(residuals.reshape(len(residuals), -1))
    freedom = max(1, len(table) - len(set(subject)))
    within = ((table - table.groupby(subject).transform("mean")) ** 2).sum(skipna=False) / freedom
    own = ((table**2).mean(skipna=False) - within).clip(lower=0)
    return np.stack([own, within]).reshape(2, *residuals.shape[1:])


def carried(comparison: Comparison, subjects: Subjects, factors: Tensor) -> Tensor:
    """``(subjects, points, d)``: the smooth displacement that best mends all of a subject's visits.

    It is a random intercept. Its prior comes from the fit's own residuals: the more of them was
    the subjects' own, the less it shrinks.
    """
    parts, template, result = comparison.parts, comparison.template, comparison.result
    bumps = smooth_basis(parts, template, 1.0)[0]
    weights = (comparison.units / tensor(result.parameters["noise_std"]).square()).to(
        template.device
    )
    pieces = zip(
        parts,
        split(parts, template.float()),
        bumps.split([p.size for p in parts]),
        weights,
        strict=True,
    )
    metric = torch.stack(
        [weight * curvature(p.distance, mesh, rows) for p, mesh, rows, weight in pieces]
    ).sum(0)
    values, vectors = torch.linalg.eigh(metric)
    own, within = result.local["point_variances"].sum(1)
    ridge = values.mean() * (_LEAST_RIDGE + 0.1 * min(within / (own + 1e-300), 10))

    subject, counts = subjects.subject.to(template.device), subjects.counts.to(template)
    spreads = (counts[:, None] * values.clamp(min=0) + ridge).rsqrt()
    batches = [
        (comparison.points(factors[span]), subject[span], targets)
        for span, targets in comparison.batches()
    ]

    def coefficients(white: Tensor) -> Tensor:
        return (spreads * white) @ vectors.T

    def fields(white: Tensor) -> Tensor:
        return bumps @ coefficients(white).unflatten(1, (-1, template.shape[1]))

    def objective(white: Tensor) -> Tensor:
        moves, total = fields(white).float(), ridge * coefficients(white).square().sum()
        for points, who, targets in batches:
            total = total + (squared_distances(parts, points + moves[who], targets) @ weights).sum()
        return total / 2

    with torch.enable_grad():
        best = minimise(objective, torch.zeros_like(spreads), _EVALUATIONS)
    return comparison.unit * fields(best).cpu()
