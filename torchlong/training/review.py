"""What a fit and a check both make of a cohort's values, before any sampling and after it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from torchlong.catalogue import AnyModel
from torchlong.data.cohort import Cohort
from torchlong.data.correspondence import doubt_copies
from torchlong.data.covariates import level_of
from torchlong.data.derived import derived, transformed
from torchlong.data.missing_words import UNCLEAR
from torchlong.data.slips import doubt_cells, doubt_codes, doubt_slips, driving
from torchlong.errors import InputError
from torchlong.inference.results import Result
from torchlong.io.tables.reading import flag
from torchlong.messages import counted, doubt, some, warn
from torchlong.recipes.noise import law_names
from torchlong.recipes.ranges import UNIT_RANGE
from torchlong.training.identities import doubt_subjects


def review(model: AnyModel, cohort: Cohort, covariates: tuple[str, ...]) -> None:
    unclear_levels(cohort, covariates)
    doubt_subjects(cohort, covariates)
    doubt_copies(cohort)
    if cohort.objects and not cohort.is_mixed:
        cohort = replace(cohort, values=None)  # any are the coordinates of landmarks
    scores, bounded, laws = cohort.numbers, {}, {}
    with suppress(InputError):  # the model refuses those options itself
        bounded = model._bounded([*scores])
        laws = law_names(model, [*scores])
    ranges = {name: ends for name, ends in bounded.items() if ends is not UNIT_RANGE}
    others = pd.DataFrame(cohort.others).select_dtypes("number").items()
    used = {str(name): x.to_numpy(float) for name, x in others if _is_among(str(name), covariates)}
    # A distribution of the user's own may scatter values far past a range.
    columns = doubt_codes(cohort, {} if model._own_law else ranges, used)
    for name, law in laws.items():
        if law == "lognormal":
            columns[name] = np.log(np.where(columns[name] > 0, columns[name], np.nan))
        elif law != "gaussian":  # it has room for far values
            del columns[name]
    doubt_slips(cohort, columns, bounded=bounded.keys())
    if model._ties_features:
        return
    visits = pd.DataFrame({"subject": cohort.subjects, "time": cohort.times})
    for name, sources in (derived(scores, visits) or transformed(scores, visits)).items():
        doubt(
            f"{name!r} is computed from {some(map(repr, sources))}, so the fit would count those "
            f"measurements twice. Leave one out of {flag('features')}."
        )


def unclear_levels(cohort: Cohort, covariates: Sequence[str]) -> dict[str, list[str]]:
    """The levels of each covariate that has one such as NA or None. The user must have named it."""
    found, named = {}, {re.sub(r"\s*=\s*", "=", entry).casefold() for entry in covariates}
    for name, cells in pd.DataFrame(cohort.others).items():
        if not _is_among(name := str(name), covariates):
            continue
        levels = [*map(level_of, cells.dropna().sort_values().unique())]
        for word in (x for x in levels if x.casefold() in UNCLEAR):
            found[name] = levels
            if cells.dtype != "category" and f"{name}={word}".casefold() not in named:
                raise InputError(
                    f"In {name!r}, {word!r} may be a level, or may mean missing. Say which, with "
                    f"--levels {name}={','.join(levels)} or with --missing={word} (in Python, "
                    "levels= or missing=)."
                )
    return found


def review_residuals(model: AnyModel, result: Result, cohort: Cohort, said: Sequence[str]) -> None:
    """Of the scores not yet in doubt. Before the fit, unequal paces can hide a slip."""
    if (scores := result.of_scores).has_shapes:
        return
    laws, residuals = law_names(model, [*cohort.numbers]), scores.kind.residuals()
    for name, values in cohort.numbers.items():
        if laws[name] == "gaussian" and not any(repr(name) in text for text in said):
            cells, factor = driving(residuals[name].to_numpy())
            if len(cells):
                doubt_cells(cohort, name, values, cells, "its noise", factor)


def complete_visits(cohort: Cohort, of_subjects: Sequence[str], of_visits: Sequence[str]) -> Cohort:
    """Without the subjects who have no value in some columns, or the visits with none in others."""
    who, kept = np.array(cohort.subjects, object), np.ones(len(cohort), bool)
    for name, cells in pd.DataFrame(cohort.others).items():
        lacking = cells.isna()
        if _is_among(str(name), of_visits) and lacking.any():
            which = some(map(cohort.describe, np.flatnonzero(lacking).tolist()))
            warn(f"Left out {counted(lacking.sum(), 'visit')} with no {name!r}: {which}.")
            kept &= ~lacking.to_numpy()
        elif _is_among(str(name), of_subjects):
            lacking = lacking.groupby(who).transform("all")
            if names := [*dict.fromkeys(who[lacking])]:
                warn(f"Left out {counted(len(names), 'subject')} with no {name!r}: {some(names)}.")
                kept &= ~lacking.to_numpy()
    if not kept.any():
        raise InputError("No visit is left that has all of the covariates. Use fewer.")
    return cohort.select(np.flatnonzero(kept).tolist())


def _is_among(name: str, entries: Sequence[str]) -> bool:
    return any(
        name.casefold() in (x.casefold(), x.partition("=")[0].strip().casefold()) for x in entries
    )
