"""Posterior modes: of all variables to start a fit, and of each subject to finish it."""

import torch
from torch import Tensor

from torchlong.descent import minimise
from torchlong.sampler.density import choose, evaluate, evaluate_subjects
from torchlong.sampler.proposals import Langevin, cholesky, unwhiten
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Model, Values
from torchlong.sampler.response import respond


def joint_mode(
    model: Model, latent: Latent, parameters: Values, prior_means: Values, evaluations: int
) -> Latent:
    """Climb the joint posterior, with each population block directly under its mean's prior."""
    information = model.information(latent, parameters)
    responses = [respond(information, block.name, model.workers) for block in model.blocks]
    pairs = list(zip(model.blocks, responses, strict=True))
    roots = [cholesky(response.information, block.prior_std**-2) for block, response in pairs]
    roots.append(cholesky(information[INDIVIDUAL]))
    sizes = [root.shape[0] * root.shape[1] for root in roots]

    def moved(white: Tensor) -> Latent:
        *changes, subjects = (
            unwhiten(root, part.view(root.shape[:2]))
            for root, part in zip(roots, white.split(sizes), strict=True)
        )
        population, individual = {}, latent.individual + subjects
        for (block, response), change in zip(pairs, changes, strict=True):
            population[block.name] = latent.population[block.name] + block.change(change)
            individual = response.follow(individual, change)
        return Latent(population, individual)

    def objective(white: Tensor) -> Tensor:
        population, individual = here = moved(white)
        # The gradients are found chunk by chunk, and handed on through a term that is zero.
        point = evaluate(model, here, parameters, gradients=True)
        total = -point.density.sum()
        for name, value in {**population, INDIVIDUAL: individual}.items():
            total = total - (point.gradients[name] * (value - value.detach())).sum()
        for block in model.blocks:
            offset = block.coordinates(population[block.name] - prior_means[block.name])
            total = total + (offset / block.prior_std).square().sum() / (2 * model.workers.size)
        return total

    start = latent.individual.new_zeros(sum(sizes))
    return moved(minimise(objective, start, evaluations, model.workers, sum(sizes[:-1])))


def laplace_statistics(model: Model, latent: Latent, misfit: Tensor, parameters: Values) -> Values:
    """The statistics expected around the subjects' modes, by a rule exact for quadratics.

    Those of the modes alone would drive a weakly informed variance to zero.
    """
    root = cholesky(model.information(latent, parameters)[INDIVIDUAL])
    axes = torch.diag(root.new_full(root.shape[-1:], root.shape[-1] ** 0.5))
    points = [
        model.statistics(
            latent.individual + unwhiten(root, axis.expand(root.shape[:2])), misfit, parameters
        )
        for axis in (*axes, *-axes)
    ]
    return {name: torch.stack([point[name] for point in points]).mean(0) for name in points[0]}


def subject_modes(model: Model, latent: Latent, parameters: Values, steps: int = 12) -> Latent:
    """Every subject's mode for a fixed population, by damped Gauss-Newton steps in one batch."""
    trajectory = model.trajectory(latent.population)
    point = evaluate_subjects(model, trajectory, latent, parameters, True)
    share = torch.ones_like(latent.individual[:, :1])
    for _ in range(steps):
        newton = Langevin(cholesky(model.information(point.latent, parameters)[INDIVIDUAL]))
        slope = point.gradients[INDIVIDUAL]
        individual = point.latent.individual + newton.move(slope, share, 0 * slope, 1.0)
        trial = latent._replace(individual=individual)
        proposed = evaluate_subjects(model, trajectory, trial, parameters, True)
        better = proposed.density > point.density
        point = choose(better, proposed, point)
        share = torch.where(better[:, None], (1.3 * share).clamp(max=1), share / 2)
    return point.latent
