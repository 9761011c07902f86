"""The log-density at a point of the chain, with its gradients."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlong.sampler.protocol import INDIVIDUAL, Latent, Model, Values


class Point(NamedTuple):
    """Latent variables with their misfit.

    ``density`` is each subject's log-likelihood plus log-prior, and ``gradients`` are those of its
    sum, by name. Both hold only for the parameters that they were computed with, so a sweep never
    takes them from the sweep before.
    """

    latent: Latent
    misfit: Tensor
    density: Tensor
    gradients: Values


def evaluate(model: Model, latent: Latent, parameters: Values, gradients: bool) -> Point:
    """One backward pass gives the gradients of all blocks."""
    with torch.set_grad_enabled(gradients):
        leaves = {k: v.detach().requires_grad_(gradients) for k, v in latent.population.items()}
        return _evaluate(model, model.trajectory(leaves), latent, parameters, leaves, gradients)


def evaluate_subjects(
    model: Model, trajectory: Any, latent: Latent, parameters: Values, gradients: bool
) -> Point:
    """As :func:`evaluate`, while the population and so the shared trajectory stand still."""
    with torch.set_grad_enabled(gradients):
        return _evaluate(model, trajectory, latent, parameters, {}, gradients)


def choose(accepted: Tensor, proposed: Point, current: Point) -> Point:
    """One of two points, by a single flag; or each subject from either, by a flag per subject."""
    rows = accepted[:, None] if accepted.ndim else accepted

    def pick(new: Values, old: Values) -> Values:
        return {k: v if v is old[k] else torch.where(rows, v, old[k]) for k, v in new.items()}

    return Point(
        Latent(
            pick(proposed.latent.population, current.latent.population),
            torch.where(rows, proposed.latent.individual, current.latent.individual),
        ),
        torch.where(rows, proposed.misfit, current.misfit),
        torch.where(accepted, proposed.density, current.density),
        pick(proposed.gradients, current.gradients),
    )


def _evaluate(
    model: Model,
    trajectory: Any,
    latent: Latent,
    parameters: Values,
    leaves: Values,
    gradients: bool,
) -> Point:
    individual = latent.individual.detach().requires_grad_(gradients)
    misfit = model.misfit(trajectory, individual)
    density = model.log_likelihood(misfit, parameters) + model.log_prior(individual, parameters)
    if not gradients:
        return Point(latent, misfit, density, {})
    leaves = {**leaves, INDIVIDUAL: individual}
    slopes = torch.autograd.grad(density.sum(), list(leaves.values()), materialize_grads=True)
    return Point(latent, misfit.detach(), density.detach(), dict(zip(leaves, slopes, strict=True)))
