"""From the sampler's estimate to one that does not depend on the seed: modes, in a usual order."""

import torch
from torch import Tensor

from torchlong.fitting.canonical import EMPHASIS, canonical_axes, rotated
from torchlong.fitting.density import Start
from torchlong.geometry.deformation import Deformation
from torchlong.model.model import CURVE, MIXTURE, OUTCOME
from torchlong.sampler.density import Point, evaluate_subjects
from torchlong.sampler.modes import Surface, climb, newton_move
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Values
from torchlong.shapes.density import ShapeDensity

_STEPS = 6
_GROWTH = 1.4  # so that the steps adapt gently, since the curvatures are rough


def subject_modes(density: ShapeDensity, latent: Latent, parameters: Values) -> Latent:
    """For a fixed population."""
    trajectory = density.trajectory(latent.population)

    def at(rows: Tensor, gradients: bool) -> Point:
        here = latent._replace(individual=rows[0])
        return evaluate_subjects(density, trajectory, here, parameters, gradients)

    def newton(rows: Tensor) -> tuple[Tensor, Tensor]:
        point = at(rows, True)
        curvature = density.subject_curvatures(point.latent, parameters)
        return newton_move(point.gradients[INDIVIDUAL], curvature)

    surface = Surface(lambda rows: at(rows, False).density[None], newton)
    rows, _ = climb(surface, latent.individual[None], _STEPS, growth=_GROWTH)
    return latent._replace(individual=rows[0])


def in_usual_order(density: ShapeDensity, found: Start) -> Start:
    """Sources come in order of what the outcome sees of them, and each enlarges the shape.

    Classes come in order of how fast they enlarge it, and then of where they do.
    """
    model, (values, rows, labels), kernel = density.model, found, density.curve.kernel
    deformation = Deformation.of(values[CURVE])
    count, template = len(deformation.velocities), deformation.template
    fields = kernel.matrix(template, deformation.control_points) @ deformation.directions(kernel)
    arms = template - template.mean(0)
    outward = (fields * arms).sum(-1)
    seen, ones = (
        density.metric.of_points(fields[count:]),
        torch.ones_like(density.data.times)[:, None],
    )
    terms = density.metric.precision(values[OUTCOME], density.data.observed[0], ones)
    precision = density.workers.sum(torch.stack([a * b for a, b in terms]).sum(0))
    axes = canonical_axes(seen @ precision @ seen.T, outward[count:].sum(1), rotates=True)
    values, rows = rotated(model, values, axes), rows.clone()
    rows[:, model.places[CURVE]] @= axes
    if labels is None:
        return Start(values, rows)
    places = torch.nn.functional.pad(arms / arms.std(), (1, 0), value=1.0)
    weights = EMPHASIS ** (torch.ones_like(places[0]).cumsum(0) - 1)
    order = (outward[: count : count // model.classes] @ places @ weights).argsort()
    ordered = model.of_classes([model.of_class(values, k) for k in order.tolist()])
    ordered[MIXTURE] = {"shares": values[MIXTURE]["shares"][order]}
    return Start(ordered, rows, order.argsort()[labels])
