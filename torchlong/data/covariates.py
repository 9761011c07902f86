"""Covariates: what is known of each subject, as a design that shifts the means of their effects."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort, suits_an_atlas
from torchlong.errors import InputError
from torchlong.messages import refuse, some, warn

_SLIGHT = 0.03  # of its size: the range of a subject's values that measuring again explains


class Covariate(NamedTuple):
    """The first of any ``levels`` is the reference. ``means`` are what its terms count from.

    A product has two ``factors``, each as a dictionary of these fields.
    """

    name: str
    levels: list[str] | None
    means: list[float]
    factors: list[dict[str, Any]] | None = None

    @property
    def terms(self) -> list[str]:
        if self.factors:
            first, second = (Covariate(**entry).terms for entry in self.factors)
            return [f"{a}:{b}" for a in first for b in second]
        return [self.name] if self.levels is None else [f"{self.name}={x}" for x in self.levels[1:]]

    @property
    def option(self) -> str:
        """As a user would ask for it."""
        if self.factors:
            return "*".join(Covariate(**entry).option for entry in self.factors)
        return f"{self.name}={self.levels[0]}" if self.levels else self.name

    def matrix(self, column: Callable[[str], pd.Series]) -> np.ndarray:
        """``(rows, terms)``, from the values that ``column`` gives for a name."""
        if not self.factors:
            return _terms(self, column(self.name)) - self.means
        first, second = (Covariate(**entry).matrix(column) for entry in self.factors)
        return (first[:, :, None] * second[:, None]).reshape(len(first), -1) - self.means


def stored(settings: dict[str, Any], key: str = "covariates") -> list[Covariate]:
    return [Covariate(**entry) for entry in settings.get(key, [])]


def terms_of(covariates: Sequence[Covariate]) -> list[str]:
    return [term for covariate in covariates for term in covariate.terms]


def choose_covariates(given: str | Sequence[str] | None, cohort: Cohort) -> list[Covariate]:
    """Centred on the cohort. A product brings its factors with it, and counts them from zero."""
    column = partial(_values, cohort)
    chosen = [
        x._replace(means=x.matrix(column).mean(0).tolist())
        for x in listed_covariates(given, cohort, column, "subject")
    ]
    for x in chosen:
        is_column = not (x.factors or suits_an_atlas(cohort))
        if is_column and _is_remeasured(cohort, column_named(cohort, x.name, "covariate")):
            warn(f"{x.name!r} varies slightly between visits, so each subject's mean is used.")
    if chosen:
        _check_enough(table := design(chosen, cohort))
        check_distinct(table)
    return chosen


def listed_covariates(
    given: str | Sequence[str] | None, cohort: Cohort, column: Callable[[str], pd.Series], row: str
) -> list[Covariate]:
    """Counted from zero, with the products last. ``column`` gives a value for each such ``row``."""
    known = set(() if cohort.others is None else cohort.others)
    entries = given.split(",") if isinstance(given, str) else given or ()
    words = [
        [entry] if entry in known else [*map(str.strip, _factors(entry, known))]
        for entry in filter(None, map(str.strip, entries))
    ]
    if long := [x for x in words if len(x) > 2]:
        raise InputError(f"A product has two covariates, and {'*'.join(long[0])} has more.")
    found, references = dict[str, Covariate](), dict[str, str]()

    def name_in(word: str) -> str:
        name, _, reference = (
            (word, "", "") if word in known else map(str.strip, word.partition("="))
        )
        name = str(column(name).name)
        references[name] = reference or references.get(name, "")
        return name

    groups = [[*map(name_in, group)] for group in words]
    alone = [group[0] for group in groups if len(group) == 1]
    if twice := {name for name in alone if alone.count(name) > 1}:
        raise InputError(
            f"The covariates {some(twice)} and {some(twice)} say the same thing. Leave one out."
        )
    for name, reference in references.items():
        levels = _levels(values := column(name), reference, row)
        if values.nunique() < 2:
            raise InputError(f"The covariate {name!r} is the same for every {row}.")
        found[name] = Covariate(name, levels, [0.0] * (len(levels) - 1 if levels else 1))
    products = []
    for first, second in ([found[name] for name in group] for group in groups if len(group) == 2):
        zeros = [0.0] * len(first.terms) * len(second.terms)
        factors = [first._asdict(), second._asdict()]
        products.append(Covariate(f"{first.name}:{second.name}", None, zeros, factors))
    return [*found.values(), *products]


def _factors(entry: str, known: set[str]) -> list[str]:
    """A sign within a column's name, or a colon within a reference level, makes no product."""
    if entry.partition("=")[0].strip() in known and "*" not in entry.partition("=")[2]:
        return [entry]
    return entry.split("*" if "*" in entry else ":")


