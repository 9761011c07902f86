"""The log-density at a point of the chain, with its gradients."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlong.sampler.protocol import INDIVIDUAL, Latent, Model, Values


class Point(NamedTuple):
    """Latent variables with their misfit.

    ``density`` is each subject's log-``likelihood`` plus log-prior, and ``gradients`` are those of
    its sum over this process's subjects, by name. They hold only for the parameters that they were
    computed with, so a sweep never takes them from the sweep before. ``shared`` is the population's
    trajectory, if it is known and has no graph.
    """

    latent: Latent
    misfit: Tensor
    likelihood: Tensor
    density: Tensor
    gradients: Values
    shared: Any = None


def evaluate(model: Model, latent: Latent, parameters: Values, gradients: bool) -> Point:
    """One backward pass gives the gradients of all blocks."""
    with torch.set_grad_enabled(gradients):
        leaves = {k: v.detach().requires_grad_(gradients) for k, v in latent.population.items()}
        trajectory = model.trajectory(leaves)
        point = _evaluate(model, trajectory, latent, parameters, leaves, gradients)
    return point._replace(shared=trajectory.detach() if hasattr(trajectory, "detach") else None)


def evaluate_subjects(
    model: Model, trajectory: Any, latent: Latent, parameters: Values, gradients: bool
) -> Point:
    """As :func:`evaluate`, while the population and so the shared trajectory stand still."""
    with torch.set_grad_enabled(gradients):
        point = _evaluate(model, trajectory, latent, parameters, {}, gradients)
    return point._replace(shared=trajectory)


def choose(accepted: Tensor, proposed: Point, current: Point) -> Point:
    """Each subject from either of two points, which have one population."""
    rows, slopes = accepted[:, None], current.gradients
    individual = torch.where(rows, proposed.latent.individual, current.latent.individual)
    labels, offered = current.latent.labels, proposed.latent.labels
    if labels is not None and offered is not None:
        labels = torch.where(accepted, offered, labels)
    return Point(
        Latent(current.latent.population, individual, labels),
        torch.where(rows, proposed.misfit, current.misfit),
        torch.where(accepted, proposed.likelihood, current.likelihood),
        torch.where(accepted, proposed.density, current.density),
        {k: torch.where(rows, x, slopes[k]) for k, x in proposed.gradients.items()},
        proposed.shared,
    )


def _evaluate(
    model: Model,
    trajectory: Any,
    latent: Latent,
    parameters: Values,
    leaves: Values,
    gradients: bool,
) -> Point:
    labels = latent.labels

    def work(span: slice) -> list[Tensor]:
        rows = latent.individual[span].detach().requires_grad_(gradients)
        some = Latent(latent.population, rows, None if labels is None else labels[span])
        likelihood, prior, misfit = model.select(span).densities(trajectory, some, parameters)
        density = likelihood + prior
        if not gradients:
            return [misfit, likelihood, density]
        slopes = torch.autograd.grad(  # the trajectory's graph serves every chunk
            density.sum(), [rows, *leaves.values()], retain_graph=True, materialize_grads=True
        )
        return [misfit.detach(), likelihood.detach(), density.detach(), *slopes]

    first, *others = model.chunks.map(work)
    if others:
        columns = list(zip(first, *others, strict=True))
        first = [*map(torch.cat, columns[:4]), *(torch.stack(x).sum(0) for x in columns[4:])]
    misfit, likelihood, density, *slopes = first
    named = dict(zip([INDIVIDUAL, *leaves], slopes, strict=False))
    return Point(latent, misfit, likelihood, density, named)
