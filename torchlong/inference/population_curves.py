"""Curves of a whole population: the mean of its subjects', and those of its classes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.inference.importance import sobol_points
from torchlong.inference.intervals import multiplier
from torchlong.models.catalogue import population_of
from torchlong.models.plans import Plan
from torchlong.models.population import Population, tensor
from torchlong.models.results import CLASS, Result

_DRAWS, _FEWER_DRAWS = 2**13, 2**9  # of subjects: for the mean, and for its slopes
_MOST_DIRECTIONS = 100
_STEP = 1e-4  # standard errors
_MOMENT = 1e-4  # of the data's span, over which a rate is taken


def mean_curve(result: Result, ages: np.ndarray, level: float, rate: bool) -> pd.DataFrame:
    """Over subjects with the cohort's covariates, had none dropped out; or its ``rate`` of change.

    The bounds are by the delta method, and so pointwise.
    """
    population, features = population_of(result), result.of_scores.columns.features
    moment = _MOMENT * float(np.ptp(result.ages(2)))

    law, steps = population.noise.law, [-moment, moment] if rate else [0.0]
    times = np.concatenate([ages + step for step in steps])
    design = _visit_designs(result, times, np.tile(ages, len(steps)))

    def values(population: Population, draws: int) -> Tensor:
        means = _mean(population, tensor(times), design, draws)
        return (
            law._from_mean(means).unflatten(0, (2, -1)).diff(dim=0)[0] / (2 * moment)
            if rate
            else means
        )

    mean = values(population, _DRAWS).numpy()
    reach = np.full_like(mean, np.nan)
    if result.covariance is not None:
        base = values(population.varied(tensor(np.zeros(population.size))), _FEWER_DRAWS)
        moved = (
            values(population.varied(_STEP * x), _FEWER_DRAWS)
            for x in _directions(result.covariance)
        )
        squares = torch.stack([(x - base).square() for x in moved]).sum(0)
        reach = multiplier(result, level) * squares.sqrt().numpy() / _STEP
    found = np.stack([mean, mean - reach, mean + reach])
    if not rate:
        found = law._from_mean(tensor(found)).numpy().clip(*result.of_scores.bounds())
    names = [name + end for name in features for end in ("", "_lower", "_upper")]
    index = pd.Index(ages, name=result.columns.time)
    return pd.DataFrame(found.transpose(1, 2, 0).reshape(len(ages), -1), index, names)


def class_curves(result: Result, ages: np.ndarray) -> pd.DataFrame:
    members = getattr(result.trajectory, "members", [result.trajectory])
    tables = [replace(result, trajectory=x).average_curve(ages) for x in members]
    return pd.concat(tables, keys=range(1, len(tables) + 1), names=[CLASS]).reset_index()


def _directions(covariance: np.ndarray) -> Tensor:
    """Rows whose products sum to the covariance; of many parameters, a random sketch of it."""
    if len(covariance) < covariance.shape[1]:  # a model of many scores keeps such rows
        return tensor(covariance)
    sizes, axes = np.linalg.eigh(covariance)
    rows = (axes * sizes.clip(0) ** 0.5).T
    if len(rows) > _MOST_DIRECTIONS:
        sketch = np.random.default_rng(0).standard_normal((_MOST_DIRECTIONS, len(rows)))
        rows = sketch @ rows / _MOST_DIRECTIONS**0.5
    return tensor(rows)


def _visit_designs(result: Result, times: np.ndarray, ages: np.ndarray) -> Tensor | None:
    """``(times, subjects, terms)``, with the visit covariates of the visits nearest those ages."""
    if result.of_scores.visit_design is None:
        return None
    own = Plan.own(result)
    gaps = pd.DataFrame(np.abs(own.times[:, None] - ages))
    nearest = gaps.groupby(own.subject).idxmin().to_numpy().T
    each = own._replace(
        subject=own.subject[nearest].ravel(),
        times=times.repeat(nearest.shape[1]),
        like=nearest.ravel(),
    )
    return tensor(each.visit_design(result)).unflatten(0, nearest.shape)


def _mean(population: Population, ages: Tensor, shifting: Tensor | None, draws: int) -> Tensor:
    """``(ages, features)``. Each of the evenly spread draws has the covariates of a subject."""
    result, (law, parameters) = population.result, population.noise
    table, count = result.subject_design(), len(result.of_scores.columns.features)
    middles = result.visits.groupby("subject")["time"].mean().to_numpy()
    design = table.to_numpy() if len(table) else np.zeros((1, 0))
    middles = middles if len(middles) else result.ages(3)[1:2]
    # Covariates come in an order of their own, so that the draws stay evenly spread in each group.
    who = np.lexsort((middles, *design.T))[np.arange(draws) * len(design) // draws]
    total = torch.zeros(len(ages), count, dtype=ages.dtype, device=ages.device)
    for share, delay, own in population.components():
        uniform = sobol_points(draws, len(own.names)) + 0.5 / draws
        times = tensor(middles[who])
        rows = own.prior(times, tensor(design[who])).quantiles(uniform)
        for some in np.array_split(
            np.arange(len(ages)), min(len(ages), 1 + len(ages) * draws * count // 2**20)
        ):
            at = ages[some].repeat_interleave(draws) - delay
            curves = own.curves(rows.repeat(len(some), 1), at, times.repeat(len(some)))[:, :count]
            if shifting is not None:
                curves = curves + own.shifts(shifting[some][:, who].flatten(0, 1))[:, :count]
            total[some] += share * law._expected(curves, parameters).view(
                len(some), draws, -1
            ).mean(1)
    return total
