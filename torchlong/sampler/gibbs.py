"""The simulation step: one sweep of block Metropolis-Hastings within Gibbs."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.sampler.blocks import Block
from torchlong.sampler.density import (
    Point,
    choose_subjects,
    evaluate,
    evaluate_subjects,
    subject_density,
)
from torchlong.sampler.proposals import Langevin, Proposal, RandomWalk, cholesky, decide
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Model, Values


class Target(NamedTuple):
    """The posterior of the latent variables under the present estimates."""

    model: Model
    parameters: Values
    means: Values
    spreads: Values


class Move(NamedTuple):
    """One update of a sweep. Without a block, it updates every subject in parallel."""

    block: Block | None
    proposal: Proposal


def plan_moves(target: Target, latent: Latent, gradients: bool) -> dict[str, Move]:
    """The moves of a sweep by name, with proposals shaped for the place where the chain is."""
    information = target.model.information(latent, target.parameters)
    moves = {}
    for block in target.model.blocks:
        spread = target.spreads[block.name]
        if gradients:
            root = cholesky(information[block.name], spread**-2)
            moves[block.name] = Move(block, Langevin(root))
            continue
        # A random walk slows with the dimension, so it takes each row by itself, as in the paper.
        size = information[block.name].shape[-1]
        for row, mask in enumerate(torch.eye(len(spread), device=spread.device)):
            name = block.name if len(spread) == 1 else f"{block.name}_{row + 1}"
            moves[name] = Move(block, RandomWalk(spread * mask[:, None] / size**0.5))
    subjects = information[INDIVIDUAL]
    moves[INDIVIDUAL] = Move(
        None,
        Langevin(cholesky(subjects))
        if gradients
        else RandomWalk(subjects.diagonal(dim1=1, dim2=2).rsqrt()),
    )
    return moves


def sweep(
    target: Target,
    latent: Latent,
    moves: dict[str, Move],
    steps: Values,
    temperature: float,
    generator: torch.Generator,
) -> tuple[Point, Values]:
    """Make every move once, the subjects' last. Returns the acceptance probabilities too."""
    gradients = any(move.proposal.needs_gradient for move in moves.values())
    point = evaluate(target.model, latent, target.parameters, gradients)
    rates = {}
    for name, (block, proposal) in moves.items():
        step = steps[name][:, None]
        if block is None:
            point, rates[name] = _move_subjects(target, point, proposal, step, generator)
        else:
            point, rates[name] = _move_block(
                target, point, block, proposal, step, temperature, generator
            )
    return point, rates


def _move_block(
    target: Target,
    current: Point,
    block: Block,
    proposal: Proposal,
    step: Tensor,
    temperature: float,
    generator: torch.Generator,
) -> tuple[Point, Tensor]:
    model, name, spread = target.model, block.name, target.spreads[block.name]

    def density(point: Point) -> tuple[Tensor, Tensor]:
        offset = block.coordinates(point.latent.population[name] - target.means[name]) / spread
        value = model.log_likelihood(point.misfit, target.parameters).sum()
        slope = block.pull_back(point.gradients[name]) if point.gradients else 0.0
        return value - offset.square().sum() / 2, slope - offset / spread

    value, slope = density(current)
    move = proposal.move(slope, step, _noise(slope, generator), temperature)
    population = current.latent.population
    latent = current.latent._replace(
        population={**population, name: population[name] + block.change(move)}
    )
    proposed = evaluate(model, latent, target.parameters, bool(current.gradients))
    new_value, new_slope = density(proposed)
    asymmetry = proposal.asymmetry(move, slope, new_slope, step, temperature).sum()
    accepted, rate = decide((new_value - value) / temperature + asymmetry, generator)

    def pick(new: Values, old: Values) -> Values:
        return {key: torch.where(accepted, new[key], old[key]) for key in old}

    chosen = Point(
        latent._replace(population=pick(latent.population, population)),
        torch.where(accepted, proposed.misfit, current.misfit),
        pick(proposed.gradients, current.gradients),
    )
    return chosen, rate[None]


def _move_subjects(
    target: Target, current: Point, proposal: Proposal, step: Tensor, generator: torch.Generator
) -> tuple[Point, Tensor]:
    model, parameters = target.model, target.parameters
    value, slope = subject_density(model, current, parameters)
    move = proposal.move(slope, step, _noise(slope, generator), 1.0)
    latent = current.latent._replace(individual=current.latent.individual + move)
    trajectory = model.trajectory(latent.population)
    proposed = evaluate_subjects(model, trajectory, latent, parameters, proposal.needs_gradient)
    new_value, new_slope = subject_density(model, proposed, parameters)
    asymmetry = proposal.asymmetry(move, slope, new_slope, step, 1.0)
    accepted, rate = decide(new_value - value + asymmetry, generator)
    return choose_subjects(accepted, proposed, current), rate


def _noise(like: Tensor, generator: torch.Generator) -> Tensor:
    return like.new_empty(like.shape).normal_(generator=generator)
