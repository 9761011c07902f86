"""Posterior modes: of all variables together, to start a fit; and of each subject's effects."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.descent import minimise
from torchlong.sampler.blocks import Block
from torchlong.sampler.density import evaluate
from torchlong.sampler.proposals import cholesky, unwhiten
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Model, Values
from torchlong.sampler.response import respond


def joint_mode(
    model: Model,
    latent: Latent,
    parameters: Values,
    prior_means: Values,
    evaluations: int,
    blocks: Sequence[Block] = (),
) -> Latent:
    """Climb the joint posterior, with each population block directly under its mean's prior.

    If some ``blocks`` are given, the others stand still.
    """
    blocks = blocks or model.blocks
    information = model.information(latent, parameters)
    responses = [respond(information, block.name, model.workers) for block in blocks]
    pairs = list(zip(blocks, responses, strict=True))
    roots = [cholesky(response.information, block.prior_std**-2) for block, response in pairs]
    roots.append(cholesky(information[INDIVIDUAL]))
    sizes = [root.shape[0] * root.shape[1] for root in roots]

    def moved(white: Tensor) -> Latent:
        parts = zip(roots, white.split(sizes), strict=True)
        *changes, subjects = (unwhiten(root, part.view(root.shape[:2])) for root, part in parts)
        population, individual = dict(latent.population), latent.individual + subjects
        for (block, response), change in zip(pairs, changes, strict=True):
            population[block.name] = latent.population[block.name] + block.change(change)
            individual = response.follow(individual, change)
        return Latent(population, individual, latent.labels)

    def objective(white: Tensor) -> Tensor:
        population, individual, _ = here = moved(white)
        # The gradients are found chunk by chunk, and handed on through a term that is zero.
        point = evaluate(model, here, parameters, gradients=True)
        total = -point.density.sum()
        for name, value in {**population, INDIVIDUAL: individual}.items():
            total = total - (point.gradients[name] * (value - value.detach())).sum()
        for block in blocks:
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
    moves = (unwhiten(root, axis.expand(root.shape[:2])) for axis in (*axes, *-axes))
    around = (latent._replace(individual=latent.individual + move) for move in moves)
    points = [model.effect_statistics(point, parameters) for point in around]
    means = {name: torch.stack([point[name] for point in points]).mean(0) for name in points[0]}
    return means | model.data_statistics(latent, misfit, parameters)


class Surface(NamedTuple):
    """A log-density of each subject's rows ``(starts, subjects, p)``.

    ``newton`` gives a move and what it promises to gain. ``of_some`` narrows the surface to some
    subjects, if it can be.
    """

    height: Callable[[Tensor], Tensor]
    newton: Callable[[Tensor], tuple[Tensor, Tensor]]
    of_some: Callable[[Tensor], "Surface"] | None = None


def climb(
    surface: Surface, rows: Tensor, steps: int, settled: float | None = None, growth: float = 2.0
) -> tuple[Tensor, Tensor]:
    """The modes and their heights, by damped Newton steps of all subjects in one batch.

    It ends early once no step promises to gain over ``settled``. A subject's step lengthens by the
    factor ``growth`` after a gain, and otherwise shortens by its square.
    """
    rows, heights = rows.clone(), surface.height(rows).nan_to_num(-torch.inf, None, -torch.inf)
    shares, some = torch.ones_like(heights), surface
    active = torch.arange(rows.shape[1], device=rows.device)
    for _ in range(steps):
        here, share = rows[:, active], shares[:, active]
        move, gain = some.newton(here)
        going = share * gain > (settled or 0.0)
        if settled and not going.any():
            break
        trial = here + share[..., None] * move
        height = some.height(trial)
        better = going & (height > heights[:, active])
        rows[:, active] = torch.where(better[..., None], trial, here)
        heights[:, active] = torch.where(better, height, heights[:, active])
        shares[:, active] = torch.where(better, (growth * share).clamp(max=1), share / growth**2)
        if surface.of_some and 4 * going.any(0).sum() < 3 * len(active):
            active = active[going.any(0)]
            some = surface.of_some(active)
    return rows, heights


def newton_move(slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    move = torch.cholesky_solve(slope[..., None], cholesky(curvature))[..., 0]
    return move, (move * slope).sum(-1)
