"""A fit's estimates with their confidence intervals, and its information criteria."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from torchlong.data.clusters import cluster_freedom
from torchlong.inference.results import Result
from torchlong.model.parameters import tensor
from torchlong.model.quantities import Quantity
from torchlong.validation import check_level


def criteria(result: Result) -> dict[str, float]:
    assert result.statistics is not None
    names = ("log_likelihood", "monte_carlo_error", "degrees_of_freedom")
    value, _, count = (found := {name: result.statistics[name] for name in names}).values()
    penalty = math.log(len(result.individuals))
    return found | {"aic": 2 * count - 2 * value, "bic": penalty * count - 2 * value}


def parameter_rows(result: Result) -> pd.DataFrame:
    """Each number among the fit's parameters, with its standard error and its description.

    A list becomes rows such as ``position[MMSE]``, and a covariance its standard deviations.
    """
    described, records = {x.name: x for x in result.kind.described()}, []
    errors = (result.statistics or {}).get("standard_errors", {})
    for name, value in result.parameters.items():
        x = described.get(name) or Quantity(name, tensor(value))
        estimates = np.array(value, float).ravel()
        own, units = (
            np.broadcast_to(np.ravel(y), estimates.shape)
            for y in (np.array(errors.get(name), float), x.unit)
        )
        if x.is_variance:
            with np.errstate(invalid="ignore", divide="ignore"):
                estimates = np.sqrt(estimates)
                own = own / (2 * estimates)
        bounds = np.broadcast_to(x.bounds, (len(estimates), 2))
        entries = zip(x.row_names, estimates, own, units, *bounds.T, strict=True)
        records += [(*entry, x.is_spread) for entry in entries if entry[0]]
    columns = ["parameter", "estimate", "standard_error", "unit", "least", "most", "is_spread"]
    return pd.DataFrame(records, columns=columns).dropna(subset="estimate").set_index("parameter")


def parameter_table(result: Result, level: float) -> pd.DataFrame:
    """An interval is symmetric in the logarithm or the logit, if its quantity has such bounds."""
    rows = parameter_rows(result)
    estimates, least, most = rows["estimate"], rows["least"], rows["most"]
    reach = multiplier(result, level) * rows["standard_error"]
    above, between = np.isfinite(least), np.isfinite(least) & np.isfinite(most)
    table = rows[["estimate", "standard_error"]].copy()
    for name, sign in {"lower": -1, "upper": 1}.items():
        with np.errstate(all="ignore"):
            share = (estimates - least) / (most - least)
            logit = special.logit(share) + sign * reach / (most - least) / (share * (1 - share))
            bound = least + (estimates - least) * np.exp(sign * reach / (estimates - least))
            bound = bound.mask(between, least + (most - least) * special.expit(logit))
        table[name] = bound.where(above, estimates + sign * reach)
    # Near zero the likelihood is flat in the logarithm, but falls fast above. So beyond a factor of
    # e, the upper bound of a random effect's standard deviation grows along the tangent.
    table["upper"] = table["upper"].mask(rows["is_spread"] & (reach > estimates), np.e * reach)
    for name, bounds in result.kind.intervals(level).items():
        table.loc[name, ["lower", "upper"]] = bounds
    return table


def correlation_table(result: Result, level: float) -> pd.DataFrame:
    """Of a piecewise model's effects."""
    covariance, effects = np.array(result.parameters["covariance"]), result.effects
    errors = np.array((result.statistics or {}).get("correlation_errors", covariance * np.nan))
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


def residual_freedom(result: Result) -> int:
    design = result.subject_design()
    return max(1, cluster_freedom(result.clusters()[design.index].to_numpy(), design.to_numpy()))


def multiplier(result: Result, level: float) -> float:
    check_level(level)
    return float(special.stdtrit(residual_freedom(result), (1 + level) / 2))
