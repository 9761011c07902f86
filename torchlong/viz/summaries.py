"""A fit in words: its headline, its verdict, and its covariates' effects."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from torchlong.inference.intervals import parameter_table, residual_freedom
from torchlong.messages import some
from torchlong.models.clock.trajectory import SCORE_PACE, SHAPE_PACE
from torchlong.models.covariates import Covariate, from_design, stored
from torchlong.models.results import INTERRUPTED, Result
from torchlong.models.shape.population import shape_trajectory
from torchlong.models.shifts.design import VISIT_COVARIATES, effect_of
from torchlong.viz import labels

_BOUNDED = ["estimate", "lower", "upper"]
_MOST_DOUBTS = 6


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
    details += ["free slopes"] * (not result.has_stages)
    details += [f"{settings.get('classes')} latent classes"] * (settings.get("classes", 1) > 1)
    details += [f"a hazard of {x['columns'][1]}" for x in [settings.get("event")] if x]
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
    doubts = "".join(f"\n- {text}" for text in result.doubts[:_MOST_DOUBTS])
    if (more := len(result.doubts) - _MOST_DOUBTS) > 0:
        doubts += f"\n- And {more} more, among the warnings."
    if not objections:
        ending = f", but the result is in doubt:{doubts}" if doubts else "."
        return f"Converged after {count} iterations{ending}"
    advice = (
        f"Before allowing more iterations, look into this:{doubts}"
        if doubts
        else "Allow more iterations."
    )
    return f"Not converged after {count} iterations: {'; '.join(objections)}. {advice}"


def roles(result: Result) -> str:
    """Which column played which part."""
    subject, time, features = result.columns
    parts = [f"{subject!r} is the subject", f"{time!r} the time"]
    parts.append(f"{some(map(repr, features))} the feature{'s' * (len(features) > 1)}")
    for key in ("covariates", VISIT_COVARIATES):
        if names := [repr(x.name) for x in stored(result.settings, key)]:
            parts.append(f"{some(names)} among the {key.replace('_', ' ')}")
    if value := result.settings.get("event_value"):
        parts.append(f"the event is {result.settings['event']['columns'][1]!r} = {value}")
    return f"Columns: {'; '.join(parts)}."


def covariate_table(result: Result, level: float) -> pd.DataFrame:
    table, rows, unit = parameter_table(result, level), [], labels.times(result)

    def add(term: str, effect: str, row: pd.Series, words: str) -> None:
        ratio = abs(row["estimate"] / row["standard_error"])
        rows.append(
            (term, effect, *row, 2 * special.stdtr(residual_freedom(result), -ratio), f"{words}.")
        )

    effects = result.effects
    if result.channels:
        effects = ["time_shift", "log_acceleration", SCORE_PACE, SHAPE_PACE]
    effects = [*effects, *["log_hazard_ratio"] * ("event" in result.settings)]
    for term, who, than in _groups(
        stored(result.settings), result.subject_design().to_numpy(), "subjects"
    ):
        for effect in effects:
            row = table.loc[f"{effect}[{term}]"]
            owner = labels.scale(result, re.sub("_?(intercept|slope)_shift$", "", effect))
            add(
                term,
                effect,
                row,
                f"{who} {_in_words(effect, row[_BOUNDED].to_numpy(), unit, than, owner)}",
            )
    if (design := result.of_scores.visit_design) is not None:
        for term, who, than in _groups(stored(result.settings, VISIT_COVARIATES), design, "visits"):
            for feature in result.of_scores.columns.features:
                row = table.loc[f"{effect_of(term)}[{feature}]"]
                words = _in_words(
                    "", row[_BOUNDED].to_numpy(), unit, than, labels.scale(result, feature)
                )
                add(term, f"visit_effect[{feature}]", row, f"{who} {words}")
    return pd.DataFrame(rows, columns=["covariate", "effect", *table, "p_value", "finding"])


def covariate_findings(result: Result) -> list[str]:
    """On all but the sources, with those first whose 95% interval excludes no effect."""
    table = covariate_table(result, 0.95)
    table = table[~table["effect"].astype(str).str.match("source_|space_shift")]
    clear = table["p_value"] < 0.05
    unclear = (f"No clear effect: {x[0].lower()}{x[1:]}" for x in table["finding"][~clear])
    return [*table["finding"][clear], *unclear]


def _groups(
    covariates: list[Covariate], design: np.ndarray, rows: str
) -> Iterator[tuple[str, str, str]]:
    """Each term, with whom a sentence on it is about, and with whom it compares them."""
    values = from_design(covariates, design)
    for covariate in covariates:
        name, levels, _, factors = covariate
        for term in covariate.terms:
            if factors:
                yield term, f"With the product {term} higher by 1, {rows}", ""
            elif levels or set(values[name]) == {0, 1}:
                who = f"{rows.capitalize()} with {term if levels else f'{name}=1'}"
                yield term, who, f" than those with {name}={levels[0] if levels else 0}"
            else:
                yield term, f"With {name} higher by 1, {rows}", ""


def _in_words(effect: str, values: np.ndarray, unit: str, than: str, feature: str) -> str:
    """Of an estimate and its bounds, told in the direction of the estimate."""
    rising, phase = values[0] >= 0, f" in phase {effect[-1:]}" * effect[-1:].isdigit()
    if effect in (SCORE_PACE, SHAPE_PACE):
        channel, _, effect = effect.partition("_")
        phase = f" in their {channel}s"
    relative = effect.startswith("log_") and not effect.endswith("_shift")
    if relative:
        values = 100 * np.expm1(values)
    size, *bounds = values if rising else -values
    digits = max(
        0, 1 - int(np.floor(np.log10(np.nan_to_num(np.ptp(bounds) / 2) or abs(size) or 1)))
    )
    sign = "%" * relative
    low, high = (f"{x:.{digits}f}{sign}" for x in sorted(bounds))
    amount, interval = f"{size:.{digits}f}{sign}", f"{than} ({low} to {high})"
    if effect == "time_shift":
        return f"start {amount} {unit} {'later' if rising else 'earlier'}{interval}"
    if effect.startswith("log_acceleration"):
        return f"progress {amount} {'faster' if rising else 'slower'}{phase}{interval}"
    if effect.startswith("log_amplitude"):
        return f"change {amount} {'more' if rising else 'less'}{phase}{interval}"
    way = "higher" if rising else "lower"
    if effect == "log_hazard_ratio":
        return f"have a hazard {amount} {way} at the same values{interval}"
    if match := re.fullmatch("(?:(.*)_)?(intercept|slope)_shift", effect):
        what = f"{'an' if match[2] == 'intercept' else 'a'} {match[2]}" + f" of {feature}" * bool(
            match[1]
        )
        return f"have {what} {amount} {way}{interval}"
    return f"are {amount} {way} on {feature}{interval}"
