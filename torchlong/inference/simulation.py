"""New subjects, drawn from a fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.models.catalogue import population_of
from torchlong.models.clock.history import with_shape_columns
from torchlong.models.clock.population import ClockPopulation, shape_design
from torchlong.models.covariates import from_design, stored
from torchlong.models.population import Population, tensor
from torchlong.models.results import Result
from torchlong.models.shape.population import ShapePopulation
from torchlong.models.warp import PACE, STAGE, AffineWarp

_REDRAWS = 10


def simulate(result: Result, count: int, seed: int) -> Cohort:
    """New subjects, each with the times and covariates of a fitted subject drawn at random.

    A model that came without subjects has them seen five times, one unit of time apart.
    """
    population, random = population_of(result), np.random.default_rng(seed)
    schedules = [np.sort(times) for _, times in result.visits.groupby("subject")["time"]]
    schedules = schedules or [age + np.arange(-2.0, 3) for age in result.ages(21)]
    picks = random.integers(len(schedules), size=count)
    chosen, design = [schedules[k] for k in picks], np.zeros((count, 0))
    if result.design is not None:
        design = result.subject_design().to_numpy()[picks]
    each, times = np.arange(count).repeat([len(t) for t in chosen]), np.concatenate(chosen)
    truth = new_subjects(population, each, times, design, random)
    truth.insert(0, "subject", [f"simulated-{k + 1:0{len(str(count))}d}" for k in range(count)])
    subjects = truth["subject"][each]
    noisy = _observed(population, truth.loc[each], times, design, random)
    cohort = result.of_scores.cohort(subjects, times, noisy, truth)
    if isinstance(population, ClockPopulation):
        shapes, own = ShapePopulation(result.of_shapes), shape_design(result, design)
        effects = _shape_effects(population, shapes, truth, each, times, own, random)
        meshes = _observed(shapes, effects.loc[each], times, own, random)
        cohort = cohort.with_shapes(
            shapes.result.cohort(subjects, times, meshes), np.arange(len(each))
        )
        cohort = replace(cohort, truth=with_shape_columns(truth, effects))
    if result.design is None:
        return cohort
    return replace(cohort, others=from_design(stored(result.settings), design[each]))


def _observed(
    population: Population,
    rows: pd.DataFrame,
    times: np.ndarray,
    design: np.ndarray,
    random: np.random.Generator,
) -> Any:
    trajectory, own = population.result.trajectory, population.result.anatomies
    clean = own.simulate(rows, times, design, random) if own else trajectory.observe(rows, times)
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


def new_subjects(
    population: Population,
    subject: np.ndarray,
    times: np.ndarray,
    design: np.ndarray,
    random: np.random.Generator,
) -> pd.DataFrame:
    """Effects for each row of ``design``; ``subject`` gives that row for each of the ``times``.

    A subject with an impossible visit is drawn again: no study would have seen them.
    """
    trajectory = population.result.trajectory
    middles = np.bincount(subject, times) / np.bincount(subject)
    effects, wanted = np.empty((len(design), len(population.names))), np.arange(len(design))
    for _ in range(_REDRAWS):
        prior = population.prior(tensor(middles[wanted]), tensor(design[wanted]))
        effects[wanted] = prior.sample(random)
        visits = np.isin(subject, wanted)
        sound = trajectory.possible(trajectory.table(effects[subject[visits]]), times[visits])
        if not len(wanted := np.unique(subject[visits][~sound])):
            break
    return trajectory.table(effects)
