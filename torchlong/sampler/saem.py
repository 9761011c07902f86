"""The MCMC-SAEM loop (Bône 2018, algorithm 1)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.sampler.adaptation import Tuning, adapt, begin_tuning
from torchlong.sampler.convergence import Row, objections
from torchlong.sampler.density import evaluate
from torchlong.sampler.gibbs import Move, Target, plan_moves, sweep
from torchlong.sampler.modes import joint_mode, laplace_statistics, subject_modes
from torchlong.sampler.protocol import Latent, Model, Values
from torchlong.sampler.settings import Settings, step_size

_REVIEW_EVERY = 10  # iterations between convergence tests, and between reshapings of proposals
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
    moves: dict[str, Move]
    tuning: Tuning


class Estimate(NamedTuple):
    """The block means with each subject's mode, the other parameters, and how the fit went."""

    latent: Latent
    parameters: Values
    history: list[Row]
    burn_in: int
    objections: list[str]


def estimate(
    model: Model,
    latent: Latent,
    parameters: Values,
    settings: Settings,
    generator: torch.Generator,
    report: Callable[[str, Row], None] = lambda phase, row: None,
) -> Estimate:
    """Run the burn-in until the convergence test passes, then average."""
    state = start(model, latent, parameters, settings)
    history: list[Row] = []

    while True:
        state, row = iterate(state, settings, len(history) + 1, None, generator)
        history.append(row)
        report("burn-in", row)
        exhausted = len(history) >= settings.longest_burn_in
        if exhausted or len(history) % _REVIEW_EVERY == 0:
            state = replace(state, moves=plan_moves(state.target, state.latent, settings.gradients))
            found = objections(history, settings)
            if exhausted or not found:
                break

    burn_in = len(history)
    while len(history) < min(settings.iterations, burn_in + settings.averaging_length(burn_in)):
        state, row = iterate(state, settings, len(history) + 1, burn_in, generator)
        history.append(row)
        report("averaging", row)

    parameters = state.target.parameters
    modes = subject_modes(model, state.latent._replace(population=state.target.means), parameters)
    return Estimate(modes, parameters, history, burn_in, found)


def iterate(
    state: State, settings: Settings, count: int, burn_in: int | None, generator: torch.Generator
) -> tuple[State, Row]:
    """Iteration number ``count``: simulate, expand, approximate, maximise, adapt."""
    target, model = state.target, state.target.model
    temperature, step = settings.temperature_at(count), step_size(count, burn_in)

    point, rates = sweep(
        target, state.latent, state.moves, state.tuning.steps, temperature, generator
    )

    latent, averaged, prior_means = point.latent, state.statistics, state.prior_means
    if settings.expansion:
        latent, shifts, prior_means = _expand(model, latent, target.parameters, prior_means, step)
        averaged = {name: value + shifts.get(name, 0.0) for name, value in averaged.items()}

    drawn = {**latent.population, **model.statistics(latent.individual, point.misfit)}
    averaged = {name: torch.lerp(averaged[name], drawn[name], step) for name in drawn}

    means = {
        b.name: b.maximise(averaged[b.name], prior_means[b.name], target.spreads[b.name])
        for b in model.blocks
    }
    target = target._replace(parameters=model.maximise(averaged), means=means)

    tuning = state.tuning
    if settings.adapt_every:
        tuning = adapt(tuning, state.moves, rates, settings.adapt_every)

    state = State(latent, target, averaged, prior_means, state.moves, tuning)
    return state, _record(state, rates, temperature)


def start(model: Model, latent: Latent, parameters: Values, settings: Settings) -> State:
    """The state before the first iteration, after any rounds of the gradient start."""
    prior_means = {block.name: block.prior_mean for block in model.blocks}

    def misfit_at(latent: Latent) -> Tensor:
        misfit = evaluate(model, latent, parameters, gradients=False).misfit
        if not misfit.isfinite().all():
            raise FloatingPointError("The likelihood is not finite at the starting values.")
        return misfit

    for _ in range(settings.start_rounds):
        latent = joint_mode(model, latent, parameters, prior_means, _START_EVALUATIONS)
        if settings.expansion:
            latent, _, prior_means = _expand(model, latent, parameters, prior_means, 1.0)
        parameters = model.maximise(
            laplace_statistics(model, latent, misfit_at(latent), parameters)
        )

    averaged = {**latent.population, **model.statistics(latent.individual, misfit_at(latent))}
    information = model.information(latent, parameters)
    spreads = {block.name: block.choose_spread(information[block.name]) for block in model.blocks}
    target = Target(model, parameters, latent.population, spreads)
    moves = plan_moves(target, latent, settings.gradients)
    return State(
        latent, target, averaged, prior_means, moves, begin_tuning(moves, latent.individual)
    )


def _expand(
    model: Model, latent: Latent, parameters: Values, prior_means: Values, step: float
) -> tuple[Latent, Values, Values]:
    """The expanded variables, how far each block moved, and the prior means afterwards."""
    population, individual = model.expand(latent, parameters, step)
    sound = torch.stack(
        [value.isfinite().all() for value in (*population.values(), individual)]
    ).all()
    expanded = Latent(
        {k: torch.where(sound, population[k], old) for k, old in latent.population.items()},
        torch.where(sound, individual, latent.individual),
    )
    shifts = {name: expanded.population[name] - value for name, value in latent.population.items()}
    carried = {
        b.name: prior_means[b.name] + shifts[b.name] for b in model.blocks if b.carries_prior
    }
    return expanded, shifts, {**prior_means, **carried}


def _record(state: State, rates: Values, temperature: float) -> Row:
    target = state.target
    watched = target.model.watch(state.latent._replace(population=target.means), target.parameters)
    return {
        "value": {name: entry.value for name, entry in watched.items()},
        "scale": {name: entry.scale for name, entry in watched.items()},
        "acceptance": {name: rate.mean() for name, rate in rates.items()},
        "step": {name: step.mean() for name, step in state.tuning.steps.items()},
        "schedule": {"temperature": state.latent.individual.new_full((), temperature)},
    }
