"""How well a fit describes its own subjects."""

import numpy as np
import pandas as pd

from torchlong.errors import InputError
from torchlong.inference.personalization import Personalized
from torchlong.inference.simulation import new_subjects
from torchlong.models.catalogue import channel_of, population_of
from torchlong.models.evidence import Scores
from torchlong.models.history import History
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
    return pd.DataFrame({k: v.numpy() for k, v in columns.items()}, index)


def deviance_residuals(result: Result) -> np.ndarray:
    """Their sizes ``(visits, features)``. Under Gaussian noise, they count its deviations."""
    (law, parameters), scores = population_of(result).noise, Scores.of(np.asarray(result.observed))
    curves = scores.values, tensor(result.fitted().values)
    best, found = (law.log_prob(scores.values, x, parameters) for x in curves)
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
    design, times = result.subject_design(), result.times
    subject = design.index.get_indexer(result.visits["subject"])
    names, observed = channel.measures()

    def simulate() -> np.ndarray:
        rows = new_subjects(channel.population, subject, times, design.to_numpy(), random)
        return channel.simulate_measures(rows.iloc[subject], subject, random)

    cohorts = np.stack([observed, *(simulate() for _ in range(simulations or channel.simulations))])
    edges = np.unique(np.quantile(times, np.linspace(0, 1, min(bins, max(1, len(times) // 8)) + 1)))
    group, records = np.digitize(times, edges[1:-1]), []
    for place, name in enumerate(names):
        for label in np.unique(group):
            if (chosen := (group == label) & np.isfinite(observed[:, place])).any():
                found = np.nanpercentile(cohorts[:, chosen, place], PERCENTILES, axis=1)
                ranges = np.quantile(found[:, 1:], [0.025, 0.5, 0.975], axis=1).T
                time, count = np.median(times[chosen]), chosen.sum()
                levels = zip(PERCENTILES, found[:, 0], ranges, strict=True)
                records += [(name, time, count, *x, *y) for *x, y in levels]
    columns = ["feature", "time", "visits", "percentile", "observed", "lower", "expected", "upper"]
    table = pd.DataFrame(records, columns=columns)
    if result.channels:
        of_shapes = predictive_check(result.of_shapes, bins, simulations, seed)
        return pd.concat([of_shapes, table], ignore_index=True)
    return table
