"""The MCMC-SAEM loop (Bône 2018, algorithm 1)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.progress import stage
from torchlong.sampler.adaptation import Tuning, adapt, begin_tuning
from torchlong.sampler.classes import MODES, jump
from torchlong.sampler.convergence import Row, objections
from torchlong.sampler.density import Point, evaluate
from torchlong.sampler.gibbs import Move, Target, move_subjects, plan_moves, redraw, sweep
from torchlong.sampler.modes import joint_mode, laplace_statistics
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Model, Values, fresh
from torchlong.sampler.response import respond
from torchlong.sampler.settings import Settings

_START_EVALUATIONS = 40


@dataclass(frozen=True)
class State:
    """Everything that one iteration hands to the next.

    ``statistics`` holds the model's own and, under each block's name, that block's averaged draws.
    """

    latent: Latent
    target: Target
    statistics: Values
    prior_means: Values
    information: Values
    moves: dict[str, Move]
    tuning: Tuning


class Progress(NamedTuple):
    """A fit between two iterations, from which it can go on exactly.

    ``history`` grows in place, so only its first ``count`` rows belong here. ``burn_in`` is known
    once it has ended. ``parameters`` and ``means`` are the result so far, and ``random`` is the
    generator's state.
    """

    state: State
    history: list[Row]
    count: int  # type: ignore[assignment]
    burn_in: int | None
    objections: list[str]
    parameters: Values
    means: Values
    random: Tensor


class Estimate(NamedTuple):
    """The block means with the subjects' last draws, the other parameters, and how the fit went."""

    latent: Latent
    parameters: Values
    history: list[Row]
    burn_in: int
    objections: list[str]


