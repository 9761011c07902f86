"""How well a fit describes its own subjects."""

import numpy as np
import pandas as pd

from torchlong.errors import InputError
from torchlong.inference.personalization import Personalized
from torchlong.inference.simulation import draw_events, new_subjects
from torchlong.models.catalogue import channel_of, population_of
from torchlong.models.history import History
from torchlong.models.plans import Plan
from torchlong.models.population import tensor
from torchlong.models.results import Result

PERCENTILES = (10, 50, 90)


def shrinkage(people: Personalized) -> pd.DataFrame:
    """For each effect, how far the subjects' estimates owe themselves to the population."""
    subjects, population = people.subjects, people.subjects.population
    deviations = population.deviations
    means = subjects.prior.means
    modes = (subjects.effects(people.history.modes.rows[0]) - means) / deviations
    draws = subjects.effects(people.sample(400, 0).rows) / deviations
    columns = {"shrinkage": 1 - modes.std(0), "unresolved_variance": draws.var(0).mean(0)}
    index = pd.Index(population.names, name="effect")
    return pd.DataFrame({k: v.numpy() for k, v in columns.items()}, index).loc[
        population.result.effects
    ]


def deviance_residuals(result: Result) -> np.ndarray:
    """Their sizes ``(visits, features)``. Under Gaussian noise, they count its deviations."""
    population = population_of(result)
    scores = population.as_evidence(np.asarray(result.observed), result.censored)
    law, parameters = population.noise
    fitted = result.observe(result.visits["subject"], result.times)
    curves = scores.values, tensor(np.asarray(fitted) + result.shifts(result.visit_design))
    best, found = (law._given(scores.sides).log_prob(scores.values, x, parameters) for x in curves)
    best[scores.sides != 0] = 0.0
    return (2 * (best - found) * scores.seen).nan_to_num(0.0).clamp(min=0).sqrt().numpy()


def variance_explained(result: Result) -> pd.Series:
    """Shares of the visits' squared departures from the average curve.

    They are in units of the noise, but with own anatomies they are lengths across the shapes.
    """
    channel = channel_of(result.of_shapes)
    history, population = History.fitted(channel.population), channel.population
    subjects, rows = history.subjects, history.modes.rows[:1]
    fitted, effects = subjects.predict(rows), subjects.effects(rows)
    groups: dict[str, list[int]] = {}
    for place, name in enumerate(population.names):
        timing = name == "time_shift" or name.startswith("log_acceleration")
        groups.setdefault("onset and pace" if timing else name, []).append(place)

    squares = {}
    for name, places in groups.items():
        without = effects.clone()
        without[..., places] = 0
        change = fitted - subjects.predict(subjects.prior.coordinates.rows(without))
        squares[name] = channel.squared_size(subjects, fitted, change)
    squares |= channel.unexplained(subjects, fitted)
    shares = pd.Series(squares, name="share").rename_axis("part")
    return shares / shares.sum()


def predictive_check(result: Result, bins: int, simulations: int | None, seed: int) -> pd.DataFrame:
    """Percentiles of the data by time, and their 95% ranges in cohorts drawn from the model."""
    if not len(result.visits):
        raise InputError("This model came without subjects, so it has no data to check against.")
    random, channel = np.random.default_rng(seed), channel_of(result)
    plan, times, (names, observed) = Plan.fitted(result, random), result.times, channel.measures()
    counted = np.isfinite(observed)[plan.like] & (plan.times <= times.max())[:, None]

    def simulate() -> np.ndarray:
        rows = new_subjects(channel.population, plan, random)
        ends = draw_events(channel.population, rows, plan, random)[0]
        values = channel.simulate_measures(rows.iloc[plan.subject], plan, random)
        return np.where(counted & (plan.times <= ends[plan.subject])[:, None], values, np.nan)

    cohorts = np.stack([simulate() for _ in range(simulations or channel.simulations)])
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
    table = pd.DataFrame(records, columns=columns)
    if result.channels:
        of_shapes = predictive_check(result.of_shapes, bins, simulations, seed)
        return pd.concat([of_shapes, table], ignore_index=True)
    return table
