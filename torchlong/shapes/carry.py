"""The lasting part of a subject's residuals, which the paper's model carries into a forecast."""

import torch
from torch import Tensor

from torchlong.descent import minimise
from torchlong.geometry.curvature import curvature
from torchlong.geometry.objects import smooth_basis, split, squared_distances
from torchlong.model.parameters import tensor
from torchlong.model.subjects import Subjects
from torchlong.shapes.comparisons import Comparison
from torchlong.shapes.results import ShapeResult

_EVALUATIONS = 30
_LEAST_RIDGE = 0.01  # of the mean curvature, against creases where the distance sees nothing


def carried(
    result: ShapeResult, comparison: Comparison, subjects: Subjects, factors: Tensor
) -> Tensor:
    """``(subjects, points, d)``: the smooth displacement that best mends all of a subject's visits.

    It is a random intercept. Its prior comes from the fit's own residuals: the more of them was
    the subjects' own, the less it shrinks.
    """
    parts, template = comparison.parts, comparison.template
    bumps = smooth_basis(parts, template, 1.0)[0]
    weights = comparison.units / tensor(result.parameters["noise_std"]).square()
    weights, sizes = weights.to(template.device), [part.size for part in parts]
    pieces = zip(parts, split(parts, template.float()), bumps.split(sizes), weights, strict=True)
    metrics = [weight * curvature(p.distance, mesh, rows) for p, mesh, rows, weight in pieces]
    metric = torch.stack(metrics).sum(0)
    values, vectors = torch.linalg.eigh(metric)
    own, within = result.local["point_variances"].sum(1)
    ridge = values.mean() * (_LEAST_RIDGE + 0.1 * min(within / (own + 1e-300), 10))

    subject, counts = subjects.data.subject.to(template.device), subjects.data.counts.to(template)
    spreads = (counts[:, None] * values.clamp(min=0) + ridge).rsqrt()
    present = comparison.present.to(template.device)
    batches = [
        (comparison.points(factors[span], span), subject[span], targets, present[span])
        for span, targets in comparison.batches()
    ]

    def coefficients(white: Tensor) -> Tensor:
        return (spreads * white) @ vectors.T

    def fields(white: Tensor) -> Tensor:
        return bumps @ coefficients(white).unflatten(1, (-1, template.shape[1]))

    def objective(white: Tensor) -> Tensor:
        moves, total = fields(white).float(), ridge * coefficients(white).square().sum()
        for points, who, targets, seen in batches:
            squares = seen * squared_distances(parts, points + moves[who], targets)
            total = total + (squares @ weights).sum()
        return total / 2

    with torch.enable_grad():
        best = minimise(objective, torch.zeros_like(spreads), _EVALUATIONS)
    return comparison.unit * fields(best).cpu()
