"""A fit in words: its headline, its verdict, and its covariates' effects."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats

from torchlong.inference.intervals import parameter_table, residual_freedom
from torchlong.messages import some
from torchlong.models.clock.trajectory import SCORE_PACE, SHAPE_PACE
from torchlong.models.covariates import from_design, stored
from torchlong.models.results import INTERRUPTED, Result
from torchlong.models.shape.population import shape_trajectory
from torchlong.viz import labels


def headline(result: Result) -> str:
    settings, details = result.settings, []
    if result.channels:
        details.append(f"on one clock with {some(result.of_scores.columns.features, 4)}")
    if (shapes := result.of_shapes).has_shapes:
        parts = shape_trajectory(shapes).parts
        details.append("own anatomies" if shapes.anatomies else "anatomy from the sources alone")
        for part in () if shapes.anatomies else parts:
            kind, width = part.distance.kind, part.distance.width
            name = f"{part.name} by the " * (len(parts) > 1)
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


def covariate_table(result: Result, level: float) -> pd.DataFrame:
    table, rows = parameter_table(result, level), []
    values = from_design(covariates := stored(result.settings), result.subject_design().to_numpy())
    effects = result.trajectory.names
    if result.channels:
        effects = ["time_shift", "log_acceleration", SCORE_PACE, SHAPE_PACE]
    for covariate in covariates:
        name, levels, _ = covariate
        for term, effect in itertools.product(covariate.terms, effects):
            row = table.loc[f"{effect}[{term}]"]
            who, than = f"With {name} higher by 1, subjects", ""
            if levels or set(values[name]) == {0, 1}:
                who = f"Subjects with {term if levels else f'{name}=1'}"
                than = f" than those with {name}={levels[0] if levels else 0}"
            p_value = 2 * stats.t.sf(
                abs(row["estimate"] / row["standard_error"]), residual_freedom(result)
            )
            words = _in_words(
                effect, row[["estimate", "lower", "upper"]].to_numpy(), labels.times(result), than
            )
            rows.append((term, effect, *row, p_value, f"{who} {words}."))
    return pd.DataFrame(rows, columns=["covariate", "effect", *table, "p_value", "finding"])


def covariate_findings(result: Result) -> list[str]:
    """On timing and amplitude, with those first whose 95% interval excludes no effect."""
    table = covariate_table(result, 0.95)
    table = table[table["effect"].str.contains("^time_shift|log_")]
    clear = table["p_value"] < 0.05
    unclear = (f"No clear effect: {x[0].lower()}{x[1:]}" for x in table["finding"][~clear])
    return [*table["finding"][clear], *unclear]


def _in_words(effect: str, values: np.ndarray, unit: str, than: str) -> str:
    """Of an estimate and its bounds, told in the direction of the estimate."""
    rising, phase = values[0] >= 0, f" in phase {effect[-1]}" * effect[-1].isdigit()
    if effect in (SCORE_PACE, SHAPE_PACE):
        channel, _, effect = effect.partition("_")
        phase = f" in their {channel}s"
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
