"""How well a fit describes its own subjects."""

import numpy as np
import pandas as pd
import torch

from torchlong.errors import InputError
from torchlong.inference.kinds import Kind
from torchlong.inference.personalization import Personalized
from torchlong.inference.plans import Plan
from torchlong.inference.results import Result
from torchlong.model.model import OUTCOME
from torchlong.model.parameters import tensor
from torchlong.model.quantities import CLASS

PERCENTILES = (10, 50, 90)


def shrinkage(people: Personalized) -> pd.DataFrame:
    """For each effect, how far the subjects' estimates owe themselves to the population."""
    subjects, (rows, labels, _) = people.subjects, people.sample(400, 0)
    modes = (subjects.effects(people.history.rows) - subjects.prior.means) / subjects.stds
    draws = subjects.given(labels).effects(rows) / subjects.stds
    columns = {"shrinkage": 1 - modes.std(0), "unresolved_variance": draws.var(0).mean(0)}
    index = pd.Index(people.history.result.effects, name="effect")
    return pd.DataFrame({name: x.numpy() for name, x in columns.items()}, index)


def deviance_residuals(result: Result) -> np.ndarray:
    """Their sizes ``(visits, features)``. Gaussian noise counts them in standard deviations."""
    noise, values, scores = result.model.noise, result.values[OUTCOME], result.kind.observed()[0]
    curves = scores.values, tensor(result.fitted_curves())
    best, found = (noise.cell_log_probs(values, scores, x) for x in curves)
    if scores.sides.numel():
        best[scores.sides != 0] = 0.0
    return (2 * (best - found)).nan_to_num(0.0).clamp(min=0).sqrt().numpy()


def variance_explained(result: Result) -> pd.Series:
    """Shares of the visits' squared departures from the average curve.

    They are in units of the noise, but with own anatomies they are lengths across the shapes.
    """
    kind = result.kind.checked[0]
    history, model = kind.fitted_history(), kind.result.model
    subjects, rows = history.subjects, history.rows[None]
    fitted, effects = subjects.predict(rows), subjects.effects(rows)
    without = {}
    for name in dict.fromkeys(x.group for x in model.effects.effects):
        kept = effects.new_tensor([x.group != name for x in model.effects.effects])
        without[name] = subjects.predict(subjects.rows(kept * effects))
    if subjects.labels is not None:  # as the classes' mean would be, with the same effects
        each = (subjects.given(torch.full_like(subjects.labels, k)) for k in range(model.classes))
        curves = torch.stack([x.predict(x.rows(effects)) for x in each], -1)
        without[CLASS] = curves @ tensor(result.trajectory.shares)
    squares = {name: kind.squared_size(subjects, fitted, fitted - x) for name, x in without.items()}
    shares = pd.Series(squares | kind.unexplained(subjects, fitted), name="share")
    return shares.rename_axis("part") / shares.sum()


def predictive_check(result: Result, bins: int, simulations: int | None, seed: int) -> pd.DataFrame:
    """Percentiles of the data by time, and their 95% ranges in cohorts drawn from the model."""
    if not len(result.visits):
        raise InputError("This model came without subjects, so it has no data to check against.")
    tables = [_check(kind, bins, simulations, seed) for kind in result.kind.checked]
    return pd.concat(tables, ignore_index=True)


def _check(kind: Kind, bins: int, simulations: int | None, seed: int) -> pd.DataFrame:
    random, result = np.random.default_rng(seed), kind.result
    plan, times, (names, observed) = Plan.fitted(result, random), result.times, kind.measures()
    counted = np.isfinite(observed)[plan.like] & (plan.times <= times.max())[:, None]
    order = np.lexsort((plan.times, plan.subject))
    panel, back = plan.take(order).panel(result), np.argsort(order)

    def simulate() -> np.ndarray:
        truth, subjects = kind.new_subjects(panel, random)
        drawn = result.model.simulate(result.values, panel, random, subjects)
        values = kind.simulated_measures(plan, truth, drawn.observed[0][back], random)
        return np.where(counted & (plan.times <= drawn.ends[plan.subject])[:, None], values, np.nan)

    cohorts = np.stack([simulate() for _ in range(simulations or kind.simulations)])
    edges = np.unique(np.quantile(times, np.linspace(0, 1, min(bins, max(1, len(times) // 8)) + 1)))
    group, records = np.digitize(plan.times, edges[1:-1]), []
    for place, name in enumerate(names):
        for label in np.unique(group):
            if (chosen := (group[: len(times)] == label) & np.isfinite(observed[:, place])).any():
                drawn = cohorts[:, group == label, place]
                if not len(drawn := drawn[np.isfinite(drawn).any(1)]):  # all dropped out before
                    continue
                found = np.percentile(observed[chosen, place], PERCENTILES)
                ranges = np.quantile(
                    np.nanpercentile(drawn, PERCENTILES, axis=1), [0.025, 0.5, 0.975], axis=1
                ).T
                time, count = np.median(times[chosen]), chosen.sum()
                levels = zip(PERCENTILES, found, ranges, strict=True)
                records += [(name, time, count, *x, *y) for *x, y in levels]
    columns = ["feature", "time", "visits", "percentile", "observed", "lower", "expected", "upper"]
    return pd.DataFrame(records, columns=columns)
