"""New data for a fitted model: read as the fit's were, and held to its features."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from torchlong.api.jobs import choose_device
from torchlong.data.cohort import Cohort
from torchlong.data.landmarks import LANDMARKS, with_landmarks
from torchlong.errors import InputError
from torchlong.findings import refuse, some
from torchlong.inference.personalization import Personalized
from torchlong.io.cohorts import as_cohort, read_sound_rows
from torchlong.io.requests import check_time_name, open_like, read_column
from torchlong.io.sources import Data
from torchlong.io.tables import names, roles
from torchlong.io.tables.reading import Reading
from torchlong.io.tables.table import text_of
from torchlong.models.covariates import from_design, per_subject, stored
from torchlong.models.results import Result

Values: TypeAlias = str | pd.Series | Mapping[Any, Any]
"""One value per subject: by the subjects' names, or the name of a column."""


def personalized(
    result: Result,
    data: Cohort | Data | None,
    options: dict[str, Any],
    device: str | torch.device = "auto",
) -> Personalized:
    """With no data, the fit's own subjects."""
    cohort = None if data is None else matching_cohort(result, data, reading_of(options))
    return Personalized.of(result, cohort, choose_device(device))


def reading_of(options: Mapping[str, Any]) -> Reading:
    rest = dict(options)
    reading = Reading.take(rest)
    if rest:
        raise InputError(
            f"Unknown option {next(iter(rest))!r}. Those of read_cohort are taken here."
        )
    return reading


def matching_cohort(result: Result, data: Cohort | Data, reading: Reading) -> Cohort:
    """With the fit's features, in the fit's order and under its names."""
    features, shapes = result.columns.features, result.observed is None
    if isinstance(data, Cohort):
        cohort = as_cohort(data, reading)
    else:
        chosen_time, (table, reading) = reading.time, open_like(data, reading, result.columns)
        if reading.missing is None:
            reading = replace(reading, missing=result.settings.get("missing"))
        if reading.label is None and any(
            map(roles.holds_shapes, [table] * table.cells.shape[1], table.cells)
        ):
            reading = replace(reading, label=result.settings.get("label"))
        if reading.features is None and {*map(names.plain, features)} <= {
            *map(names.plain, table.cells)
        }:
            reading = replace(reading, features=features)
        elif reading.features is None and not (
            shapes and result.settings["objects"] != [LANDMARKS]
        ):
            _refuse_features(features, list(table.cells))
        found, problems = read_sound_rows(table, reading)
        refuse(problems)
        assert found is not None
        cohort = found
        if not chosen_time:
            check_time_name(cohort.columns.time, result.columns.time)

    own, others = cohort.columns.features, cohort.others
    if cohort.values is None and len(own) == len(features) == 1 and shapes:
        columns = {
            names.plain(features[0]): cohort.shapes
        }  # a lone column of meshes answers to any name
    else:
        spare = {} if others is None else dict(others.select_dtypes("number").items())
        columns = spare | dict(
            zip(
                own,
                cohort.objects.values() if cohort.values is None else cohort.values.T,
                strict=True,
            )
        )
        columns = {names.plain(name): column for name, column in columns.items()} | columns
    if not {*map(names.plain, features)} <= columns.keys():
        _refuse_features(features, [*own, *(() if others is None else others)])
    chosen: list[Any] = [columns.get(name, columns[names.plain(name)]) for name in features]
    meshes = shapes and result.settings["objects"] == list(features)
    if any(isinstance(column, tuple) != meshes for column in chosen):
        kind = "meshes" if meshes else "numbers"
        raise InputError(f"The fit has {kind} in {some(features)}, and these data do not.")
    cohort = replace(cohort, columns=cohort.columns._replace(features=features))
    if meshes:
        return replace(cohort, objects=dict(zip(features, chosen, strict=True)))
    cohort = replace(cohort, objects={}, values=np.stack(chosen, 1))
    return with_landmarks(cohort) if shapes else cohort


def values_by_subject(
    result: Result, given: Values, data: Cohort | Data | None, options: dict[str, Any]
) -> pd.Series:
    """A column is looked for in the data, or with none among the fit's covariates."""
    if not isinstance(given, str):
        values = pd.Series(given)
        if not (
            isinstance(given, Mapping)
            or values.index.name
            or values.index.dtype == object
            or pd.api.types.is_string_dtype(values.index)
        ):
            raise InputError(
                "These values are not indexed by subject. Give a dictionary, a Series after "
                "set_index on the subjects, or a column's name and then the table."
            )
        return per_subject(list(map(text_of, values.index)), values.reset_index(drop=True))
    if isinstance(data, Cohort):
        data = data.to_frame()
    if data is not None:
        return per_subject(*read_column(data, given, reading_of(options), result.columns))
    known = from_design(stored(result.settings), result.subject_design().to_numpy())
    if given not in known:
        raise InputError(
            f"{given!r} is no covariate of this fit. Give the table that has that column too."
        )
    return known[given].set_axis(result.subject_design().index)


def _refuse_features(features: tuple[str, ...], columns: list[str]) -> None:
    present = {*map(names.plain, columns)}
    lacking = [name for name in features if names.plain(name) not in present]
    raise InputError(
        f"The fit has the features {some(map(repr, features), 30)}, but these data lack "
        f"{some(map(repr, lacking), 30)}; they have {some(map(repr, columns), 30)}. Rename the "
        "column, or add an empty one for a score that was not measured."
    )
