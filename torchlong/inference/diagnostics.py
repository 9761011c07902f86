"""How well a fit describes its own subjects."""

from itertools import product

import numpy as np
import pandas as pd
import torch

from torchlong.errors import InputError
from torchlong.inference.kinds import Kind
from torchlong.inference.panels import visit_order
from torchlong.inference.personalization import Personalized
from torchlong.inference.plans import Plan
from torchlong.inference.results import Result
from torchlong.model.model import OUTCOME
from torchlong.model.parameters import tensor
from torchlong.model.quantities import CLASS
from torchlong.model.simulation import draw_cohort

PERCENTILES = (10, 50, 90)

_RESIDUAL_DRAWS, _CELLS = 1000, 2**20  # in all, and the cells of those that are taken at once
_LEAST_LEFT = 0.05  # of a residual's variance, where the curve all but passes through the visit
_MOST_GROUPS = 12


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


def standardized_residuals(people: Personalized, seed: int) -> pd.DataFrame:
    """Quantile residuals (Dunn and Smyth 1996), averaged over each subject's posterior.

    At one draw they are standard normal, so their mean has a variance of 1 less their posterior
    variance, by which it is scaled. Under a linear mixed model that is the studentised residual.
    """
    result, (rows, labels, _) = people.history.result, people.sample(_RESIDUAL_DRAWS, seed)
    subjects, noise = people.subjects, result.model.noise
    observed = subjects.data.observed[0]
    uniform = tensor(np.random.default_rng(seed).random(observed.values.shape))
    sums = torch.zeros(2, *uniform.shape, dtype=uniform.dtype)
    for part in torch.arange(len(rows)).split(max(1, _CELLS // uniform.numel())):
        curves = subjects.given(None if labels is None else labels[part]).predict(rows[part])
        below, up_to = noise.chances_below(result.values[OUTCOME], observed, curves)
        scores = torch.special.ndtri(below.lerp(up_to, uniform).clamp(1e-15, 1 - 1e-15))
        sums += torch.stack([scores.sum(0), scores.square().sum(0)]) / len(rows)
    scaled = sums[0] / (1 - sums[1] + sums[0] ** 2).clamp(min=_LEAST_LEFT).sqrt()
    subject = pd.Index(subjects.names).get_indexer(result.visits["subject"])
    back = np.argsort(visit_order(subject, result.times, result.kind.observed()[0]))
    visit, feature = observed.seen.numpy()[back].nonzero()
    columns = {
        result.columns.subject: result.visits["subject"].to_numpy(object)[visit],
        result.columns.time: result.times[visit],
        "feature": np.array(result.columns.features, object)[feature],
        "fitted": np.asarray(result.fitted().values)[visit, feature],
        "residual": scaled.numpy()[back][visit, feature],
    }
    return pd.DataFrame(columns)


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


def predictive_check(
    result: Result, bins: int, simulations: int | None, seed: int, groups: pd.Series | None = None
) -> pd.DataFrame:
    """Percentiles of the data by time, and their 95% ranges in cohorts drawn from the model."""
    if not len(result.visits):
        raise InputError("This model came without subjects, so it has no data to check against.")
    subjects = result.individuals["subject"]
    known = pd.Series("", subjects) if groups is None else groups.reindex(subjects).dropna()
    if not 0 < known.nunique() <= _MOST_GROUPS:
        raise InputError(
            f"The fitted subjects fall into {known.nunique()} groups. A check takes 1 to "
            f"{_MOST_GROUPS}, so cut a continuous column into bands first."
        )
    tables = [_check(kind, bins, simulations, seed, known) for kind in result.kind.checked]
    return pd.concat(tables, ignore_index=True).drop(columns=["group"] * (groups is None))


def _check(
    kind: Kind, bins: int, simulations: int | None, seed: int, groups: pd.Series
) -> pd.DataFrame:
    random, result = np.random.default_rng(seed), kind.result
    plan, times, (names, observed) = Plan.fitted(result, random), result.times, kind.measures()
    counted = np.isfinite(observed)[plan.like] & (plan.times <= times.max())[:, None]
    order = np.lexsort((plan.times, plan.subject))
    panel, back = plan.take(order).panel(result), np.argsort(order)

    def simulate() -> np.ndarray:
        truth, subjects = kind.new_subjects(panel, random)
        drawn = draw_cohort(result.model, result.values, panel, random, subjects)
        values = kind.simulated_measures(plan, truth, drawn.observed[0][back], random)
        return np.where(counted & (plan.times <= drawn.ends[plan.subject])[:, None], values, np.nan)

    cohorts = np.stack([simulate() for _ in range(simulations or kind.simulations)])
    codes, labels = pd.factorize(groups.reindex(result.subject_design().index), sort=True)
    records = []
    for (place, name), (code, label) in product(enumerate(names), enumerate(labels)):
        members = codes[plan.subject] == code
        own = times[members[: len(times)]]
        edges = np.quantile(own, np.linspace(0, 1, min(bins, max(1, len(own) // 8)) + 1))
        binned = np.where(members, np.digitize(plan.times, np.unique(edges)[1:-1]), -1)
        for which in np.unique(binned[members]):
            chosen = (binned[: len(times)] == which) & np.isfinite(observed[:, place])
            drawn = cohorts[:, binned == which, place]
            drawn = drawn[np.isfinite(drawn).any(1)]  # in some cohorts, all dropped out before
            if not (chosen.any() and len(drawn)):
                continue
            found = np.percentile(observed[chosen, place], PERCENTILES)
            ranges = np.quantile(
                np.nanpercentile(drawn, PERCENTILES, axis=1), [0.025, 0.5, 0.975], axis=1
            ).T
            first = name, label, np.median(times[chosen]), chosen.sum()
            levels = zip(PERCENTILES, found, ranges, strict=True)
            records += [(*first, *x, *y) for *x, y in levels]
    columns = ["feature", "group", "time", "visits", "percentile", "observed"]
    return pd.DataFrame(records, columns=[*columns, "lower", "expected", "upper"])
