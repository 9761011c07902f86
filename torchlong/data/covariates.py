"""Covariates: what is known of each subject, as a design that shifts the means of their effects."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlong.data import formulas
from torchlong.data.cohort import Cohort, suits_an_atlas
from torchlong.data.formulas import CATEGORY, CURVED, INVERSES, Factor, Given
from torchlong.errors import InputError
from torchlong.messages import refuse, some, warn

_SLIGHT = 0.03  # of its size: the range of a subject's values that measuring again explains


class Covariate(NamedTuple):
    """The first of any ``levels`` is the reference. ``means`` are what its terms count from.

    A product has ``factors``, each as a dictionary of these fields. A function of a column has a
    ``basis``. ``targets`` name the effects that it shifts, if not all.
    """

    name: str
    levels: list[str] | None
    means: list[float]
    factors: list[dict[str, Any]] | None = None
    basis: dict[str, Any] | None = None
    targets: list[str] | None = None

    @property
    def parts(self) -> list["Covariate"]:
        """Its factors, or else itself."""
        return [Covariate(**entry) for entry in self.factors] if self.factors else [self]

    @property
    def columns(self) -> list[str]:
        """Those of the table that it is made from."""
        return [*dict.fromkeys(x.basis["column"] if x.basis else x.name for x in self.parts)]

    @property
    def is_column(self) -> bool:
        return not (self.factors or self.basis)

    @property
    def bends(self) -> bool:
        """Whether it is a curve's departure from the straight term of the same columns."""
        return any(x.basis and x.basis["function"] not in INVERSES for x in self.parts)

    @property
    def terms(self) -> list[str]:
        if self.factors:
            return [*map(":".join, product(*(x.terms for x in self.parts)))]
        if self.basis:
            return formulas.labels_of(self.basis)
        return [self.name] if self.levels is None else [f"{self.name}={x}" for x in self.levels[1:]]

    @property
    def option(self) -> str:
        """As a user would ask for it."""
        words = "*".join(f"{x.name}={x.levels[0]}" if x.levels else x.name for x in self.parts)
        return f"{'+'.join(self.targets)} ~ {words}" if self.targets else words

    def matrix(self, column: Callable[[str], pd.Series]) -> np.ndarray:
        """``(rows, terms)``, from the values that ``column`` gives for a name."""
        if not self.factors:
            return _terms(self, column(self.columns[0])) - self.means

        def times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return (first[:, :, None] * second[:, None]).reshape(len(first), -1)

        return reduce(times, (x.matrix(column) for x in self.parts)) - self.means


def stored(settings: dict[str, Any], key: str = "covariates") -> list[Covariate]:
    return [Covariate(**entry) for entry in settings.get(key, [])]


def terms_of(covariates: Sequence[Covariate]) -> list[str]:
    return [term for covariate in covariates for term in covariate.terms]


def terms_for(covariates: Sequence[Covariate], *names: str) -> dict[str, int]:
    """The places of the terms that shift an effect with any of those names."""
    each = [(term, x.targets) for x in covariates for term in x.terms]
    wanted = {name.casefold() for name in names}
    return {
        term: k
        for k, (term, own) in enumerate(each)
        if not own or wanted & {*map(str.casefold, own)}
    }


def choose_covariates(given: Given, cohort: Cohort) -> list[Covariate]:
    """Centred on the cohort. A product brings its factors with it, and counts them from zero."""
    column = partial(subject_values, cohort)
    chosen = [
        x._replace(means=x.matrix(column).mean(0).tolist())
        for x in listed_covariates(given, cohort, column, "subject")
    ]
    for x in chosen:
        is_column = x.is_column and not suits_an_atlas(cohort)
        if is_column and _is_remeasured(cohort, column_named(cohort, x.name, "covariate")):
            warn(f"{x.name!r} varies slightly between visits, so each subject's mean is used.")
    if chosen:
        _check_enough(table := design(chosen, cohort))
        check_distinct(table)
    return chosen


