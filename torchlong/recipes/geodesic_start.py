"""Starting values of a geodesic model, from a linear model in the manifold's chart."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.curves.frame import Frame
from torchlong.errors import InputError
from torchlong.geometry.manifolds.base import Manifold
from torchlong.model.panel import Panel
from torchlong.workers import ALONE, Workers

FIRST_LOG_ACCELERATION_STD = 0.4
"""Every pace starts at 1, which says nothing of their spread."""


def on_manifold(manifold: Manifold, data: Panel, ends: Tensor) -> tuple[Tensor, Tensor]:
    """The points nearest the values, and those in the chart. A gap takes its subject's mean."""
    cells, seen = data.observed[0][:2]
    cells = (cells - ends[:, 0]) / ends.diff()[:, 0]
    points = manifold.nearest(torch.where(seen, cells, _subject_means(data, cells)[data.subject]))
    if not (chart := manifold.to_chart(points)).isfinite().all():
        raise InputError(
            "Some observations lie outside the manifold's chart. Give the manifold a nearest() "
            "method that brings them inside."
        )
    return points, chart


def first_frame(
    manifold: Manifold,
    data: Panel,
    placed: tuple[Tensor, Tensor],
    sources: int,
    one_velocity: Sequence[str] | None,
    either_way: bool,
) -> tuple[Frame, Tensor, Tensor]:
    """With each subject's stage at their mean time, and their sources.

    The values are ``placed`` by :func:`on_manifold`. ``one_velocity`` names the features, if they
    share one. If classes may move ``either_way``, those against the rest count as if reversed.
    """
    values, seen, unit = placed[manifold.flat], data.observed[0].seen, data.times.std(correction=0)
    means, middles = _subject_means(data, values), (data.middles - data.times.mean()) / unit

    # Only change within subjects tells the trajectory from the differences between them.
    offsets = (data.visits.offsets / unit)[:, None].expand_as(seen)
    lever = seen * (offsets - _subject_means(data, offsets)[data.subject])
    changes = values - means[data.subject]
    spread = values.std(0) + 1e-3 * values.std(0).mean()
    if either_way:  # or their slopes could cancel, and leave no trajectory to split
        changes = changes * _ways(data.total(lever * changes) / spread)[data.subject]
    velocity = (lever * changes).sum(0) / lever.square().sum(0)
    if one_velocity:
        _check_one_direction(velocity, lever, changes, one_velocity)
        velocity = velocity.mean().expand_as(velocity)

    middle = means.mean(0) if manifold.flat else manifold.nearest(means.mean(0))
    frame = Frame(middle if manifold.flat else manifold.to_chart(middle), velocity, means - middle)
    frame = frame.projected(manifold)
    # Features may have any units, so each subject is placed along the line in units of spread.
    # The small term keeps stages near the visits' times when there is hardly any change.
    direction, departures = frame.velocity / spread, (means - middle) / spread
    stages = (departures @ direction + 1e-3 * middles) / (direction.square().sum() + 1e-3)
    scores = principal_scores(departures - stages[:, None] * direction, sources)
    modulation = scores.T @ frame.modulation / len(scores)
    if sources:  # what the metric counts as orthogonal decides how a departure is split
        along = frame.inner(manifold, means - middle - scores @ modulation, frame.velocity)
        vectors = (frame.velocity, manifold.tangent(middle, spread))
        speed, floor = (frame.inner(manifold, v, v) for v in vectors)
        stages = (along + 1e-3 * floor * middles) / (speed + 1e-3 * floor)
    return Frame(frame.position, frame.velocity / unit, modulation), unit * stages, scores


def principal_scores(shifts: Tensor, count: int, workers: Workers = ALONE) -> Tensor:
    """``(subjects, count)``, of unit variance: starting values from each subject's space shift."""
    subjects = workers.sum(shifts.new_full((), len(shifts)))
    sizes, axes = torch.linalg.eigh(workers.sum(shifts.T @ shifts) / subjects)
    sizes, axes = sizes.flip(0)[:count], axes.flip(1)[:, :count]
    scores = shifts @ axes * torch.where(sizes > 1e-13 * sizes[:1], sizes.rsqrt(), 0.0)
    # A sign that every process chooses alike, whichever its eigensolver gave.
    scores = torch.where(workers.sum(scores.pow(3).sum(0)) < 0, -scores, scores)
    return torch.nn.functional.pad(scores, (0, count - scores.shape[1]))


def _subject_means(data: Panel, values: Tensor) -> Tensor:
    """A subject who lacks a feature takes the cohort's mean."""
    seen = data.observed[0].seen
    counts, overall = data.total(seen.double()), (values * seen).sum(0) / seen.sum(0)
    return torch.where(counts > 0, data.total(values * seen) / counts, overall)


def _ways(slopes: Tensor) -> Tensor:
    """``(subjects, 1)``: -1 for those who go against the cohort along the main axis of change."""
    along = slopes @ torch.linalg.svd(slopes, full_matrices=False).Vh[:1].T
    return torch.where(along * along.sum() < 0, -1.0, 1.0)


def _check_one_direction(
    slopes: Tensor, lever: Tensor, changes: Tensor, features: Sequence[str]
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