def design(covariates: Sequence[Covariate], cohort: Cohort) -> pd.DataFrame:
    """A row per subject, in sorted order, and a column per term.

    Terms are centred, so that the average trajectory stays that of the whole cohort.
    """
    blocks = [x.matrix(partial(_values, cohort)) for x in covariates]
    subjects = sorted(set(cohort.subjects))
    matrix = np.hstack([np.zeros((len(subjects), 0)), *blocks])
    return pd.DataFrame(matrix, subjects, terms_of(covariates))


def from_design(covariates: Sequence[Covariate], matrix: np.ndarray) -> pd.DataFrame:
    """The covariates' own values again."""
    columns, place = {}, 0
    for name, levels, means, _ in (x for x in covariates if not x.factors):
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
    rows = [
        [parameters[f"{effect}[{term}]"] for effect in effects] for term in terms_of(covariates)
    ]
    return np.array(rows, dtype=float).reshape(-1, len(effects))


def per_subject(subjects: Sequence[str], column: pd.Series, advice: str = "") -> pd.Series:
    """Each subject's one value, or NaN, in sorted order."""
    groups = column.groupby(np.array(subjects, dtype=object), observed=True)
    if varying := groups.nunique().loc[lambda counts: counts > 1].index.tolist():
        raise InputError(
            f"{column.name!r} changes within the subjects {some(varying)}, and must have one "
            f"value for each. {advice or 'Use its value at the first visit.'}"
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
    advice = (
        "Use its value at the first visit; or if it shifts what is measured, name it in "
        "--visit-covariates (in Python, visit_covariates=)."
    )
    if suits_an_atlas(cohort) and name.casefold() == cohort.columns.time.casefold():
        return pd.Series(cohort.times, cohort.subjects, name=cohort.columns.time).sort_index()
    cells = column_named(cohort, name, "covariate")
    if _is_remeasured(cohort, cells):
        cells = cells.groupby(np.array(cohort.subjects, object)).transform("mean")
    values = per_subject(cohort.subjects, cells, advice)
    if lacking := values.index[values.isna()].tolist():
        raise InputError(
            f"The covariate {name!r} is missing for the subjects {some(lacking)}. Fill it in, or "
            "leave them out with --drop-incomplete (in Python, drop_incomplete=True)."
        )
    return values


def _is_remeasured(cohort: Cohort, cells: pd.Series) -> bool:
    """Whether it changes within subjects, but only as a head's size does from scan to scan."""
    if not pd.api.types.is_float_dtype(cells):
        return False
    who = np.array(cohort.subjects, object)
    groups, times = cells.groupby(who), pd.Series(cohort.times, cells.index).where(cells.notna())
    spans = (groups.max() - groups.min()) / groups.mean().abs()
    if not (spans > 0).any() or spans.median() > _SLIGHT or spans.max() > 5 * _SLIGHT:
        return False
    left, lever = (x - x.groupby(who).transform("mean") for x in (cells, times))
    drift = (left * lever).sum() ** 2 / ((left**2).sum() * (lever**2).sum() or 1)
    steps = (groups.count() - 1).clip(lower=0).sum()
    # An age also changes by little, and so may a site's number.
    return bool((drift < 0.8 or steps < 4) and cells.nunique() >= 0.9 * len(spans))


def _levels(values: pd.Series, reference: str, row: str) -> list[str] | None:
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
            "Correct those, or name them in --missing; or if it is categorical, name a reference: "
            f"{values.name}={levels[0]}."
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
        warn(f"Fewer than three {row}s have {values.name!r} {some(map(repr, rare))}.")
    return sorted(levels, key=lambda level: level != reference)


def _terms(covariate: Covariate, values: pd.Series) -> np.ndarray:
    if covariate.levels is None:
        numbers = pd.to_numeric(values.astype(object), errors="coerce")
        wrong, name = values[numbers.isna()].items(), covariate.name
        lines = (f"The column {name!r} is {x!r} for {s}, not a number." for s, x in wrong)
        refuse([*dict.fromkeys(lines)])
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


def _check_enough(table: pd.DataFrame) -> None:
    subjects, terms = table.shape
    if subjects < terms + 4:
        raise InputError(
            f"The covariates have {terms} terms, which need at least {terms + 4} subjects; there "
            f"are {subjects}. Use fewer covariates, or fewer levels."
        )


def check_distinct(table: pd.DataFrame) -> None:
    """Of centred columns."""
    if flat := table.columns[(table**2).sum() == 0].tolist():
        raise InputError(f"The term {flat[0]} is the same throughout. Leave that product out.")
    _, values, vectors = np.linalg.svd(table / np.sqrt((table**2).sum()), full_matrices=False)
    if values[-1] < 1e-6:
        raise InputError(
            f"The covariates {some(table.columns[np.abs(vectors[-1]) > 0.01])} say the same "
            "thing, so their effects cannot be told apart. Leave one out."
        )
