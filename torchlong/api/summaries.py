"""A fit in words and in tables."""

import itertools
import math

import numpy as np
import pandas as pd
from scipy import special, stats

from torchlong.models.covariates import from_design, stored
from torchlong.models.piecewise.trajectory import PiecewiseTrajectory
from torchlong.models.results import INTERRUPTED, Parameters, Result
from torchlong.models.shape.trajectory import ShapeTrajectory
from torchlong.models.validation import check_level
from torchlong.viz import labels


def headline(result: Result) -> str:
    settings, details = result.settings, []
    if isinstance(result.trajectory, ShapeTrajectory):
        details.append("own anatomies" if result.anatomies else "anatomy from the sources alone")
        for part in () if result.anatomies else result.trajectory.parts:
            kind, width = part.distance.kind, part.distance.width
            name = f"{part.name} by the " * (len(result.trajectory.parts) > 1)
            details.append(f"{name}{kind} distance{f' of width {width:.3g}' if width else ''}")
        details.append(f"deformation width {settings['deformation_width']:.3g}")
    if "sources" in settings:
        details.append(f"{settings['sources']} source{'s' * (settings['sources'] != 1)}")
    if isinstance(settings.get("margin"), float):
        details.append(f"margin {settings['margin']:.3g}")
    counts = f" of {len(result.individuals)} subjects and {len(result.visits)} visits"
    return ", ".join([f"The {result.model} model{counts * bool(len(result.visits))}", *details])


def verdict(result: Result) -> str:
    count, objections = (result.convergence[key] for key in ("iterations", "objections"))
    if "imported_from" in result.settings:
        return f"Imported from {result.settings['imported_from']}."
    if objections == [INTERRUPTED]:
        return f"Not converged: interrupted after {count} iterations."
    if not objections:
        return f"Converged after {count} iterations."
    reasons = "; ".join(objections)
    return f"Not converged after {count} iterations: {reasons}. Allow more iterations."


def criteria(result: Result) -> dict[str, float]:
    assert result.precision is not None
    names = ("log_likelihood", "monte_carlo_error", "degrees_of_freedom")
    value, _, count = (found := {name: result.precision[name] for name in names}).values()
    penalty = math.log(len(result.individuals))
    return found | {"aic": 2 * count - 2 * value, "bic": penalty * count - 2 * value}


def parameter_table(result: Result, level: float) -> pd.DataFrame:
    """A list becomes rows such as ``position[MMSE]``, and a covariance its deviations."""
    estimates = _rows(result, result.parameters).dropna()
    errors = _rows(result, (result.precision or {}).get("standard_errors", {})).reindex(
        estimates.index
    )
    variances = (
        estimates.index.str.endswith("_std")
        & ("covariance" in result.parameters)
        & (estimates.index != "noise_std")
    )
    estimates[variances] **= 0.5
    errors[variances] /= 2 * estimates[variances]
    # A deviation's interval is symmetric in its logarithm.
    positive, reach = (
        estimates.index.str.contains(r"^\w+_std(?:$|\[)"),
        _multiplier(result, level) * errors,
    )
    with np.errstate(over="ignore"):
        factor = np.exp((reach / estimates).where(positive))
    lower = (estimates / factor).where(positive, estimates - reach)
    upper = (estimates * factor).where(positive, estimates + reach)
    for name, (start, end) in result.settings.get("range", {}).items():
        # A score's position is symmetric in its logit, and so stays within its range.
        row = f"position[{name}]" if f"position[{name}]" in estimates else "position"
        if row != "position" or name == result.columns.features[0]:
            share = (estimates[row] - start) / (end - start)
            half = reach[row] / (end - start) / (share * (1 - share))
            lower[row], upper[row] = start + (end - start) * special.expit(
                special.logit(share) + np.array([-half, half])
            )
    columns = {"estimate": estimates, "standard_error": errors, "lower": lower, "upper": upper}
    return pd.DataFrame(columns).rename_axis("parameter")


def covariate_table(result: Result, level: float) -> pd.DataFrame:
    table, rows = parameter_table(result, level), []
    values = from_design(covariates := stored(result.settings), result.subject_design().to_numpy())
    for covariate in covariates:
        name, levels, _ = covariate
        for term, effect in itertools.product(covariate.terms, result.trajectory.names):
            row = table.loc[f"{effect}[{term}]"]
            who, than = f"With {name} higher by 1, subjects", ""
            if levels or set(values[name]) == {0, 1}:
                who = f"Subjects with {term if levels else f'{name}=1'}"
                than = f" than those with {name}={levels[0] if levels else 0}"
            p_value = 2 * stats.t.sf(abs(row["estimate"] / row["standard_error"]), _freedom(result))
            words = _in_words(
                effect, row[["estimate", "lower", "upper"]].to_numpy(), labels.times(result), than
            )
            rows.append((term, effect, *row, p_value, f"{who} {words}."))
    return pd.DataFrame(rows, columns=["covariate", "effect", *table, "p_value", "finding"])


