"""The log-likelihood at a point of the chain, with its gradients."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlong.sampler.protocol import INDIVIDUAL, Latent, Model, Values


class Point(NamedTuple):
    """Latent variables with their misfit.

    ``gradients`` are those of the log-likelihood, by name. They hold for the parameters that they
    were computed with, so a sweep never takes them from the sweep before.
    """

    latent: Latent
    misfit: Tensor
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


def subject_density(model: Model, point: Point, parameters: Values) -> tuple[Tensor, Tensor]:
    """Each subject's log-posterior ``(subjects,)``, and its gradient if the point has one."""
    individual = point.latent.individual
    value = model.log_likelihood(point.misfit, parameters) + model.log_prior(individual, parameters)
    if INDIVIDUAL not in point.gradients:
        return value, torch.zeros_like(individual)
    with torch.enable_grad():
        leaf = individual.detach().requires_grad_()
        (slope,) = torch.autograd.grad(model.log_prior(leaf, parameters).sum(), leaf)
    return value, point.gradients[INDIVIDUAL] + slope


def choose_subjects(accepted: Tensor, proposed: Point, current: Point) -> Point:
    """Take each subject from one of two points that share their population."""
    mask = accepted[:, None]
    individual = torch.where(mask, proposed.latent.individual, current.latent.individual)
    return Point(
        current.latent._replace(individual=individual),
        torch.where(mask, proposed.misfit, current.misfit),
        {k: torch.where(mask, v, current.gradients[k]) for k, v in proposed.gradients.items()},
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
    if not gradients:
        return Point(latent, misfit, {})
    leaves = {**leaves, INDIVIDUAL: individual}
    total = model.log_likelihood(misfit, parameters).sum()
    slopes = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
    return Point(latent, misfit.detach(), dict(zip(leaves, slopes, strict=True)))
