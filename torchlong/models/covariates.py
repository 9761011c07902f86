"""Covariates: what is known of each subject, as a design that shifts the means of their effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.messages import refuse, some, warn


@dataclass(frozen=True, kw_only=True, eq=False)
class WithCovariates:
    """The option that every model has.

    Parameters
    ----------
    covariates
        Columns that shift the means of the individual effects. Text is categorical, and numbers
        are not, unless a reference level is named, as in ``"site=1"``.
    """

    covariates: str | Sequence[str] | None = None


class Covariate(NamedTuple):
    """The first of any ``levels`` is the reference. ``means`` are its terms', in the fit."""

    name: str
    levels: list[str] | None
    means: list[float]

    @property
    def terms(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}={x}" for x in self.levels[1:]]


def stored(settings: dict[str, Any]) -> list[Covariate]:
    return [Covariate(**entry) for entry in settings.get("covariates", [])]


def choose_covariates(given: str | Sequence[str] | None, cohort: Cohort) -> list[Covariate]:
    chosen: list[Covariate] = []
    entries = given.split(",") if isinstance(given, str) else given or ()
    for entry in filter(None, map(str.strip, entries)):
        known = cohort.others is not None and entry in cohort.others
        name, _, reference = (entry, "", "") if known else map(str.strip, entry.partition("="))
        values = _values(cohort, name)
        levels = _levels(values, reference)
        if values.nunique() < 2:
            raise InputError(f"The covariate {values.name!r} is the same for every subject.")
        covariate = Covariate(str(values.name), levels, [])
        chosen.append(covariate._replace(means=_terms(covariate, values).mean(0).tolist()))
    if chosen:
        _check_identified(design(chosen, cohort))
    return chosen


def design(covariates: Sequence[Covariate], cohort: Cohort) -> pd.DataFrame:
    """A row per subject, in sorted order, and a column per term.

    Terms are centred, so that the average trajectory stays that of the whole cohort.
    """
    blocks = [_terms(x, _values(cohort, x.name)) - x.means for x in covariates]
    subjects = sorted(set(cohort.subjects))
    matrix = np.hstack([np.zeros((len(subjects), 0)), *blocks])
    return pd.DataFrame(matrix, subjects, [term for x in covariates for term in x.terms])


def from_design(covariates: Sequence[Covariate], matrix: np.ndarray) -> pd.DataFrame:
    """The covariates' own values again."""
    columns, place = {}, 0
    for name, levels, means in covariates:
        terms, place = matrix[:, place : (end := place + len(means))] + means, end
        codes = np.rint(terms @ np.arange(1, len(means) + 1)).astype(int)
        numbers = [float(f"{x:.12g}") for x in terms[:, 0].round(12)]
        columns[name] = numbers if levels is None else np.array(levels, object)[codes]
    return pd.DataFrame(columns, range(len(matrix)))


def name_coefficients(
    rows: list[list[float]], terms: Sequence[str], effects: Sequence[str]
) -> dict[str, float]:
    names = (f"{effect}[{term}]" for term in terms for effect in effects)
    return dict(zip(names, (x for row in rows for x in row), strict=True))


def coefficients(
    parameters: dict[str, Any], covariates: Sequence[Covariate], effects: Sequence[str]
) -> np.ndarray:
    """``(terms, effects)``."""
    terms = [term for covariate in covariates for term in covariate.terms]
    rows = [[parameters[f"{effect}[{term}]"] for effect in effects] for term in terms]
    return np.array(rows, dtype=float).reshape(-1, len(effects))


def per_subject(subjects: Sequence[str], column: pd.Series) -> pd.Series:
    """Each subject's one value, or NaN, in sorted order."""
    groups = column.groupby(np.array(subjects, dtype=object), observed=True)
    if varying := groups.nunique().loc[lambda counts: counts > 1].index.tolist():
        raise InputError(
            f"{column.name!r} changes within the subjects {some(varying)}, and must have one "
            "value for each. Use its value at the first visit."
        )
    return groups.first()


