"""Whether subjects plainly move both ways, which a pace along one trajectory cannot describe."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import Covariate, design, level_of
from torchlong.messages import doubt, some

_PLAIN = 0.01  # the chance that noise alone gives a subject a plain slope of one sign
_LEAST_SHARE = 0.05
_CHANCE = 1e-3  # of a false warning, for a whole cohort


def warn_of_both_ways(model: str, cohort: Cohort, covariates: Sequence[Covariate]) -> None:
    """By each subject's least-squares line, and by the mean slopes of the covariates' groups."""
    groups = (design(covariates, cohort) + [x for y in covariates for x in y.means]).round(9)
    groups = groups.loc[:, groups.nunique() == 2]
    numbers, found = cohort.numbers, []
    for name, values in numbers.items():
        lines, chance = _lines(cohort, values), _CHANCE / len(numbers)
        told = [*_of_groups(lines, groups, chance), *_of_subjects(lines, chance)]
        found += [f"{name!r} {words}" for words in told[:1]]
    if found:
        doubt(
            f"Subjects move both ways: {some(found, 4)}. In the {model} model all move the same "
            "way, so its velocity and paces mislead. Use --model linear --slopes free (in Python, "
            "slopes='free'), or latent classes."
        )


def _lines(cohort: Cohort, values: np.ndarray) -> pd.DataFrame:
    """Of each subject who has one: ``slope``, ``lever``, residual ``squares`` and ``freedom``."""
    seen = np.isfinite(values)
    who = np.array(cohort.subjects, object)[seen]
    points = pd.DataFrame({"time": cohort.times[seen], "value": values[seen]})
    time, value = (points - points.groupby(who).transform("mean")).to_numpy().T
    terms = {"lever": time**2, "product": time * value, "total": value**2, "count": 1}
    sums = pd.DataFrame(terms).groupby(who).sum()
    sums = sums[sums["lever"] > 1e-12 * sums["lever"].max()]
    slope = sums["product"] / sums["lever"]
    squares = (sums["total"] - slope * sums["product"]).clip(lower=0)
    return sums.assign(slope=slope, squares=squares, freedom=sums["count"] - 2)


def _of_subjects(lines: pd.DataFrame, chance: float) -> Iterator[str]:
    if not (freedom := lines["freedom"].sum()):
        return
    # An outlier steepens its subject's line, but also raises the scatter about it.
    own = (lines["squares"] / lines["freedom"]).where(lines["freedom"] > 0, 0.0)
    noise = np.maximum(own, lines["squares"].sum() / freedom) + 1e-12 * lines["total"].mean()
    ratios = lines["slope"] * np.sqrt(lines["lever"] / noise) / -special.stdtrit(freedom, _PLAIN)
    rising, falling = int((ratios > 1).sum()), int((ratios < -1).sum())
    fewer = min(rising, falling)
    if fewer >= _LEAST_SHARE * len(lines) and special.bdtrc(fewer - 1, len(lines), _PLAIN) < chance:
        yield f"plainly rises in {rising} and falls in {falling} of {len(lines)}"


def _of_groups(lines: pd.DataFrame, groups: pd.DataFrame, chance: float) -> Iterator[str]:
    for name, levels in groups.items():
        ways = {}
        for level, own in lines.groupby(levels[lines.index]):
            if len(own) > 2:
                weights = own["lever"] / own["lever"].sum()
                mean = weights @ own["slope"]
                error = np.sqrt(
                    ((weights * (own["slope"] - mean)) ** 2).sum() / (1 - weights @ weights)
                )
                if abs(mean) > -error * special.stdtrit(len(own) - 1, chance):
                    ways[mean > 0] = _group(str(name), level)
        if len(ways) == 2:
            yield f"rises with {ways[True]} and falls with {ways[False]}"


def _group(term: str, level: Any) -> str:
    if "=" in term:
        return term if level else term.replace("=", "≠", 1)
    return f"{term}={level_of(level + 0.0)}"