def listed_covariates(
    given: Given, cohort: Cohort, column: Callable[[str], pd.Series], row: str
) -> list[Covariate]:
    """Counted from zero, with the products last. ``column`` gives a value for each such ``row``.

    A spline of a column comes as that column itself, and as its departure from a straight line.
    """
    time = cohort.columns.time
    terms = formulas.terms_in(given, {time, *map(str, pd.DataFrame(cohort.others))})

    def named(factor: Factor) -> Factor:
        values = column(factor.column)
        is_category = (
            factor.function == CATEGORY
            or factor.reference
            or not pd.api.types.is_numeric_dtype(values)
        )
        if row == "visit" and is_category and _names_the_times(values, cohort.times):
            return Factor(time, function=CATEGORY)
        return factor._replace(column=str(values.name))

    terms = [term._replace(factors=(*map(named, term.factors),)) for term in terms]
    alone = [(x.factors[0]._replace(reference=""), x.targets) for x in terms if x.alone]
    if twice := {x[0].column for x in alone if alone.count(x) > 1}:
        raise InputError(
            f"The covariates {some(twice)} and {some(twice)} say the same thing. Leave one out."
        )
    factors = [x for term in terms for x in term.factors]
    references = {x.column: x.reference for x in factors if x.reference}
    categories = {x.column for x in factors if x.function == CATEGORY and x.column != time}

    @cache
    def parts(factor: Factor) -> list[Covariate]:
        name, kind = factor.column, "" if factor.column in categories else factor.function
        if (values := column(name)).nunique() < 2:
            raise InputError(f"The covariate {name!r} is the same for every {row}.")
        if not kind:
            levels = _levels(
                values.astype("category") if name in categories else values,
                references.get(name, ""),
                row,
            )
            return [Covariate(name, levels, [0.0] * (len(levels) - 1 if levels else 1))]
        basis = formulas.basis_of(factor, pd.Series(_numbers(name, values)))
        label = f"{kind}({name}{f', {factor.freedom}' * (kind in CURVED)})"
        own = Covariate(label, None, [0.0] * len(formulas.labels_of(basis)), basis=basis)
        return [own] if kind in INVERSES else [*parts(Factor(name)), own]

    found: dict[tuple[str, ...], Covariate] = {}
    for term in terms:
        for each in product(*(parts(x._replace(reference="")) for x in term.factors)):
            zeros = [0.0] * math.prod(len(x.means) for x in each)
            whole = Covariate(
                ":".join(x.name for x in each), None, zeros, [x._asdict() for x in each]
            )
            new = (whole if len(each) > 1 else each[0])._replace(targets=[*term.targets] or None)
            old = found.setdefault(key := (*sorted(x.name for x in each),), new)
            targets = old.targets and new.targets and [*dict.fromkeys(old.targets + new.targets)]
            found[key] = old._replace(targets=targets)
    return sorted(found.values(), key=lambda x: len(x.parts))


def _names_the_times(values: pd.Series, times: np.ndarray) -> bool:
    """Whether it has one value for each of three or more times, as a planned visit's name has."""
    pairs = {*zip(values, times, strict=True)}
    return 3 <= len(pairs) == values.nunique() == len(np.unique(times))


def design(covariates: Sequence[Covariate], cohort: Cohort) -> pd.DataFrame:
    """A row per subject, in sorted order, and a column per term.

    Terms are centred, so that the average trajectory stays that of the whole cohort.
    """
    blocks = [x.matrix(partial(subject_values, cohort)) for x in covariates]
    subjects = sorted(set(cohort.subjects))
    matrix = np.hstack([np.zeros((len(subjects), 0)), *blocks])
    return pd.DataFrame(matrix, subjects, terms_of(covariates))


def from_design(covariates: Sequence[Covariate], matrix: np.ndarray) -> pd.DataFrame:
    """The covariates' own values again."""
    columns, ends = {}, np.cumsum([len(x.means) for x in covariates], dtype=int)
    for x, own in zip(covariates, np.split(matrix, ends, 1), strict=False):
        terms, inverse = own + x.means, INVERSES.get(x.basis["function"]) if x.basis else None
        if x.levels:
            codes = np.rint(terms @ np.arange(1, len(x.means) + 1)).astype(int)
            columns[x.name] = np.array(x.levels, object)[codes]
        elif x.is_column or inverse:
            numbers = (inverse(terms) if inverse else terms)[:, 0].round(12)
            columns[x.columns[0]] = np.array([float(f"{y:.12g}") for y in numbers])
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


def subject_values(cohort: Cohort, name: str) -> pd.Series:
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


def _numbers(name: str, values: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(values.astype(object), errors="coerce")
    wrong = values[numbers.isna()].items()
    refuse(
        [*dict.fromkeys(f"The column {name!r} is {x!r} for {s}, not a number." for s, x in wrong)]
    )
    return numbers.to_numpy(float)


def _terms(covariate: Covariate, values: pd.Series) -> np.ndarray:
    if covariate.levels is None:
        numbers = _numbers(covariate.columns[0], values)
        return formulas.encoded(covariate.basis, numbers) if covariate.basis else numbers[:, None]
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
    return formulas.indicators(found, len(covariate.levels))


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