def level_of(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def column_named(cohort: Cohort, name: str, role: str) -> pd.Series:
    others = [] if cohort.others is None else list(cohort.others)
    similar = [x for x in others if x.casefold() == name.casefold()]
    found = [x for x in others if x == name] or similar
    if cohort.others is None or len(found) != 1:
        raise InputError(
            f"The table has no column for the {role} {name!r}. Besides its subject, time and "
            f"features, it has {some(map(repr, others), 30) or 'none'}."
        )
    return cohort.others[found[0]]


def _values(cohort: Cohort, name: str) -> pd.Series:
    values = per_subject(cohort.subjects, column_named(cohort, name, "covariate"))
    if lacking := values.index[values.isna()].tolist():
        raise InputError(
            f"The covariate {name!r} is missing for the subjects {some(lacking)}. Fill it in, or "
            "leave those subjects out."
        )
    return values


def _levels(values: pd.Series, reference: str) -> list[str] | None:
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if pd.api.types.is_float_dtype(values) and not reference:
        return None
    present = set(values)
    ordered = values.cat.categories if declared else sorted(present)
    levels = [level_of(x) for x in ordered if x in present]
    numbers = {x: pd.to_numeric(x.replace(",", "."), errors="coerce") for x in levels}
    words = [x for x, number in numbers.items() if not np.isfinite(number)]
    if not (declared or reference) and len(levels) > 2 * len(words) > 0:
        raise InputError(
            f"The covariate {values.name!r} holds numbers, but also {some(map(repr, words))}. "
            f"Correct those; or if it is categorical, name a reference: {values.name}={levels[0]}."
        )
    if len({level.casefold() for level in levels}) < len(levels):
        raise InputError(
            f"The covariate {values.name!r} has one level in two letter cases: {some(levels)}."
        )
    if reference and reference not in levels:
        raise InputError(
            f"The covariate {values.name!r} has no level {reference!r}, only {some(levels)}."
        )
    counts = values.map(level_of).value_counts()
    if rare := [level for level, count in counts.items() if 0 < count < 3]:
        warn(f"Fewer than three subjects have {values.name!r} {some(map(repr, rare))}.")
    return sorted(levels, key=lambda level: level != reference)


def _terms(covariate: Covariate, values: pd.Series) -> np.ndarray:
    if covariate.levels is None:
        numbers = pd.to_numeric(values.astype(object), errors="coerce")
        wrong, name = values[numbers.isna()].items(), covariate.name
        refuse([f"The covariate {name!r} is {x!r} for {s}, not a number." for s, x in wrong])
        return numbers.to_numpy(float)[:, None]
    codes = {level.casefold(): code for code, level in enumerate(covariate.levels)}
    if pd.api.types.is_float_dtype(
        values
    ):  # these subjects may have only the levels that are digits
        codes |= {level_of(float(x)): code for x, code in codes.items() if x.isdigit()}
    found = [codes.get(level_of(value).casefold(), -1) for value in values]
    refuse(
        [
            f"The covariate {covariate.name!r} is {level_of(value)!r} for {subject}, a level that "
            f"the model does not know. It knows {some(map(repr, covariate.levels), 30)}."
            for (subject, value), code in zip(values.items(), found, strict=True)
            if code < 0
        ]
    )
    return np.eye(len(covariate.levels))[found, 1:]


def _check_identified(table: pd.DataFrame) -> None:
    subjects, terms = table.shape
    if subjects < terms + 4:
        raise InputError(
            f"The covariates have {terms} terms, which need at least {terms + 4} subjects; there "
            f"are {subjects}. Use fewer covariates, or fewer levels."
        )
    _, values, vectors = np.linalg.svd(table / np.sqrt((table**2).sum()), full_matrices=False)
    if values[-1] < 1e-6:
        raise InputError(
            f"The covariates {some(table.columns[np.abs(vectors[-1]) > 0.01])} say the same "
            "thing, so their effects cannot be told apart. Leave one out."
        )
