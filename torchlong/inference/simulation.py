"""New subjects, drawn from a fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.models.anatomy.law import AnatomyTrajectory
from torchlong.models.catalogue import population_of
from torchlong.models.clock.history import with_shape_columns
from torchlong.models.clock.population import ClockPopulation, shape_design
from torchlong.models.laws.features import FeatureLaws
from torchlong.models.plans import Plan
from torchlong.models.population import Population, tensor
from torchlong.models.results import Result
from torchlong.models.shape.population import ShapePopulation
from torchlong.models.warp import PACE, STAGE, AffineWarp

_REDRAWS = 10
_STEPS = 40  # of a cumulative hazard


def simulate(result: Result, count: int, seed: int) -> Cohort:
    """New subjects, each with the times and covariates of a fitted subject drawn at random.

    In a joint model, their visits end with their own event.
    A model that came without subjects has them seen five times, one unit of time apart.
    """
    population, random = population_of(result), np.random.default_rng(seed)
    plan = Plan.fitted(result, random) if len(result.visits) else _made_up(result)
    plan = plan.picked(random.integers(len(plan.design), size=count))
    truth = new_subjects(population, plan, random)
    truth.insert(0, "subject", [f"simulated-{k + 1:0{len(str(count))}d}" for k in range(count)])
    ends, had = draw_events(population, truth, plan, random)
    plan = plan.take(plan.times <= ends[plan.subject])
    each, times, _, design, _ = plan
    subjects, scores = truth["subject"][each], result.of_scores
    noisy = _observed(population, truth.loc[each], plan, random)
    cohort = scores.cohort(subjects, times, noisy, truth)
    if isinstance(scores.noise_law, FeatureLaws):
        cohort = replace(cohort, censored=scores.noise_law.marks(noisy))
    if isinstance(population, ClockPopulation):
        shapes, own = ShapePopulation(result.of_shapes), shape_design(result, design)
        effects = _shape_effects(population, shapes, truth, each, times, own, random)
        meshes = _observed(shapes, effects.loc[each], plan._replace(design=own), random)
        cohort = cohort.with_shapes(
            shapes.result.cohort(subjects, times, meshes), np.arange(len(each))
        )
        cohort = replace(cohort, truth=with_shape_columns(truth, effects))
    others = plan.others(result)
    if population.hazard:
        others = others.join(population.hazard.columns.write(ends[each], had[each]))
    return replace(cohort, others=others) if others.shape[1] else cohort


def draw_events(
    population: Population, effects: pd.DataFrame, plan: Plan, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """When each subject's follow-up ends, and whether in the event."""
    if not population.hazard:
        return plan.ends, np.zeros(len(plan.ends), bool)
    edges, risks = cumulative_hazards(population, effects, plan)
    limits = random.exponential(size=len(risks))
    had, place = risks[:, -1] > limits, (risks < limits[:, None]).sum(1).clip(1, _STEPS)[:, None]
    (low, high), (early, late) = (
        np.take_along_axis(x, place - [1, 0], 1).T for x in (risks, edges)
    )
    within = ((limits - low) / (high - low + 1e-300)).clip(0, 1)
    return np.where(had, early + within * (late - early), plan.ends), had


def cumulative_hazards(
    population: Population, effects: pd.DataFrame, plan: Plan
) -> tuple[np.ndarray, np.ndarray]:
    """``(subjects, steps + 1)``: times from each one's first visit to their end; and the risks."""
    times = pd.Series(plan.times).groupby(plan.subject)
    entries, middles, design = (
        times.min().to_numpy()[:, None],
        tensor(times.mean()),
        tensor(plan.design),
    )
    spans, shares = plan.ends[:, None] - entries, np.linspace(0, 1, 2 * _STEPS + 1) ** 2
    edges, centres = entries + spans * shares[::2], entries + spans * shares[1::2]
    rows = population.prior(middles, design).coordinates.rows(tensor(effects[population.names]))
    rates = population.log_rates(rows[None], tensor(centres), middles, design)[0].exp().numpy()
    return edges, np.pad((rates * np.diff(edges)).cumsum(1), ((0, 0), (1, 0)))


def _made_up(result: Result) -> Plan:
    times = result.ages(21)[:, None] + np.arange(-2.0, 3)
    subject = np.arange(len(times)).repeat(times.shape[1])
    return Plan(subject, times.ravel(), 0 * subject, np.zeros((len(times), 0)), times[:, -1])


def _observed(
    population: Population, rows: pd.DataFrame, plan: Plan, random: np.random.Generator
) -> Any:
    result, own = population.result, population.result.anatomies
    if own:
        return population.with_noise(own.simulate(rows, plan.times, plan.design, random), random)
    clean = result.trajectory.observe(rows, plan.times)
    if isinstance(clean, np.ndarray):
        scores = result.of_scores
        noisy = population.with_noise(clean + scores.shifts(plan.visit_design(result)), random)
        return noisy.clip(*scores.bounds()) if "laws" in scores.settings else noisy
    return population.with_noise(clean, random)


def _shape_effects(
    clock: ClockPopulation,
    shapes: ShapePopulation,
    truth: pd.DataFrame,
    subject: np.ndarray,
    times: np.ndarray,
    design: np.ndarray,
    random: np.random.Generator,
) -> pd.DataFrame:
    """The timing that the clock gives each subject's shapes, with sources of their own."""
    middles = tensor(np.bincount(subject, times) / np.bincount(subject))
    warp = AffineWarp(middles - clock.result.parameters["reference_time"])
    rows, prior = warp.rows(tensor(truth[clock.names])), shapes.prior(middles, tensor(design))
    own = tensor(prior.sample(random))
    own[:, STAGE], own[:, PACE] = clock.link.stages(rows), clock.link.log_paces(rows)
    effects = shapes.result.trajectory.table(prior.coordinates.effects(own).numpy())
    return effects.assign(subject=truth["subject"])


def new_subjects(population: Population, plan: Plan, random: np.random.Generator) -> pd.DataFrame:
    """Effects for each of its subjects.

    A subject with an impossible visit is drawn again: no study would have seen them.
    """
    trajectory, (subject, times, _, design, _) = population.result.trajectory, plan
    middles = np.bincount(subject, times) / np.bincount(subject)
    effects, wanted = np.empty((len(design), len(population.names))), np.arange(len(design))
    for _ in range(_REDRAWS):
        prior = population.prior(tensor(middles[wanted]), tensor(design[wanted]))
        effects[wanted] = prior.sample(random)
        visits = np.isin(subject, wanted)
        sound = trajectory.possible(trajectory.table(effects[subject[visits]]), times[visits])
        if not len(wanted := np.unique(subject[visits][~sound])):
            break
    table = trajectory.table(effects)
    if isinstance(trajectory, AnatomyTrajectory) and trajectory.classes:
        usual, spread = (
            design @ population.result.coefficients[:, PACE],
            population.deviations[PACE].item(),
        )
        return trajectory.classes.drawn(table, usual, spread, random)
    return table