def covariate_findings(result: Result) -> list[str]:
    """On timing and amplitude, with those first whose 95% interval excludes no effect."""
    table = covariate_table(result, 0.95)
    table = table[table["effect"].str.startswith(("time_shift", "log_"))]
    clear = table["p_value"] < 0.05
    unclear = (f"No clear effect: {x[0].lower()}{x[1:]}" for x in table["finding"][~clear])
    return [*table["finding"][clear], *unclear]


def correlation_table(result: Result, level: float) -> pd.DataFrame:
    """Of a piecewise model's effects. Intervals are symmetric in Fisher's transform."""
    covariance, effects = np.array(result.parameters["covariance"]), result.trajectory.names
    errors = np.array((result.precision or {}).get("correlation_errors", covariance * np.nan))
    first, second = np.triu_indices(len(effects), 1)
    values = covariance[first, second] / np.sqrt(
        covariance[first, first] * covariance[second, second]
    )
    reach = _multiplier(result, level) * errors[first, second] / (1 - values**2)
    pairs = [(effects[a], effects[b]) for a, b in zip(first, second, strict=True)]
    table = pd.DataFrame(pairs, columns=["first", "second"])
    phases = [table[side].str.extract(r"^log_\w+_(\d+)$")[0] for side in table]
    return table.assign(
        between_phases=phases[0].notna() & phases[1].notna() & (phases[0] != phases[1]),
        correlation=values,
        standard_error=errors[first, second],
        lower=np.tanh(np.arctanh(values) - reach),
        upper=np.tanh(np.arctanh(values) + reach),
    )


def _rows(result: Result, parameters: Parameters) -> pd.Series:
    features = result.settings.get("objects", result.columns.features)
    rows: dict[str, float | None] = {}
    for name, value in parameters.items():
        if name == "covariance" and isinstance(result.trajectory, PiecewiseTrajectory):
            rows |= {
                f"{effect}_std": value[k][k] for k, effect in enumerate(result.trajectory.names)
            }
        elif name == "knot_values":
            rows |= {
                f"{name}[{k}, {label}]": x
                for k, row in enumerate(value)
                for label, x in zip(features, row, strict=True)
            }
        elif name == "rupture_times":
            rows |= {f"rupture_time_{k + 1}": x for k, x in enumerate(value)}
        elif isinstance(value, list):
            rows |= {f"{name}[{label}]": x for label, x in zip(features, value, strict=True)}
        else:
            rows[name] = value
    return pd.Series(rows, dtype=float)


def _freedom(result: Result) -> int:
    return max(1, len(result.individuals) - 1 - result.subject_design().shape[1])


def _multiplier(result: Result, level: float) -> float:
    check_level(level)
    return float(stats.t.ppf((1 + level) / 2, _freedom(result)))


def _in_words(effect: str, values: np.ndarray, unit: str, than: str) -> str:
    """Of an estimate and its bounds, told in the direction of the estimate."""
    rising, phase = values[0] >= 0, f" in phase {effect[-1]}" * effect[-1].isdigit()
    if effect.startswith("log_"):
        values = 100 * np.expm1(values)
    size, *bounds = values if rising else -values
    digits = max(
        0, 1 - int(np.floor(np.log10(np.nan_to_num(np.ptp(bounds) / 2) or abs(size) or 1)))
    )
    sign = "%" * effect.startswith("log_")
    low, high = (f"{x:.{digits}f}{sign}" for x in sorted(bounds))
    amount, interval = f"{size:.{digits}f}{sign}", f"{than} ({low} to {high})"
    if effect == "time_shift":
        return f"start {amount} {unit} {'later' if rising else 'earlier'}{interval}"
    if effect.startswith("log_acceleration"):
        return f"progress {amount} {'faster' if rising else 'slower'}{phase}{interval}"
    if effect.startswith("log_amplitude"):
        return f"change {amount} {'more' if rising else 'less'}{phase}{interval}"
    return f"are {amount} {'higher' if rising else 'lower'} on {effect}{interval}"