def estimate(
    progress: Progress, settings: Settings, generator: torch.Generator
) -> Iterator[Progress]:
    """The loop of every fit: a burn-in until the convergence test passes, and then averaging.

    It goes on from :func:`begin` or from a checkpoint, and yields after each iteration.
    """
    while not is_over(progress, settings):
        state, history, count, burn_in, found, parameters, means, _ = progress
        count += 1
        state, row = iterate(state, settings, count, burn_in, generator)
        history.append(row)
        if burn_in is None:
            _, parameters, means, _ = state.target
            exhausted = count >= settings.longest_burn_in
            if exhausted or count % settings.review_every == 0:
                state = _reshape_proposals(state, settings, count // settings.review_every)
                found = state.target.model.workers.lead(partial(objections, history, settings))
                burn_in = count if exhausted or not found else None
        else:  # the mean of the later estimates is steadier than the last (Polyak)
            share = 1 / max(1, count - burn_in - settings.averaging_length(burn_in) // 5)
            parameters = _towards(parameters, state.target.parameters, share)
            means = _towards(means, state.target.means, share)
        parameters, means = fresh(parameters), fresh(means)
        random = generator.get_state()
        progress = Progress(state, history, count, burn_in, found, parameters, means, random)
        yield progress


def begin(state: State, generator: torch.Generator) -> Progress:
    _, parameters, means, _ = state.target
    return Progress(state, [], 0, None, [], parameters, means, generator.get_state())


def is_over(progress: Progress, settings: Settings) -> bool:
    burn_in = progress.burn_in
    return burn_in is not None and progress.count >= burn_in + settings.averaging_length(burn_in)


def earliest_end(progress: Progress, settings: Settings) -> int:
    """The number of iterations, if the next convergence test passes."""
    least = max(progress.count + 1, settings.shortest_burn_in)
    review = -(-least // settings.review_every) * settings.review_every
    burn_in = progress.burn_in or min(review, settings.longest_burn_in)
    return burn_in + settings.averaging_length(burn_in)


def conclude(progress: Progress) -> Estimate:
    """The estimate so far."""
    state, history, count, burn_in, found, parameters, means, _ = progress
    latent = state.latent._replace(population=means)
    return Estimate(latent, parameters, history[:count], burn_in or count, found)


def iterate(
    state: State, settings: Settings, count: int, burn_in: int | None, generator: torch.Generator
) -> tuple[State, Row]:
    """Iteration number ``count``: simulate, expand, approximate, maximise, adapt."""
    target, model = state.target, state.target.model
    temperature, step = settings.temperature_at(count), settings.step_size(count, burn_in)

    own = model.workers.own(generator, count)
    point, rates, controls = sweep(
        target, state.latent, state.moves, state.tuning.steps, temperature, generator, own
    )
    for _ in range(settings.redraws):
        point = redraw(target, point, own)
    if MODES in state.information:
        point = jump(model, target.parameters, point, state.information[MODES], own)

    def of_variables(latent: Latent) -> Values:
        return latent.population | model.effect_statistics(latent, target.parameters)

    def of_data(point: Point) -> Values:
        return model.data_statistics(point.latent, point.misfit, target.parameters)

    drawn = (last := of_variables(point.latent)) | of_data(point)
    for number in range(2, 2 + settings.repeats):
        proposal, size = state.moves[INDIVIDUAL].proposal, state.tuning.steps[INDIVIDUAL]
        point = move_subjects(target, point, proposal, size[:, None], own)[0]
        drawn = _towards(drawn, (last := of_variables(point.latent)) | of_data(point), 1 / number)
    if settings.control_variates:
        drawn = drawn | {name: drawn[name] + x for name, x in controls.items()}

    latent, averaged, prior_means = point.latent, state.statistics, state.prior_means
    if settings.expansion:
        latent, prior_means = expand(model, latent, target.parameters, prior_means, step)
        change = _each(torch._foreach_sub, of_variables(latent), last)
        averaged = averaged | _each(torch._foreach_add, averaged, change)
        drawn = drawn | _each(torch._foreach_add, drawn, change)

    averaged = _towards(averaged, drawn, step)
    target = _maximise(target, averaged, prior_means)

    tuning = state.tuning
    if settings.adapt_every:
        tuning = adapt(tuning, state.moves, rates, settings.adapt_every)

    population = fresh(model.workers.agree(latent.population))
    latent = Latent(population, fresh({INDIVIDUAL: latent.individual})[INDIVIDUAL], latent.labels)
    state = State(
        latent, target, fresh(averaged), fresh(prior_means), state.information, state.moves, tuning
    )
    return state, _record(state, rates, temperature)


def start(model: Model, latent: Latent, parameters: Values, settings: Settings) -> State:
    """The state before the first iteration, after any rounds of the gradient start."""
    prior_means = {block.name: block.prior_mean for block in model.blocks}

    def misfit_at(latent: Latent) -> Tensor:
        point = evaluate(model, latent, parameters, gradients=False)
        if not model.workers.sum(point.likelihood.sum()).isfinite():
            raise FloatingPointError("The likelihood is not finite at the starting values.")
        return point.misfit

    if settings.start_rounds:
        stage("gradient start", settings.start_rounds * _START_EVALUATIONS, "steps")
    for _ in range(settings.start_rounds):
        latent = joint_mode(model, latent, parameters, prior_means, _START_EVALUATIONS)
        if settings.expansion:
            latent, prior_means = expand(model, latent, parameters, prior_means, 1.0)
        expected = laplace_statistics(model, latent, misfit_at(latent), parameters)
        parameters = model.maximise(expected)

    averaged = latent.population | model.effect_statistics(latent, parameters)
    averaged |= model.data_statistics(latent, misfit_at(latent), parameters)
    information = fresh(model.information(latent, parameters))
    curvatures = information
    if settings.gradients:
        names = prior_means
        curvatures = {k: respond(information, k, model.workers).information for k in names}
    spreads = {block.name: block.choose_spread(curvatures[block.name]) for block in model.blocks}
    target = Target(model, parameters, latent.population, fresh(spreads))
    moves = plan_moves(target, information, settings.gradients)
    tuning = begin_tuning(moves, latent.individual)
    return State(latent, target, averaged, prior_means, information, moves, tuning)


def _maximise(target: Target, statistics: Values, prior_means: Values) -> Target:
    """A population variable that has no block is moved by the expansion alone."""
    spreads, blocks = target.spreads, {block.name: block for block in target.model.blocks}
    means = {k: statistics[k] for k in target.means}
    means |= {k: x.maximise(statistics[k], prior_means[k], spreads[k]) for k, x in blocks.items()}
    return target._replace(parameters=fresh(target.model.maximise(statistics)), means=fresh(means))


def _reshape_proposals(state: State, settings: Settings, reviews: int) -> State:
    """Curvatures are averaged over the chain: those of one draw would suit that draw alone."""
    latest = state.target.model.information(state.latent, state.target.parameters)
    share = max(0.2, 1 / max(1, reviews))
    information = fresh(_towards(state.information, latest, share))
    moves = plan_moves(state.target, information, settings.gradients)
    return replace(state, information=information, moves=moves)


def expand(
    model: Model, latent: Latent, parameters: Values, prior_means: Values, step: float
) -> tuple[Latent, Values]:
    """The expanded variables, and the prior means afterwards."""
    population, individual, _ = model.expand(latent, parameters, step)
    total = torch.cat([x.flatten() for x in (*population.values(), individual)]).sum()
    sound = model.workers.sum(total).abs() < torch.inf
    kept = {k: torch.where(sound, population[k], old) for k, old in latent.population.items()}
    expanded = Latent(kept, torch.where(sound, individual, latent.individual), latent.labels)
    names = [block.name for block in model.blocks if block.carries_prior]
    carried = {k: prior_means[k] + expanded.population[k] - latent.population[k] for k in names}
    return expanded, prior_means | carried


def _towards(old: Values, new: Values, share: float) -> Values:
    return _each(partial(torch._foreach_lerp, weight=float(share)), old, new)


def _each(operation: Callable[..., Sequence[Tensor]], first: Values, second: Values) -> Values:
    """By name, in one call: on a GPU, these tensors are too small to repay one each."""
    found = operation([first[name] for name in second], [*second.values()])
    return dict(zip(second, found, strict=True))


def _record(state: State, rates: Values, temperature: float) -> Row:
    target = state.target
    estimate = state.latent._replace(population=target.means)
    watched = target.model.watch(estimate, target.parameters, state.information)

    def means(values: Values) -> Values:
        mean = target.model.workers.mean
        return {name: mean(x) if name == INDIVIDUAL else x.mean() for name, x in values.items()}

    return {
        "value": {name: entry.value for name, entry in watched.items()},
        "scale": {name: entry.scale for name, entry in watched.items()},
        "acceptance": means(rates),
        "step": means(state.tuning.steps),
        "travel": means(
            {k: rates[k] * x.proposal.reach(state.tuning.steps[k]) for k, x in state.moves.items()}
        ),
        "schedule": {"temperature": state.latent.individual.new_full((), temperature)},
    }
