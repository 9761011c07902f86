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
    rates, controls = Values(), Values()
    for group in _groups(moves, gradients):
        moved = _move_blocks(target, point, group, steps, temperature, generator)
        point, rate, own_controls = moved
        rates, controls = rates | dict.fromkeys(group, rate), controls | own_controls
    if INDIVIDUAL in moves:
        proposal, step = moves[INDIVIDUAL].proposal, steps[INDIVIDUAL][:, None]
        point, rates[INDIVIDUAL] = move_subjects(target, point, proposal, step, own)
    return point, rates, controls


def _groups(moves: dict[str, Move], gradients: bool) -> list[dict[str, Move]]:
    """The population's moves, with those of partners together."""
    groups: dict[str, dict[str, Move]] = {}
    for name, move in moves.items():
        if move.block:
            groups.setdefault((gradients and move.block.partner) or name, {})[name] = move
    return [*groups.values()]


def redraw(target: Target, current: Point, generator: torch.Generator) -> Point:
    """Offer each subject a fresh draw from the prior.

    Local moves are slow to cross a posterior that has a long flat side, as a saturated score gives,
    or several modes. The prior cancels against the proposal, which leaves the likelihood ratio.
    """
    model, parameters = target.model, target.parameters
    latent = model.draw_prior(current.latent, parameters, generator)
    proposed = evaluate_subjects(model, _trajectory(model, current), latent, parameters, False)
    return choose(decide(proposed.likelihood - current.likelihood, generator)[0], proposed, current)


def _move_blocks(
    target: Target,
    current: Point,
    moves: dict[str, Move],
    steps: Values,
    temperature: float,
    generator: torch.Generator,
) -> tuple[Point, Tensor, Values]:
    """Each block is proposed by itself, and all are accepted or rejected together."""
    value, slopes = _conditional(target, current, moves)
    (population, individual, labels), changes = current.latent, {}
    for name, (block, proposal, response) in moves.items():
        assert block is not None
        noise = _noise(slopes[name], generator)
        change = changes[name] = proposal.move(slopes[name], steps[name], noise, temperature)
        population = population | {block.name: population[block.name] + block.change(change)}
        individual = response.follow(individual, change)
    latent = Latent(population, individual, labels)
    proposed = evaluate(target.model, latent, target.parameters, bool(current.gradients))
    new_value, new_slopes = _conditional(target, proposed, moves)
    asymmetries = [
        x.proposal.asymmetry(changes[k], slopes[k], new_slopes[k], steps[k], temperature)
        for k, x in moves.items()
    ]
    ratio = torch.add(torch.cat(asymmetries).sum(), new_value - value, alpha=1 / temperature)
    accepted, rate = decide(ratio, generator)
    # A GPU is waited for here, which costs less than to keep both trajectories.
    point, slopes = (proposed, new_slopes) if accepted else (current, slopes)
    controls = {}
    for name, (block, proposal, _) in moves.items():
        assert block is not None
        # A short step tells of a doubtful curvature, so less than the whole Newton step is taken.
        step = steps[name]
        controls[block.name] = block.change(proposal.drift(slopes[name], step * (2 - step)))
    return point, rate[None], controls


def _conditional(target: Target, point: Point, moves: dict[str, Move]) -> tuple[Tensor, Values]:
    """The log-density as a function of these blocks, and by move its slope in the coordinates."""
    data, offsets = {INDIVIDUAL: point.density.sum()}, {}
    for name, (block, _, response) in moves.items():
        assert block is not None
        away = point.latent.population[block.name] - target.means[block.name]
        offsets[name] = block.coordinates(away) / target.spreads[block.name]
        if point.gradients:
            data[name] = block.pull_back(point.gradients[block.name])
            if response.matrix is not None:
                data[name] = data[name] + response.pull_back(point.gradients[INDIVIDUAL])
    data = target.model.workers.sums(data)
    value = data.pop(INDIVIDUAL)
    for offset in offsets.values():
        value = torch.add(value, offset.flatten() @ offset.flatten(), alpha=-0.5)
    slopes = {k: torch.addcdiv(x, offsets[k], target.spreads[k], value=-1) for k, x in data.items()}
    return value, slopes or offsets  # a random walk needs only their shapes


def move_subjects(
    target: Target, current: Point, proposal: Proposal, step: Tensor, generator: torch.Generator
) -> tuple[Point, Tensor]:
    model, individual = target.model, current.latent.individual
    slope = current.gradients.get(INDIVIDUAL, individual)  # a random walk ignores it
    change = proposal.move(slope, step, _noise(individual, generator), 1.0)
    latent = current.latent._replace(individual=individual + change)
    trajectory, gradients = _trajectory(model, current), proposal.needs_gradient
    proposed = evaluate_subjects(model, trajectory, latent, target.parameters, gradients)
    new_slope = proposed.gradients.get(INDIVIDUAL, individual)
    asymmetry = proposal.asymmetry(change, slope, new_slope, step, 1.0)
    accepted, rate = decide(proposed.density - current.density + asymmetry, generator)
    return choose(accepted, proposed, current), rate


def _trajectory(model: Model, point: Point) -> Any:
    return model.trajectory(point.latent.population) if point.shared is None else point.shared


def _noise(like: Tensor, generator: torch.Generator) -> Tensor:
    return like.new_empty(like.shape).normal_(generator=generator)
