"""What the traces of shapes record, and which of it the test of the chain judges.

It judges the deformation and the noise. Newton's steps on the marginal likelihood judge the rest.
"""

import torch
from torch import Tensor

from torchlong.blocks.curves.diffeomorphisms import Diffeomorphisms
from torchlong.geometry.deformation import Deformation
from torchlong.geometry.shooting import inner_product
from torchlong.model.model import CLOCK, CURVE, EFFECTS, HAZARD, MIXTURE, OUTCOME, Model
from torchlong.model.parameters import ValueTree
from torchlong.sampler.protocol import Values, Watched
from torchlong.shapes.information import Metric

_VELOCITY, _TEMPLATE = "variances of the velocity", "variances of the template"
_LEAST_ERROR = 0.02  # nobody needs a speed or a noise closer than that share
_NUMBERS = 30  # that a subject's errors of segmentation are worth, being smooth


def watch_errors(metric: Metric, precisions: Tensor, velocities: int) -> Values:
    """The variances of the broad patterns, from the precisions of the template and the factors."""
    of_change, of_shape = metric.broad
    change = (precisions[1 : 1 + velocities] @ of_change * of_change).sum(1)
    shape = (precisions[0] @ of_shape * of_shape).sum(0)
    return {_VELOCITY: 1 / (change + 1e-100), _TEMPLATE: 1 / (shape + 1e-100)}


def watch_shapes(
    model: Model,
    metric: Metric,
    values: ValueTree,
    first: ValueTree,
    errors: Values,
    pace: Tensor,
    subjects: int,
) -> dict[str, Watched]:
    """``first`` are the starting values, and ``errors`` has those of :func:`watch_errors`.

    ``pace`` is the subjects' mean progress per unit of time. Only its product with the velocity is
    judged, since the two can stand in for each other.
    """
    curve, deformation = model.curve, Deformation.of(values[CURVE])
    assert isinstance(curve, Diffeomorphisms)
    count, (of_change, of_shape) = len(deformation.velocities), metric.broad
    fields = metric.of_factors(curve.kernel, deformation)
    found = _traced(model, values)
    if curve.progress.advances:
        paces = model.effects.stds(values[EFFECTS])[model.clock.pace or 0]
        share = (paces.square() * count / subjects).clamp(min=_LEAST_ERROR**2)
        found |= _of_velocity(fields[:count] @ of_change, errors[_VELOCITY], pace, share)
    # The template's part along the velocity is left out, since that is a matter of timing.
    moved = metric.of_points(deformation.template - first[CURVE]["template"]) @ of_shape
    heading, *shifts = (x @ of_shape for x in (fields[0], *fields[count:]))
    spread = errors[_TEMPLATE] + sum(x.square() for x in shifts) / subjects
    along = moved @ (heading / spread) / (heading @ (heading / spread) + 1e-300)
    found["template"] = Watched(moved - along * heading, spread.sum().sqrt())
    least = max(_LEAST_ERROR, (2 * _NUMBERS * subjects) ** -0.5)
    found |= {
        str(k): Watched(x, least * x)
        for noise in model.blocks[OUTCOME].report(values[OUTCOME])
        for k, x in zip(noise.row_names, noise.value.reshape(-1), strict=True)
    }
    vectors = deformation.directions(curve.kernel)
    squares = inner_product(curve.kernel, deformation.control_points, vectors, vectors)
    norms = {"momenta_norm": squares[:count]} if curve.progress.advances else {}
    norms |= {"modulation_norm": squares[count:]} if shifts else {}
    never = torch.full_like(along, torch.inf)
    return found | {k: Watched(x.sum().sqrt(), never) for k, x in norms.items()}


def _of_velocity(
    velocities: Tensor, variances: Tensor, pace: Tensor, share: Tensor
) -> dict[str, Watched]:
    """``share`` is the squared relative error of the mean pace."""
    speed, sizes = velocities.norm(), (velocities.square() + variances).sum(1, keepdim=True).sqrt()
    return {
        "speed": Watched(
            pace * speed, pace * torch.addcmul(variances.max(), share, speed**2).sqrt()
        ),
        "velocity_direction": Watched(
            (velocities / sizes).flatten(),
            (variances / sizes**2).sum().sqrt().clamp(min=_LEAST_ERROR),
        ),
    }


def _traced(model: Model, values: ValueTree) -> dict[str, Watched]:
    """The timing, the classes' shares and any hazard. Of classes, the clock is the first one's."""
    values, never = model.of_class(values, 0), values[CURVE]["template"].new_full((), torch.inf)
    blocks = (k for k in (CLOCK, EFFECTS, MIXTURE, HAZARD) if k in model.blocks)
    return {
        name: Watched(value, never)
        for block in blocks
        for x in model.blocks[block].report(values[block])
        for name, value in zip(x.row_names, x.value.reshape(-1), strict=True)
        if name and not (block == EFFECTS and "[" in name)
    }
