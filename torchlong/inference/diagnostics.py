"""How well a fit describes its own subjects."""

import numpy as np
import pandas as pd
import torch

from torchlong.errors import InputError
from torchlong.inference import anatomy
from torchlong.inference.fitted import fitted_subjects
from torchlong.inference.forecasts import score_bounds
from torchlong.inference.own_fit import factor_products, left_by_curves
from torchlong.inference.personalization import Personalized
from torchlong.inference.simulation import new_subjects
from torchlong.models.catalogue import population_of
from torchlong.models.evidence import Quadratics, Scores
from torchlong.models.population import tensor
from torchlong.models.results import Result
from torchlong.models.shape.population import shape_trajectory

PERCENTILES = (10, 50, 90)


def shrinkage(people: Personalized) -> pd.DataFrame:
    """For each effect, how far the subjects' estimates owe themselves to the population."""
    subjects, population = people.subjects, people.subjects.population
    deviations = population.deviations
    means = population.means(subjects.middles, subjects.design)
    modes = (subjects.effects(people.modes.rows[0]) - means) / deviations
    draws = subjects.effects(people.sample(400, 0).rows) / deviations
    columns = {"shrinkage": 1 - modes.std(0), "unresolved_variance": draws.var(0).mean(0)}
    return pd.DataFrame(
        {k: v.numpy() for k, v in columns.items()}, pd.Index(population.names, name="effect")
    )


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
    subjects, modes = fitted_subjects(result)
    population, evidence, rows = subjects.population, subjects.evidence, modes.rows[:1]
    fitted, effects = subjects.predict(rows), subjects.effects(rows)
    groups: dict[str, list[int]] = {}
    for place, name in enumerate(population.names):
        timing = name == "time_shift" or name.startswith("log_acceleration")
        groups.setdefault("onset and pace" if timing else name, []).append(place)

    def size(change: torch.Tensor) -> float:
        if result.anatomies:
            return (change @ factor_products(result) * change).sum().item()
        return (
            (change[..., None] * evidence.weighted(fitted, change[..., None], population.noise))
            .sum()
            .item()
        )

    squares = {}
    for name, places in groups.items():
        without = effects.clone()
        without[..., places] = 0
        squares[name] = size(
            fitted - subjects.predict(population.coordinates(without, subjects.middles))
        )
    if isinstance(evidence, Scores):
        squares["residual"] = size(fitted - evidence.values)
    elif isinstance(evidence, Quadratics):
        squares["residual"] = (evidence.heights / population.noise.variances).sum().item()
    else:
        squares |= dict(zip(("own anatomy", "residual"), left_by_curves(result), strict=True))
    shares = pd.Series(squares, name="share").rename_axis("part")
    return shares / shares.sum()


def predictive_check(result: Result, bins: int, simulations: int, seed: int) -> pd.DataFrame:
    """Percentiles of the data by time, and their 95% ranges in cohorts drawn from the model."""
    if not len(result.visits):
        raise InputError("This model came without subjects, so it has no data to check against.")
    random, population = np.random.default_rng(seed), population_of(result)
    design, times = result.subject_design(), result.visits["time"].to_numpy(float, copy=True)
    subject = design.index.get_indexer(result.visits["subject"])
    names, observed = _measures(result)

    def simulate() -> np.ndarray:
        rows = new_subjects(population, subject, times, design.to_numpy(), random).iloc[subject]
        if result.observed is None:
            return _sizes(result, rows, times, subject, random)
        values = population.with_noise(result.trajectory.observe(rows, times), random)
        return values.clip(*np.transpose(score_bounds(result)))

    cohorts = np.stack([observed, *(simulate() for _ in range(simulations))])
    edges = np.unique(np.quantile(times, np.linspace(0, 1, min(bins, max(1, len(times) // 8)) + 1)))
    group, records = np.digitize(times, edges[1:-1]), []
    for place, name in enumerate(names):
        for label in np.unique(group):
            if (chosen := (group == label) & np.isfinite(observed[:, place])).any():
                found = np.nanpercentile(cohorts[:, chosen, place], PERCENTILES, axis=1)
                ranges = np.quantile(found[:, 1:], [0.025, 0.5, 0.975], axis=1).T
                time, count = np.median(times[chosen]), chosen.sum()
                records += [
                    (name, time, count, *x, *y)
                    for *x, y in zip(PERCENTILES, found[:, 0], ranges, strict=True)
                ]
    columns = ["feature", "time", "visits", "percentile", "observed", "lower", "expected", "upper"]
    return pd.DataFrame(records, columns=columns)


def _measures(result: Result) -> tuple[list[str], np.ndarray]:
    if result.observed is not None:
        return list(result.columns.features), result.observed
    names = result.settings["objects"]
    closed = np.isfinite(result.local["volume_residuals"]).all(0)
    labels = [
        f"{'volume' if x else 'radius'} of {name}" for name, x in zip(names, closed, strict=True)
    ]
    return labels, np.where(closed, result.local["volumes"], result.local["radii"])


def _sizes(
    result: Result,
    rows: pd.DataFrame,
    times: np.ndarray,
    subject: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Of simulated shapes, with the scatter that the fit left in those sizes."""
    closed = np.isfinite(result.local["volume_residuals"]).all(0)
    objects = shape_trajectory(result).observe(rows, times).values()
    sizes = [
        list(map(anatomy.volume if x else anatomy.radius, shapes))
        for shapes, x in zip(objects, closed, strict=True)
    ]
    residuals = np.where(closed, result.local["volume_residuals"], result.local["radius_residuals"])
    own, within = np.sqrt(anatomy.variance_parts(residuals - residuals.mean(0), subject))
    shifts = random.normal(residuals.mean(0), own, (subject.max() + 1, len(own)))[subject]
    return random.normal(np.transpose(sizes) + shifts, within)
