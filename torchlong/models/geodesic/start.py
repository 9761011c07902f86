"""Starting values of a geodesic model, from a linear model in the manifold's chart."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.errors import InputError
from torchlong.geometry.manifolds.base import Manifold
from torchlong.models.geodesic.frame import Frame
from torchlong.models.scores.observations import Observations
from torchlong.models.sources import principal_scores


class Start(NamedTuple):
    """``scales`` holds a typical size for each entry of the frame."""

    frame: Frame
    scales: Frame
    individual: Tensor


def starting_values(
    manifold: Manifold,
    observations: Observations,
    sources: int,
    one_velocity: bool,
    either_way: bool = False,
) -> Start:
    """If classes may move ``either_way``, those against the rest count as if reversed."""
    visits, seen = observations.visits, observations.seen
    counts = visits.total(seen)

    def subject_means(values: Tensor) -> Tensor:
        """A subject who lacks a feature takes the cohort's mean."""
        overall = (values * seen).sum(0) / seen.sum(0)
        return torch.where(counts > 0, visits.total(values * seen) / counts, overall)

    usual = visits.each(subject_means(observations.values))
    filled = torch.where(seen > 0, observations.values, usual)
    points = manifold.nearest(filled)
    chart = manifold.to_chart(points)
    if not chart.isfinite().all():
        raise InputError(
            "Some observations lie outside the manifold's chart. Give the manifold a nearest() "
            "method that brings them inside."
        )
    values = chart if manifold.flat else points
    means = subject_means(values)

    # Only change within subjects tells the trajectory from the differences between them.
    offsets = visits.offset[:, None].expand_as(seen)
    lever = seen * (offsets - visits.each(subject_means(offsets)))
    changes = values - visits.each(means)
    spread = values.std(0) + 1e-3 * values.std(0).mean()
    if either_way:  # or their slopes could cancel, and leave no trajectory to split
        changes = changes * visits.each(_ways(visits.total(lever * changes) / spread))
    velocity = (lever * changes).sum(0) / lever.square().sum(0)
    if one_velocity:
        _check_one_direction(velocity, lever, changes, observations.features)
        velocity = velocity.mean().expand_as(velocity)

    middle = means.mean(0) if manifold.flat else manifold.nearest(means.mean(0))
    frame = Frame(middle if manifold.flat else manifold.to_chart(middle), velocity, means - middle)
    frame = frame.projected(manifold)
    # Features may have any units, so each subject is placed along the line in units of spread.
    # The small term keeps stages near the visits' times when there is hardly any change.
    direction, departures = frame.velocity / spread, (means - middle) / spread
    stages = (departures @ direction + 1e-3 * visits.middle) / (direction.square().sum() + 1e-3)
    scores = principal_scores(departures - stages[:, None] * direction, visits, sources)
    modulation = scores.T @ frame.modulation / len(scores)
    if sources:  # what the metric counts as orthogonal decides how a departure is split
        along = frame.inner(manifold, means - middle - scores @ modulation, frame.velocity)
        vectors = (frame.velocity, manifold.tangent(middle, spread))
        speed, floor = (frame.inner(manifold, v, v) for v in vectors)
        stages = (along + 1e-3 * floor * visits.middle) / (speed + 1e-3 * floor)

    scales = Frame(chart.std(0) + 1e-3 * chart.std(0).mean(), spread, spread.expand(sources, -1))
    individual = torch.column_stack([stages, torch.zeros_like(stages), scores])
    return Start(frame._replace(modulation=modulation), scales, individual)


def _ways(slopes: Tensor) -> Tensor:
    """``(subjects, 1)``: -1 for those who go against the cohort along the main axis of change."""
    along = slopes @ torch.linalg.svd(slopes, full_matrices=False).Vh[:1].T
    return torch.where(along * along.sum() < 0, -1.0, 1.0)


def _check_one_direction(
    slopes: Tensor, lever: Tensor, changes: Tensor, features: tuple[str, ...]
) -> None:
    errors = (lever * (changes - lever * slopes)).square().sum(0).sqrt() / lever.square().sum(0)
    named = np.array(features, object)
    rising, falling = ([*named[(sign * slopes > 4 * errors).tolist()]] for sign in (1, -1))
    if rising and falling:
        raise InputError(
            f"The propagation model has one curve for all features, but {', '.join(rising)} go "
            f"from start to end and {', '.join(falling)} the other way. Reverse the range, as in "
            f"--range {falling[0]}=1:0."
        )
