"""A fit in words: its headline, its verdict, and its covariates' effects."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from torchlong.data.covariates import Covariate, from_design, stored, terms_of
from torchlong.data.visit_covariates import VISIT_COVARIATES, effect_of
from torchlong.inference.intervals import parameter_table, residual_freedom
from torchlong.inference.results import INTERRUPTED, Result
from torchlong.messages import some
from torchlong.model.quantities import Effect
from torchlong.recipes.wording import main_choices
from torchlong.shapes.clock.results import OF_SHAPES
from torchlong.shapes.results import is_atlas, shapes_of
from torchlong.viz import labels

_BOUNDED = ["estimate", "lower", "upper"]
_MOST_DOUBTS = 6
_ON_FEATURE = "are {amount} {way} on {feature}"
_ON_VOLUME = "are {amount} {way} on the volume of {feature}"


def headline(result: Result) -> str:
    settings, details = result.settings, []
    if result.parts:
        details.append(f"on one clock with {some(result.of_scores.columns.features, 4)}")
    if shapes := shapes_of(result):
        parts = shapes.shapes.parts
        details.append("own anatomies" if shapes.anatomies else "anatomy from the sources alone")
        for part in () if shapes.anatomies else parts:
            kind, width = part.distance.kind, part.distance.width
            name = f"{part.name} by the " * (len(parts) > 1)
            details.append(f"{name}{kind} distance{f' of width {width:.3g}' if width else ''}")
        details.append(f"deformation width {settings['deformation_width']:.3g}")
    details += main_choices(settings)
    if is_atlas(result):
        return ", ".join([f"An atlas of {len(result.individuals)} subjects seen once", *details])
    counts = f" of {len(result.individuals)} subjects and {len(result.visits)} visits"
    return ", ".join([f"The {result.name} model{counts * bool(len(result.visits))}", *details])


def verdict(result: Result) -> str:
    count, objections = (result.record.convergence[key] for key in ("iterations", "objections"))
    if "imported_from" in result.settings:
        return f"Imported from {result.settings['imported_from']}."
    if objections == [INTERRUPTED]:
        return f"Not converged: interrupted after {count} iterations."
    doubts = "".join(f"\n- {text}" for text in result.record.doubts[:_MOST_DOUBTS])
    if (more := len(result.record.doubts) - _MOST_DOUBTS) > 0:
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
    return _covariate_rows(result, level).drop(columns="is_finding")


def covariate_findings(result: Result) -> list[str]:
    """On all but the sources, with those first whose 95% interval excludes no effect."""
    table = _covariate_rows(result, 0.95)
    table = table[table["is_finding"].astype(bool)]
    clear = table["p_value"] < 0.05
    unclear = (f"No clear effect: {x[0].lower()}{x[1:]}" for x in table["finding"][~clear])
    return [*table["finding"][clear], *unclear]


def _covariate_rows(result: Result, level: float) -> pd.DataFrame:
    table, rows, settings = parameter_table(result, level), [], result.settings

    every = stored(settings) + stored(settings, VISIT_COVARIATES)
    bent = [x.columns for x in every if x.bends]  # one term of a curve means nothing by itself
    curved = terms_of([x for x in every if x.columns in bent])

    def add(term: str, who: str, than: str, effect: Effect, name: str) -> None:
        row = table.loc[name]
        chance = 2 * special.stdtr(
            residual_freedom(result), -abs(row["estimate"] / row["standard_error"])
        )
        words = _in_words(result, effect, row[_BOUNDED].to_numpy(), than)
        rows.append(
            (
                term,
                effect.label,
                *row,
                chance,
                f"{who} {words}.",
                effect.finding and term not in curved,
            )
        )

    effects, hazard = [*result.kind.shifted], result.model.hazard
    effects += [*map(_hazard_ratio, hazard.causes or [""])] if hazard else []
    for term, who, than in _groups(
        stored(settings), result.subject_design().to_numpy(), "subjects"
    ):
        for effect in effects:
            if (name := f"{effect.label}[{term}]") in table.index:
                add(term, who, than, effect, name)
    if (design := result.data.visit_design) is not None:
        own = design[:, len(result.model.curve.columns) :]
        for term, who, than in _groups(stored(settings, VISIT_COVARIATES), own, "visits"):
            for x, sentence, name in _shifted_features(result, term):
                if name in table.index:  # an open surface has no volume
                    effect = Effect(f"visit_effect[{x}]", sentence=sentence, feature=x)
                    add(term, who, than, effect, name)
    return pd.DataFrame(
        rows, columns=["covariate", "effect", *table, "p_value", "finding", "is_finding"]
    )


def _hazard_ratio(cause: str) -> Effect:
    of_cause = " of " + cause.replace("{", "{{").replace("}", "}}") if cause else ""
    sentence = f"have a hazard{of_cause} {{amount}} {{way}} at the same values"
    return Effect("log_hazard_ratio" + f"[{cause}]" * bool(cause), sentence=sentence, relative=True)


def _shifted_features(result: Result, term: str) -> Iterator[tuple[str, str, str]]:
    """Each feature, with the sentence on a visit covariate's effect on it, and that row's name."""
    shapes, name = shapes_of(result), effect_of(term)
    if shapes is not result:
        yield from ((x, _ON_FEATURE, f"{name}[{x}]") for x in result.of_scores.columns.features)
    if shapes:
        name, objects = OF_SHAPES * (shapes is not result) + name, shapes.settings["objects"]
        yield from ((x, _ON_VOLUME, name + f"[{x}]" * (len(objects) > 1)) for x in objects)


def _groups(
    covariates: list[Covariate], design: np.ndarray, rows: str
) -> Iterator[tuple[str, str, str]]:
    """Each term, with whom a sentence on it is about, and with whom it compares them."""
    values = from_design(covariates, design)
    for covariate in covariates:
        name, levels = covariate.name, covariate.levels
        for term in covariate.terms:
            if not covariate.is_column:
                kind = "product" if covariate.factors else "term"
                yield term, f"With the {kind} {term} higher by 1, {rows}", ""
            elif levels or set(values[name]) == {0, 1}:
                who = f"{rows.capitalize()} with {term if levels else f'{name}=1'}"
                yield term, who, f" than those with {name}={levels[0] if levels else 0}"
            else:
                yield term, f"With {name} higher by 1, {rows}", ""


def _in_words(result: Result, effect: Effect, values: np.ndarray, than: str) -> str:
    """Of an estimate and its bounds, told in the direction of the estimate."""
    rising, relative = values[0] >= 0, effect.relative
    if relative:
        values = 100 * np.expm1(values)
    size, *bounds = values if rising else -values
    digits = max(
        0, 1 - int(np.floor(np.log10(np.nan_to_num(np.ptp(bounds) / 2) or abs(size) or 1)))
    )
    sign = "%" * relative
    low, high = (f"{x:.{digits}f}{sign}" for x in sorted(bounds))
    words = effect.sentence.format(
        amount=f"{size:.{digits}f}{sign}",
        way=effect.ways[not rising],
        label=effect.label,
        time=labels.times(result),
        feature=labels.scale(result, effect.feature),
    )
    return f"{words}{than} ({low} to {high})"
