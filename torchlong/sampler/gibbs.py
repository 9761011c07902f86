"""The simulation step: one sweep of block Metropolis-Hastings within Gibbs."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlong.sampler.blocks import Block
from torchlong.sampler.density import Point, choose, evaluate, evaluate_subjects
from torchlong.sampler.proposals import Langevin, Proposal, RandomWalk, cholesky, decide
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Model, Values
from torchlong.sampler.response import Response, respond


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
    response: Response


def plan_moves(target: Target, information: Values, gradients: bool) -> dict[str, Move]:
    """The moves of a sweep by name, with proposals shaped by the model's curvatures."""
    moves = {}
    for block in target.model.blocks:
        spread = target.spreads[block.name]
        if gradients:
            response = respond(information, block.name, target.model.workers)
            root = cholesky(response.information, spread**-2)
            moves[block.name] = Move(block, Langevin(root), response)
            continue
        # A random walk slows with the dimension, so it takes each row by itself, as in the paper.
        alone = Response(None, information[block.name])
        size = alone.information.shape[-1]
        for row, mask in enumerate(torch.eye(len(spread), device=spread.device)):
            name = block.name if len(spread) == 1 else f"{block.name}_{row + 1}"
            moves[name] = Move(block, RandomWalk(spread * mask[:, None] / size**0.5, size), alone)
    subjects = information[INDIVIDUAL]
    walk = RandomWalk(subjects.diagonal(dim1=1, dim2=2).rsqrt())
    proposal: Proposal = Langevin(cholesky(subjects)) if gradients else walk
    moves[INDIVIDUAL] = Move(None, proposal, Response(None, subjects))
    return moves


def sweep(
    target: Target,
    latent: Latent,
    moves: dict[str, Move],
    steps: Values,
    temperature: float,
    generator: torch.Generator,
    own: torch.Generator,
) -> tuple[Point, Values, Values]:
    """Make every move once, the subjects' last.

    Returns the acceptance probabilities too, and by block a control variate: a step from the draw
    towards its conditional mean. That is linear in the score, so it averages zero.

    The population's draws come from ``generator``, and the subjects' from ``own``.
    """
    gradients = any(move.proposal.needs_gradient for move in moves.values())
    point = evaluate(target.model, latent, target.parameters, gradients)
    rates, controls = {}, {}
    for name, move in moves.items():
        step = steps[name][:, None]
        if move.block is None:
            point, rates[name] = move_subjects(target, point, move.proposal, step, own)
        else:
            moved = _move_block(target, point, move, step, temperature, generator)
            point, rates[name], controls[move.block.name] = moved
    return point, rates, controls


def redraw(target: Target, current: Point, generator: torch.Generator) -> Point:
    """Offer each subject a fresh draw from the prior.

    Local moves are slow to cross a posterior that has a long flat side, as a saturated score gives,
    or several modes. The prior cancels against the proposal, which leaves the likelihood ratio.
    """
    model, parameters, (population, individual) = target.model, target.parameters, current.latent
    latent = Latent(population, model.draw_prior(individual, parameters, generator))
    proposed = evaluate_subjects(model, _trajectory(model, current), latent, parameters, False)
    new, old = (model.log_likelihood(point.misfit, parameters) for point in (proposed, current))
    return choose(decide(new - old, generator)[0], proposed, current)


def _move_block(
    target: Target,
    current: Point,
    move: Move,
    step: Tensor,
    temperature: float,
    generator: torch.Generator,
) -> tuple[Point, Tensor, Tensor]:
    block, proposal, response = move
    assert block is not None
    name, spread = block.name, target.spreads[block.name]

    def density(point: Point) -> tuple[Tensor, Tensor]:
        offset = block.coordinates(point.latent.population[name] - target.means[name]) / spread
        data = {"value": point.density.sum()}
        if point.gradients:
            data["slope"] = block.pull_back(point.gradients[name])
            if response.matrix is not None:
                data["slope"] = data["slope"] + response.pull_back(point.gradients[INDIVIDUAL])
        data, flat = target.model.workers.sums(data), offset.flatten()
        slope = (
            torch.addcdiv(data["slope"], offset, spread, value=-1) if point.gradients else offset
        )
        return torch.add(data["value"], flat @ flat, alpha=-0.5), slope

    value, slope = density(current)
    change = proposal.move(slope, step, _noise(slope, generator), temperature)
    population, individual = current.latent
    moved = {**population, name: population[name] + block.change(change)}
    latent = Latent(moved, response.follow(individual, change))
    proposed = evaluate(target.model, latent, target.parameters, bool(current.gradients))
    new_value, new_slope = density(proposed)
    asymmetry = proposal.asymmetry(change, slope, new_slope, step, temperature).sum()
    accepted, rate = decide(
        torch.add(asymmetry, new_value - value, alpha=1 / temperature), generator
    )
    # A short step tells of a doubtful curvature, so less than the whole Newton step is taken.
    score = torch.where(accepted, new_slope, slope)
    control = proposal.drift(score, step * (2 - step))
    return choose(accepted, proposed, current), rate[None], block.change(control)


def move_subjects(
    target: Target, current: Point, proposal: Proposal, step: Tensor, generator: torch.Generator
) -> tuple[Point, Tensor]:
    model, (population, individual) = target.model, current.latent
    slope = current.gradients.get(INDIVIDUAL, individual)  # a random walk ignores it
    change = proposal.move(slope, step, _noise(individual, generator), 1.0)
    latent, trajectory = Latent(population, individual + change), _trajectory(model, current)
    gradients = proposal.needs_gradient
    proposed = evaluate_subjects(model, trajectory, latent, target.parameters, gradients)
    new_slope = proposed.gradients.get(INDIVIDUAL, individual)
    asymmetry = proposal.asymmetry(change, slope, new_slope, step, 1.0)
    accepted, rate = decide(proposed.density - current.density + asymmetry, generator)
    return choose(accepted, proposed, current), rate


def _trajectory(model: Model, point: Point) -> Any:
    return model.trajectory(point.latent.population) if point.shared is None else point.shared


def _noise(like: Tensor, generator: torch.Generator) -> Tensor:
    return like.new_empty(like.shape).normal_(generator=generator)
