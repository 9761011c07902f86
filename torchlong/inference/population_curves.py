"""Curves of a whole population: the mean of its subjects', and those of its classes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.inference.intervals import multiplier
from torchlong.inference.neighbourhood import Neighbourhood
from torchlong.inference.plans import Plan
from torchlong.inference.results import Result
from torchlong.model.draws import sobol_points
from torchlong.model.model import OUTCOME
from torchlong.model.panel import Occasions, Panel
from torchlong.model.parameters import ValueTree, tensor
from torchlong.model.quantities import CLASS

_DRAWS, _FEWER_DRAWS = 2**13, 2**9  # of subjects: for the mean, and for its slopes
_MOST_DIRECTIONS, _MOST_SKETCHED = 300, 100
_STEP = 1e-4  # standard errors
_MOMENT = 1e-4  # of the data's span, over which a rate is taken


def mean_curve(result: Result, ages: np.ndarray, level: float, rate: bool) -> pd.DataFrame:
    """Over subjects with the cohort's covariates, had none dropped out; or its ``rate`` of change.

    The bounds are by the delta method, and so pointwise.
    """
    noise, features = result.model.noise, result.of_scores.columns.features
    moment = _MOMENT * float(np.ptp(result.ages(2)))
    steps = [-moment, moment] if rate else [0.0]
    times = np.concatenate([ages + step for step in steps])
    design = _visit_designs(result, times, np.tile(ages, len(steps)))

    def under(values: ValueTree, draws: int) -> Tensor:
        means = _mean(result, values, tensor(times), design, draws)
        if not rate:
            return means
        return noise.from_mean(means).unflatten(0, (2, -1)).diff(dim=0)[0] / (2 * moment)

    mean = under(result.values, _DRAWS).numpy()
    reach = np.full_like(mean, np.nan)
    if result.covariance_root:
        near, base = Neighbourhood(result.model, result.values), under(result.values, _FEWER_DRAWS)
        rows = _sketched(result.model.tree.as_steps(result.covariance_root))
        moved = (under(near.varied(_STEP * x), _FEWER_DRAWS) for x in rows)
        squares = torch.stack([(x - base).square() for x in moved]).sum(0)
        reach = multiplier(result, level) * squares.sqrt().numpy() / _STEP
    found = np.stack([mean, mean - reach, mean + reach])
    if not rate:
        found = noise.from_mean(tensor(found)).numpy().clip(*result.of_scores.bounds())
    names = [name + end for name in features for end in ("", "_lower", "_upper")]
    index = pd.Index(ages, name=result.columns.time)
    return pd.DataFrame(found.transpose(1, 2, 0).reshape(len(ages), -1), index, names)


def class_curves(result: Result, ages: np.ndarray) -> pd.DataFrame:
    tables = [
        replace(result, model=x.model, values=x.values).average_curve(ages)
        for x in result.trajectory.members
    ]
    return pd.concat(tables, keys=range(1, len(tables) + 1), names=[CLASS]).reset_index()


def _sketched(rows: Tensor) -> Tensor:
    """Of too many rows, fewer random ones whose products sum to about the same."""
    if len(rows) <= _MOST_DIRECTIONS:
        return rows
    sketch = np.random.default_rng(0).standard_normal((_MOST_SKETCHED, len(rows)))
    return tensor(sketch) @ rows / _MOST_SKETCHED**0.5


def _visit_designs(result: Result, times: np.ndarray, ages: np.ndarray) -> Tensor:
    """``(times, subjects, terms)``, with the columns of each one's visit nearest those ages."""
    if result.data.visit_design is None:
        return tensor(np.zeros((len(times), max(1, len(result.individuals)), 0)))
    own = Plan.own(result)
    gaps = pd.DataFrame(np.abs(own.times[:, None] - ages))
    nearest = gaps.groupby(own.subject).idxmin().to_numpy().T
    each = own._replace(
        subject=own.subject[nearest].ravel(),
        times=times.repeat(nearest.shape[1]),
        like=nearest.ravel(),
    )
    return tensor(each.visit_design(result)).unflatten(0, nearest.shape)


def _mean(result: Result, values: ValueTree, ages: Tensor, designs: Tensor, draws: int) -> Tensor:
    """``(ages, features)``. Each of the evenly spread draws has the covariates of a subject."""
    model, table = result.model, result.subject_design()
    features, columns = len(result.of_scores.columns.features), len(model.curve.columns)
    middles = result.visits.groupby("subject")["time"].mean().to_numpy()
    design = table.to_numpy() if len(table) else np.zeros((1, 0))
    middles = middles if len(middles) else result.ages(3)[1:2]
    # Covariates come in an order of their own, so that the draws stay evenly spread in each group.
    who = np.lexsort((middles, *design.T))[np.arange(draws) * len(design) // draws]
    times, each = tensor(middles[who]), torch.from_numpy(np.arange(draws))
    nothing = times.new_zeros(draws, 0)
    people = Panel([""] * draws, tensor(design[who]), each, times, nothing, nothing)
    uniform = sobol_points(draws, len(result.effects)) + 0.5 / draws
    shares = replace(result.trajectory, values=values).shares
    total = ages.new_zeros(len(ages), features)
    for label, share in enumerate(shares):
        own = model.of_class(values, label)
        rows = model.prior(own, people, None).quantiles(uniform)
        batches = min(len(ages), 1 + len(ages) * draws * features // 2**20)
        for some in np.array_split(np.arange(len(ages)), batches):
            when, terms = ages[some].repeat_interleave(draws), designs[some][:, who].flatten(0, 1)
            offsets = when - times.repeat(len(some))
            at = Occasions(each.repeat(len(some)), when, offsets, terms[:, :columns])
            (curves,) = model.shifted(
                own, model.curves(own, rows, None, at)[:1], terms[:, columns:]
            )
            means = model.noise.expected(own[OUTCOME], curves).view(len(some), draws, -1).nanmean(1)
            total[some] += share * means
    return total
