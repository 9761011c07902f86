"""Starting values: register the template to every visit, then fit a linear model to the momenta."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.chunks import Chunks
from torchlong.geometry.curvature import curvature, whitening
from torchlong.geometry.deformation import Deformation
from torchlong.geometry.distances import Distance
from torchlong.geometry.indexing import sum_rows
from torchlong.geometry.mesh import Mesh, spread_points
from torchlong.geometry.objects import Part, split, working_bytes
from torchlong.geometry.registration import CONTROL_SPACING, register
from torchlong.geometry.shooting import flow
from torchlong.kernels import GaussianKernel
from torchlong.messages import warn
from torchlong.progress import stage
from torchlong.recipes.geodesic_start import principal_scores
from torchlong.shapes.orientation import opposed, turned
from torchlong.shapes.template import first_template, placed
from torchlong.shapes.visits import Visits

_EVALUATIONS = 20
_TRAVEL_PER_STEP = 0.6  # of the flow along a space shift, in kernel widths


class Start(NamedTuple):
    """Each subject has a progress along the first velocity at their mean time, and ``sources``.

    ``steps`` of Runge-Kutta suffice for their space shifts.
    """

    deformation: Deformation
    progress: Tensor
    sources: Tensor
    steps: int


class Given(NamedTuple):
    """The user's own starting values, in the units of the fit."""

    control_points: Tensor | None = None
    momenta: Tensor | None = None
    modulation: Tensor | None = None


def central_template(
    given: Mesh | None,
    shapes: Sequence[Mesh],
    sample: Sequence[Mesh],
    kernel: GaussianKernel,
    distance: Distance,
) -> Mesh:
    """On the CPU: a template that faces as most shapes do, in the middle of a sample.

    It is moved there by diffeomorphisms, which cannot fold it.
    """
    stage("first template", 2 * _EVALUATIONS, "steps")
    template = given or placed(first_template(sample, distance), sample[0].points)
    if 2 * len(opposed(template, shapes, distance)) > len(shapes):
        template = turned(template)
    wrong = opposed(template, sample, distance)
    sample = [turned(shape) if k in wrong else shape for k, shape in enumerate(sample)]
    for _ in range(2 if distance.kind != "landmark" or given else 0):
        found = register(kernel, distance, template, sample, evaluations=_EVALUATIONS, steps=2)
        points = flow(kernel, found.control_points, found.momenta.mean(0), template.points, steps=4)
        template = Mesh(points, template.cells)
    return placed(template, template.points.cpu())


def starting_values(
    parts: Sequence[Part],
    template: Tensor,
    objects: Sequence[Sequence[Mesh]],
    visits: Visits,
    progress: Tensor,
    sources: int,
    kernel: GaussianKernel,
    given: Given,
    most_visits: int | None = None,
) -> Start:
    """``progress (visits, pieces)`` is a guess, in usual ones. With one piece it counts from each
    subject's mean time. Of each subject, it registers at most so many visits.
    """
    centres = given.control_points
    if centres is None:
        centres = spread_points(template, CONTROL_SPACING * kernel.width).double()
    white = whitening(kernel, centres)
    basis = kernel.matrix(template.double(), centres) @ white

    # In these coordinates the kernel's metric is the Euclidean one.
    def whitened(momenta: Tensor) -> Tensor:
        return torch.linalg.solve(white, momenta.double()).flatten(-2)

    metrics, registered, used = [], [], _evenly(visits.counts, most_visits)
    pieces = basis.split([part.size for part in parts])
    meshes = split(parts, template)
    for part, mesh, shapes, rows in zip(parts, meshes, objects, pieces, strict=True):
        metrics.append(curvature(part.distance, mesh, rows))
        targets = [shapes[visit] for visit in used]
        registered.append(whitened(_registered(kernel, part, mesh, targets, centres)))
    metric, coordinates = _reconciled(metrics, registered)

    # Only change within subjects tells the trajectory from the differences between them.
    workers, subject = visits.workers, visits.data.subject[used].to(template.device)
    table, pieces = torch.column_stack([progress[used], coordinates]), [progress.shape[1]]
    means = sum_rows(table, subject, len(visits.counts)) / subject.bincount()[:, None]
    offsets, changes = (table - means[subject]).tensor_split(pieces, 1)
    normal, right = workers.sum(offsets.T @ torch.cat([offsets, changes], 1)).tensor_split(
        pieces, 1
    )
    velocities = torch.linalg.pinv(normal) @ right
    if visits.are_followed:
        _check_change(velocities, changes - offsets @ velocities, offsets, visits, metric)
    reached, means = means.tensor_split(pieces, 1)
    means, velocity = means - reached @ velocities, velocities[0]
    middle = workers.mean(means)
    values, vectors = torch.linalg.eigh(metric)
    seen = vectors * values.clamp(min=0).sqrt()  # into what the distance sees
    if given.momenta is not None:
        offered = whitened(given.momenta)
        missed = ((offered - velocity) @ seen).square().sum()
        explained = 1 - missed / (velocity @ seen).square().sum()
        velocities[0] = offered if _is_useful("momenta", explained) else velocity
    # The floor keeps the stages finite in a cohort that does not change at all.
    speed = velocity.square().sum().clamp(min=1e-8)
    stages = (means - middle) @ velocity / speed
    shifts = means - middle - stages[:, None] * velocity

    def factorised(rows: Tensor) -> tuple[Tensor, Tensor]:
        scores = principal_scores(rows @ seen, sources, visits.workers)
        return scores, workers.sum(scores.T @ rows) / len(visits.whole)

    scores, columns = factorised(shifts)
    if given.modulation is not None and sources:
        offered = whitened(given.modulation)
        offered = offered - (offered @ velocity / speed)[:, None] * velocity
        spanned = shifts @ seen @ torch.linalg.pinv(offered @ seen) @ offered
        sizes = [workers.sum((rows @ seen).square().sum()) for rows in (spanned, scores @ columns)]
        if _is_useful("modulation", sizes[0] / sizes[1]):
            scores, columns = factorised(spanned)

    def momenta(vectors: Tensor) -> Tensor:
        return white @ vectors.unflatten(-1, centres.shape)

    points = flow(kernel, centres.float(), momenta(middle).float(), template, steps=4)
    fields = (basis @ rows.unflatten(-1, centres.shape) for rows in shifts.split(256))
    travel = max(workers.join([max(x.norm(dim=-1).max().item() for x in fields)])) / kernel.width
    deformation = Deformation(points.double(), centres, momenta(velocities), momenta(columns))
    return Start(deformation, stages, scores, max(1, math.ceil(travel / _TRAVEL_PER_STEP)))


