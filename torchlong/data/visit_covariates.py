"""The visits' design, and the names of its effects."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import (
    Covariate,
    check_distinct,
    column_named,
    listed_covariates,
    stored,
    subject_values,
    terms_of,
)
from torchlong.data.formulas import Given
from torchlong.errors import InputError
from torchlong.messages import some, warn

VISIT_COVARIATES, CURVE_COLUMNS = "visit_covariates", "curve_columns"
"""Entries of a run's settings: those covariates, and the columns that a user's curve reads."""


def by_visit(settings: dict[str, Any]) -> list[Covariate]:
    """All that a model reads at each visit, in the order of a visit's design."""
    return stored(settings, CURVE_COLUMNS) + stored(settings, VISIT_COVARIATES)


def effect_of(term: str) -> str:
    return f"visit_effect[{term}]"


def choose_visit_covariates(
    given: Given, cohort: Cohort, of_subjects: Sequence[str]
) -> list[Covariate]:
    """A number counts from 0 if that lies among its values, and otherwise from its mean.

    The time, and the terms ``of_subjects``, may be factors of a product. The model has them
    already, so they get no effect of their own.
    """
    column = partial(_values, cohort)

    def counted(covariate: Covariate) -> Covariate:
        if covariate.factors:
            factors = [counted(Covariate(**x))._asdict() for x in covariate.factors]
            return covariate._replace(factors=factors)
        values = covariate.matrix(column)
        far = covariate.is_column and not covariate.levels and not values.min() <= 0 <= values.max()
        return (
            covariate._replace(means=[math.fsum(values.flat) / len(values)]) if far else covariate
        )

    chosen = [*map(counted, listed_covariates(given, cohort, column, "visit"))]
    if targeted := [x.option for x in chosen if x.targets]:
        raise InputError(
            f"A visit covariate shifts what is measured, so {targeted[0]!r} has no meaning there."
        )
    time, within = cohort.columns.time, {y for x in chosen if not x.is_column for y in x.columns}
    taken = {time, *(x.name for x in chosen if not x.factors and _is_among(x, of_subjects))}
    if twice := [x.name for x in chosen if x.name in taken - within]:
        raise InputError(
            f"{twice[0]!r} is the time or a covariate of the subjects already, so it cannot also "
            "be a visit covariate, except in a product."
        )
    # The model has a covariate's effect on the straight part of a curve in time, too.
    curved = [
        {y.name for y in x.parts if not y.basis} | {time}
        for x in chosen
        if x.factors and any(y.basis and y.columns == [time] for y in x.parts)
    ]
    chosen = [
        x
        for x in chosen
        if x.name not in taken
        and not ((own := {y.name for y in x.parts}) in curved and own <= taken)
    ]
    if chosen:
        table = pd.DataFrame(visit_design(chosen, cohort), columns=terms_of(chosen))
        table[cohort.columns.time] = cohort.times
        if len(table) <= 2 * table.shape[1]:
            raise InputError(f"{len(table)} visits are too few for the terms {some(table)}.")
        check_distinct(table - table.mean())
    return chosen


def check_free_slopes(
    covariates: Sequence[Covariate], time: str, of_subjects: Sequence[str]
) -> None:
    for product in covariates:
        others = [x for x in product.parts if x.name != time]
        if len(product.parts) == 2 and len(others) == 1 and _is_among(others[0], of_subjects):
            raise InputError(
                f"With free slopes, the covariate {others[0].name!r} shifts the slope already. "
                f"Leave {product.name} out of the visit covariates."
            )


def visit_design(covariates: Sequence[Covariate], cohort: Cohort) -> np.ndarray:
    """``(visits, terms)``. A covariate with ``targets`` is one of the subjects'."""

    def of_subjects(name: str) -> pd.Series:
        return subject_values(cohort, name).loc[list(cohort.subjects)]

    blocks = [x.matrix(of_subjects if x.targets else partial(_values, cohort)) for x in covariates]
    return np.hstack([np.zeros((len(cohort), 0)), *blocks])


def columns_of(covariates: Sequence[Covariate]) -> list[str]:
    return list(dict.fromkeys(name for x in covariates for name in x.columns))


def design_ahead(
    settings: dict[str, Any], history: Cohort, at: pd.DataFrame, given: pd.DataFrame
) -> np.ndarray | None:
    """At the visits ``at``. What is not ``given`` there stays as at the subject's last visit."""
    if not (covariates := by_visit(settings)):
        return None
    shifting = {*columns_of(stored(settings, VISIT_COVARIATES))} - {*columns_of(stored(settings))}
    read = {x.name for x in stored(settings, CURVE_COLUMNS) if not x.targets}
    history = history.select(history.canonical_order())
    lasts = pd.Series(range(len(history)), history.subjects).groupby(level=0).last()
    rows = lasts.reindex(at["subject"], fill_value=0).to_numpy()  # a stranger is refused later
    known, columns, carried = {str(k).casefold(): x for k, x in given.items()}, {}, []
    for name in columns_of(covariates):
        if name.casefold() in known:
            columns[name] = known[name.casefold()]
        elif name.casefold() != history.columns.time.casefold():
            is_subjects = name in columns_of(stored(settings))
            values = (
                subject_values(history, name).loc[list(history.subjects)]
                if is_subjects
                else _values(history, name)
            )
            columns[name] = values.iloc[rows].reset_index(drop=True)
            varies = name in read and values.groupby(level=0).nunique().max() > 1
            carried += [name] * bool(name in shifting or varies)
    if carried:
        warn(
            f"The forecasts take {some(map(repr, carried))} as at each subject's last visit. For "
            "other values, give at= as a table with those columns."
        )
    others = pd.DataFrame(columns, range(len(at)))
    ahead = Cohort(tuple(at["subject"]), at["time"].to_numpy(float), history.columns, others=others)
    return visit_design(covariates, ahead)


def _is_among(covariate: Covariate, terms: Sequence[str]) -> bool:
    return any(x in covariate.terms or x.startswith(f"{covariate.name}=") for x in terms)


def _values(cohort: Cohort, name: str) -> pd.Series:
    time = cohort.columns.time
    if name.casefold() == time.casefold():
        return pd.Series(cohort.times, cohort.subjects, name=time)
    values = column_named(cohort, name, "visit covariate")
    if lacking := np.flatnonzero(values.isna()).tolist():
        raise InputError(
            f"The column {name!r} is missing for {some(map(cohort.describe, lacking))}. "
            "Fill it in, or leave those visits out."
        )
    return values.set_axis(cohort.subjects)
