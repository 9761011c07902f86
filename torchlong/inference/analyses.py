"""The papers' analyses of individual effects."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from torchlong.data.covariates import level_of, stored
from torchlong.errors import InputError
from torchlong.inference.results import Result
from torchlong.messages import some, warn
from torchlong.model.model import EFFECTS


@dataclass(frozen=True, repr=False)
class EventAlignment:
    """How well one disease age stands for an event (Schiratti 2017, §5.2).

    Attributes
    ----------
    disease_age
        The age on the average trajectory that gives the least absolute error.
    table
        Each subject's ``observed`` and ``predicted`` time of the event, and the ``error``.
    median_error
        The median absolute error.
    naive_error
        That of guessing the median time for all.
    """

    disease_age: float
    table: pd.DataFrame
    median_error: float
    naive_error: float

    def __repr__(self) -> str:
        return (
            f"In {len(self.table)} subjects, the event falls at disease age {self.disease_age:.4g} "
            f"with a median error of {self.median_error:.3g}. Guessing one time for all errs by "
            f"{self.naive_error:.3g}."
        )


def align_event(result: Result, individuals: pd.DataFrame, events: pd.Series) -> EventAlignment:
    rows, events = _matched(individuals, events)
    observed = pd.to_numeric(events, errors="coerce").to_numpy(float)
    if not np.isfinite(observed).all():
        raise InputError(
            f"An event is a value of {result.columns.time!r}, not "
            f"{events[~np.isfinite(observed)].iloc[0]!r}. Leave it empty where there was none."
        )
    own = result.trajectory.ages_on_average(rows, observed)
    # Each error is monotonic, so the best lies among their zeros.
    best = scipy.optimize.minimize_scalar(
        lambda age: np.abs(result.trajectory.times_at(rows, age) - observed).sum(),
        bounds=(own.min(), own.max()),
        options={"xatol": 1e-9 * np.ptp(own) + 1e-300},
    ).x
    predicted = result.trajectory.times_at(rows, best)
    table = {"subject": list(events.index), "observed": observed, "predicted": predicted}
    errors, naive = predicted - observed, observed - np.median(observed)
    medians = (float(np.median(np.abs(x))) for x in (errors, naive))
    return EventAlignment(float(best), pd.DataFrame(table | {"error": errors}), *medians)


def compare_groups(result: Result, individuals: pd.DataFrame, groups: pd.Series) -> pd.DataFrame:
    """Mann-Whitney tests of each effect between each two groups (Bône 2018, figures 7 to 9)."""
    rows, groups = _matched(individuals, groups)
    labels = np.array([level_of(value) for value in groups])
    levels = list(dict.fromkeys(labels[np.argsort(groups.to_numpy(), kind="stable")]))
    if not 2 <= len(levels) <= 12:
        raise InputError(f"A comparison needs 2 to 12 groups, not {len(levels)}: {some(levels)}.")
    if groups.name in [covariate.name for covariate in stored(result.settings)]:
        warn(
            f"{groups.name!r} is a covariate of this fit, which draws the groups apart, so "
            "these p-values are too small. Use covariate_effects, or a fit without it."
        )
    records = []
    effects = [name for name in rows if name not in result.kind.derived]
    for effect, pair in itertools.product(effects, itertools.combinations(levels, 2)):
        a, b = (rows[effect][labels == level].dropna().to_numpy() for level in pair)
        if not (len(a) and len(b)):
            continue
        test = scipy.stats.mannwhitneyu(b, a)
        medians = np.median(a), np.median(b)
        chance = test.statistic / len(a) / len(b)
        records.append((effect, *pair, len(a), len(b), *medians, chance, test.pvalue))
    names = ["effect", "first", "second", "n_first", "n_second", "median_first", "median_second"]
    table = pd.DataFrame(records, columns=[*names, "chance_second_higher", "p_value"])
    return table.assign(p_holm=holm(table["p_value"]))


def holm(p_values: pd.Series) -> pd.Series:
    """Corrected for their number."""
    ranked = p_values.sort_values()
    return (ranked * np.arange(len(ranked), 0, -1)).cummax().clip(upper=1)


def scaled_effects(result: Result, individuals: pd.DataFrame) -> pd.DataFrame:
    """Each effect in its own standard deviations, indexed by subject."""
    stds = result.model.effects.stds(result.values[EFFECTS]).numpy()
    return individuals.set_index("subject")[result.effects] / stds


def _matched(individuals: pd.DataFrame, values: pd.Series) -> tuple[pd.DataFrame, pd.Series]:
    """The subjects that have a value, in the values' order."""
    rows, values = individuals.set_index("subject"), values.dropna()
    known = values.index.isin(rows.index)
    if known.sum() < 2:
        raise InputError(
            f"Fewer than two of the model's subjects have a value. It knows {some(rows.index, 4)}; "
            f"the values are for {some(values.index, 4) or 'nobody'}."
        )
    if not known.all():
        warn(f"Left out subjects that the model does not know: {some(values.index[~known])}.")
    return rows.loc[values.index[known]], values[known]
