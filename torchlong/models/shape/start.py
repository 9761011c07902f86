"""Starting values: register the template to every visit, then fit a linear model to the momenta."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.errors import DataWarning
from torchlong.geometry.curvature import curvature, whitening
from torchlong.geometry.distances import Distance
from torchlong.geometry.mesh import Mesh
from torchlong.geometry.registration import register
from torchlong.geometry.shooting import flow
from torchlong.kernels import GaussianKernel
from torchlong.models.shape.deformation import Deformation
from torchlong.models.sources import principal_scores
from torchlong.models.visits import Visits

_EVALUATIONS = 20
_TRAVEL_PER_STEP = 0.6  # of the flow along a space shift, in kernel widths


class Start(NamedTuple):
    """``steps`` of Runge-Kutta suffice for these subjects' space shifts."""

    deformation: Deformation
    individual: Tensor
    steps: int


def centre_template(
    template: Mesh, sample: Sequence[Mesh], kernel: GaussianKernel, distance: Distance
) -> Mesh:
    """Move a template to the middle of some shapes by diffeomorphisms, which cannot fold it."""
    for _ in range(2):
        found = register(kernel, distance, template, sample, evaluations=_EVALUATIONS, steps=2)
        points = flow(kernel, found.control_points, found.momenta.mean(0), template.points, steps=4)
        template = Mesh(points, template.cells)
    return template


def starting_values(
    template: Mesh,
    shapes: Sequence[Mesh],
    visits: Visits,
    sources: int,
    kernel: GaussianKernel,
    distance: Distance,
) -> Start:
    found = register(kernel, distance, template, shapes, evaluations=_EVALUATIONS, steps=2)
    centres = found.control_points.double()
    white = whitening(kernel, centres)
    basis = kernel.matrix(template.points.double(), centres) @ white
    metric = curvature(distance, template, basis)
    # In these coordinates the kernel's metric is the Euclidean one.
    coordinates = torch.linalg.solve(white, found.momenta.double()).flatten(1)

    # Only change within subjects tells the trajectory from the differences between them.
    velocity = visits.offset @ coordinates / visits.offset.square().sum()
    means = visits.total(coordinates) / visits.total(torch.ones_like(visits.offset))[:, None]
    middle = means.mean(0)
    scatter = coordinates - visits.each(means) - visits.offset[:, None] * velocity
    _check_change(velocity, scatter, visits, metric)
    # The floor keeps the stages finite in a cohort that does not change at all.
    stages = (means - middle) @ velocity / velocity.square().sum().clamp(min=1e-8)
    shifts = means - middle - stages[:, None] * velocity
    values, vectors = torch.linalg.eigh(metric)  # take the components that the distance sees most
    scores = principal_scores(shifts @ vectors * values.clamp(min=0).sqrt(), sources)
    columns = scores.T @ shifts / len(scores)

    def momenta(vectors: Tensor) -> Tensor:
        return white @ vectors.unflatten(-1, centres.shape)

    points = flow(kernel, found.control_points, momenta(middle).float(), template.points, steps=4)
    travel = (basis @ shifts.unflatten(-1, centres.shape)).norm(dim=-1).max().item() / kernel.width
    return Start(
        Deformation(points.double(), centres, momenta(velocity), momenta(columns)),
        torch.cat([stages[:, None], torch.zeros_like(stages)[:, None], scores], 1),
        max(1, math.ceil(travel / _TRAVEL_PER_STEP)),
    )


def _check_change(velocity: Tensor, scatter: Tensor, visits: Visits, metric: Tensor) -> None:
    """Warn if the velocity is no larger than the scatter of the visits would make it by chance."""
    freedom = max(1, len(scatter) - len(visits.names) - 1)
    chance = (scatter @ metric * scatter).sum() / freedom / visits.offset.square().sum()
    if velocity @ metric @ velocity <= 1.5 * chance + 1e-10 * metric.trace():
        warnings.warn(
            "The shapes show no common change from visit to visit beyond their scatter, so the "
            "trajectory, the time shifts and the paces will mean little.",
            DataWarning,
            stacklevel=2,
        )