def _registered(
    kernel: GaussianKernel, part: Part, template: Mesh, shapes: Sequence[Mesh], centres: Tensor
) -> Tensor:
    """The momenta that carry the template to each shape."""

    def work(span: slice) -> Tensor:
        options = {"evaluations": _EVALUATIONS, "steps": 2}
        return register(kernel, part.distance, template, shapes[span], centres, **options).momenta

    # A chunk's shapes share one descent, so its size must not follow the device or its memory.
    costs = np.full(len(shapes), working_bytes([part], centres.cpu(), 2))
    chunks = Chunks(costs, centres.device, fixed=True)
    stage(f"registering {part.name}", len(chunks) * _EVALUATIONS, "steps")
    return torch.cat(chunks.map(work))


def _reconciled(metrics: list[Tensor], registered: list[Tensor]) -> tuple[Tensor, Tensor]:
    """One deformation per visit from one per object, each trusted where its object can see."""
    if len(metrics) == 1:
        return metrics[0], registered[0]
    weights = [metric / torch.linalg.eigvalsh(metric)[-1] for metric in metrics]
    total = torch.stack(weights).sum(0)
    pulls = [own @ weight for own, weight in zip(registered, weights, strict=True)]
    pull = torch.stack(pulls).sum(0)
    return total, torch.linalg.solve(
        total + torch.diag(total.new_full((len(total),), 1e-3)), pull.T
    ).T


def _is_useful(name: str, explained: Tensor) -> bool:
    """The priors are as wide as the start, so a poor one would do lasting harm."""
    if not explained > 0.3:
        warn(
            f"The starting {name} explained under a third of what a start drawn from the data "
            "does, so the fit starts from that instead."
        )
    return bool(explained > 0.3)


def _evenly(counts: np.ndarray, most: int | None) -> list[int]:
    """Each subject's first visit, last, and some between. They are sorted by subject and time."""
    each = zip(counts.cumsum(), counts, strict=True)
    spans = [np.linspace(end - count, end - 1, min(count, most or count)) for end, count in each]
    return np.concatenate(spans).round().astype(int).tolist()


def _check_change(
    velocities: Tensor, scatter: Tensor, offsets: Tensor, visits: Visits, metric: Tensor
) -> None:
    """Warn if the velocity is no larger than the scatter of the visits would make it by chance."""
    own = (
        (scatter @ metric * scatter).sum(),
        offsets.square().sum(),
        offsets.new_tensor(len(offsets)),
    )
    total, lever, count = visits.workers.sum(torch.stack(own))
    chance = (
        total / (count - len(visits.whole) - len(velocities)).clamp(min=1) / lever * len(velocities)
    )
    if (velocities @ metric * velocities).sum(1).max() <= 1.5 * chance + 1e-10 * metric.trace():
        warn(
            "The shapes show no common change from visit to visit beyond their scatter, so the "
            "trajectory, the time shifts and the paces will mean little."
        )
