"""A fit's estimates with their confidence intervals, and its information criteria."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from torchlong.models.clock.population import ClockPopulation
from torchlong.models.results import Parameters, Result
from torchlong.models.validation import check_level


def criteria(result: Result) -> dict[str, float]:
    assert result.fit_statistics is not None
    names = ("log_likelihood", "monte_carlo_error", "degrees_of_freedom")
    value, _, count = (found := {name: result.fit_statistics[name] for name in names}).values()
    penalty = math.log(len(result.individuals))
    return found | {"aic": 2 * count - 2 * value, "bic": penalty * count - 2 * value}


def parameter_table(result: Result, level: float) -> pd.DataFrame:
    """A list becomes rows such as ``position[MMSE]``, and a covariance its deviations."""
    estimates = _rows(result, result.parameters).dropna()
    known = (result.fit_statistics or {}).get("standard_errors", {})
    errors = _rows(result, known).reindex(estimates.index)
    of_effects = estimates.index.str.fullmatch(r"(?!noise_).*_std")
    variances = of_effects & ("covariance" in result.parameters)
    estimates[variances] **= 0.5
    errors[variances] /= 2 * estimates[variances]
    # A deviation's interval is symmetric in its logarithm.
    positive = estimates.index.str.contains(r"^(?:\w+_std|noise_\w+)(?:$|\[)|_shift_std$")
    reach = multiplier(result, level) * errors
    with np.errstate(over="ignore"):
        factor = np.exp((reach / estimates).where(positive))
    lower = (estimates / factor).where(positive, estimates - reach)
    upper = (estimates * factor).where(positive, estimates + reach)
    # Near zero the likelihood is flat in the logarithm, but falls fast above. So beyond a factor of
    # e, the upper bound of a random effect's standard deviation grows along the tangent.
    upper = upper.mask(of_effects & (reach > estimates), np.e * reach)
    for name in estimates.filter(regex=r"^\w+_correlation$").index:
        lower[name], upper[name] = _fisher_interval(estimates[name], reach[name])
    if result.channels and result.covariance is not None:
        # Beside 1, a large error is mostly of how near 1 it is, and says little of the sign.
        widening = (multiplier(result, level) / special.ndtri((1 + level) / 2)) ** 2
        for name, draws in (
            ClockPopulation(result).correlation_draws(widening * result.covariance).items()
        ):
            lower[name], upper[name] = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    laws = result.settings.get("laws", {})
    ranges = {
        k: x for k, x in result.settings.get("range", {}).items() if "levels" not in laws.get(k, ())
    }
    # A share, or a score's position, is symmetric in its logit, and so stays within its range.
    bounded = dict.fromkeys(estimates.filter(regex=r"^share\[").index, (0.0, 1.0))
    for row in estimates.filter(regex=r"^position").index:
        own = re.sub(r"^position(\[class=\d+\])?", "", row)[1:-1] or result.columns.features[0]
        bounded |= {row: ranges[own]} if own in ranges else {}
    for row, (start, end) in bounded.items():
        share = (estimates[row] - start) / (end - start)
        half = reach[row] / (end - start) / (share * (1 - share))
        logits = special.logit(share) + np.array([-half, half])
        lower[row], upper[row] = start + (end - start) * special.expit(logits)
    columns = {"estimate": estimates, "standard_error": errors, "lower": lower, "upper": upper}
    return pd.DataFrame(columns).rename_axis("parameter")


def correlation_table(result: Result, level: float) -> pd.DataFrame:
    """Of a piecewise model's effects."""
    covariance, effects = np.array(result.parameters["covariance"]), result.effects
    errors = np.array((result.fit_statistics or {}).get("correlation_errors", covariance * np.nan))
    first, second = np.triu_indices(len(effects), 1)
    variances = covariance[first, first] * covariance[second, second]
    values = covariance[first, second] / np.sqrt(variances)
    lower, upper = _fisher_interval(values, multiplier(result, level) * errors[first, second])
    pairs = [(effects[a], effects[b]) for a, b in zip(first, second, strict=True)]
    table = pd.DataFrame(pairs, columns=["first", "second"])
    phases = [table[side].str.extract(r"^log_\w+_(\d+)$")[0] for side in table]
    return table.assign(
        between_phases=phases[0].notna() & phases[1].notna() & (phases[0] != phases[1]),
        correlation=values,
        standard_error=errors[first, second],
        lower=lower,
        upper=upper,
    )


def _fisher_interval(correlations: Any, reach: Any) -> tuple[Any, Any]:
    """Symmetric in Fisher's transform."""
    centre, half = np.arctanh(correlations), reach / (1 - correlations**2)
    return np.tanh(centre - half), np.tanh(centre + half)


def _rows(result: Result, parameters: Parameters) -> pd.Series:
    rows: dict[str, float | None] = {}
    for name, value in parameters.items():
        features = _owners(result, name)
        if name == "covariance":
            effects = result.effects
            rows |= {f"{effect}_std": value[k][k] for k, effect in enumerate(effects)}
        elif name == "knot_values":
            for k, row in enumerate(value):
                rows |= {f"{name}[{k}, {label}]": x for label, x in zip(features, row, strict=True)}
        elif name == "rupture_times":
            rows |= {f"rupture_time_{k + 1}": x for k, x in enumerate(value)}
        elif isinstance(value, list):
            rows |= {f"{name}[{label}]": x for label, x in zip(features, value, strict=True)}
        else:
            rows[name] = value
    return pd.Series(rows, dtype=float)


def _owners(result: Result, parameter: str) -> Sequence[str]:
    """What the entries of a list belong to."""
    if parameter == "association":
        return result.settings["event"]["markers"]
    if result.channels and "volume" not in parameter:
        return (result if parameter == "noise_std" else result.of_scores).columns.features
    return result.settings.get("objects", result.columns.features)


def residual_freedom(result: Result) -> int:
    return max(1, len(result.individuals) - 1 - result.subject_design().shape[1])


def multiplier(result: Result, level: float) -> float:
    check_level(level)
    return float(special.stdtrit(residual_freedom(result), (1 + level) / 2))
