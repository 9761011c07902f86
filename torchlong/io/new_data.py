"""New data for a fitted model: read as the fit's were, and held to its features."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import stored
from torchlong.data.frames import in_frame_of_fit
from torchlong.data.landmarks import with_landmarks
from torchlong.data.shape import ABSENT
from torchlong.data.slips import doubt_codes
from torchlong.data.visit_covariates import by_visit, columns_of
from torchlong.errors import InputError
from torchlong.geometry.devices import choose_device
from torchlong.inference.personalization import Personalized
from torchlong.inference.results import Result
from torchlong.io.cohorts import as_cohort, read_sound_rows
from torchlong.io.shapes.files import is_volume
from torchlong.io.side_tables import check_time_name, open_like
from torchlong.io.sources import Data
from torchlong.io.tables import names, roles
from torchlong.io.tables.layouts import arranged
from torchlong.io.tables.levels import level_numbers, named_levels
from torchlong.io.tables.reading import Reading
from torchlong.io.tables.table import Table, text_of
from torchlong.io.tables.units import spelling
from torchlong.messages import refuse, some, warn


def personalized(
    result: Result,
    data: Cohort | Data | None,
    options: dict[str, Any],
    device: str | torch.device = "auto",
) -> Personalized:
    """With no data, the fit's own subjects."""
    cohort = None if data is None else matching_cohort(result, data, reading_of(options))
    return Personalized.of(result, cohort, choose_device(device, result.has_shapes).device)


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
    features = result.columns.features
    cohort = as_cohort(data, reading) if isinstance(data, Cohort) else _read(result, data, reading)
    cohort = _with_levels_of_fit(result, in_frame_of_fit(cohort, result.frame))
    objects, columns = _meshes_of(result), _columns(cohort)
    for name, then in result.settings.get("stated", {}).items():
        if spelling(now := cohort.stated.get(name, then)) != spelling(then):
            raise InputError(f"{name!r} is {now!r} in these data, and was {then!r} in the fit's.")
    if len(cohort.objects) == len(objects) == 1:  # a lone object answers to any name
        columns = {k: x for k, x in columns.items() if k not in cohort.objects}
        columns[objects[0]] = cohort.shapes
    _check_features(result, list(columns))
    plain = {names.plain(name): column for name, column in columns.items()}
    empty = np.full(len(cohort), np.nan)
    chosen = {name: columns.get(name, plain.get(names.plain(name), empty)) for name in features}
    for name, column in chosen.items():
        if name in objects and not isinstance(column, tuple) and np.isnan(column).all():
            chosen[name] = (ABSENT,) * len(cohort)
        elif isinstance(column, tuple) != (name in objects):
            kind = "meshes" if name in objects else "numbers"
            raise InputError(f"The fit has {kind} in {name}, and these data do not.")
    numbers = [column for name, column in chosen.items() if name not in objects]
    cohort = replace(
        cohort,
        columns=cohort.columns._replace(time=result.columns.time, features=features),
        objects={name: chosen[name] for name in objects},
        values=np.stack(numbers, 1) if numbers else None,
        censored=_censored(cohort, [name for name in chosen if name not in objects]),
    )
    if objects and not numbers:
        return cohort.select(np.flatnonzero(cohort.present.any(1)).tolist())
    return with_landmarks(cohort) if result.has_shapes else cohort


def _with_levels_of_fit(result: Result, cohort: Cohort) -> Cohort:
    """Matched by name, whatever their numbers in this cohort."""
    known = {names.plain(name): x for name, x in result.settings.get("levels", {}).items()}
    columns, fitted = cohort.numbers, {*map(names.plain, result.columns.features)}
    for name, words in cohort.levels.items():
        if not (levels := known.get(names.plain(name))):
            if names.plain(name) in fitted:
                counts = some((f"{word!r} as {k}" for k, word in enumerate(words)), 30)
                warn(f"The fit knows {name!r} by its numbers alone, and takes {counts}.")
            continue
        numbers, seen = level_numbers(levels), np.isfinite(columns[name])
        own = np.array([numbers.get(x, numbers.get(x.casefold(), np.nan)) for x in words])
        places = columns[name][seen].astype(int)
        if unknown := [words[k] for k in np.unique(places) if np.isnan(own[k])]:
            raise InputError(
                f"{name!r} is {some(map(repr, unknown))} in these data, and the fit knows only the "
                f"levels {some(map(repr, levels), 30)}."
            )
        columns[name] = np.where(seen, own[np.nan_to_num(columns[name]).astype(int)], np.nan)
    if not cohort.levels:
        return cohort
    values = np.stack([*columns.values()], 1)
    return replace(cohort, values=values, levels=result.settings.get("levels", {}))


def _censored(cohort: Cohort, scores: list[str]) -> np.ndarray | None:
    if cohort.censored is None or not scores:
        return None
    sides = pd.DataFrame(cohort.censored, columns=[*map(names.plain, cohort.numbers)])
    return sides.reindex(columns=[*map(names.plain, scores)], fill_value=0).to_numpy(np.int8)


def _read(result: Result, data: Data, given: Reading) -> Cohort:
    """What the user leaves unsaid is as it was for the fit."""
    table, reading = open_like(data, given, result.columns)
    if given.mirror is None:
        reading = replace(reading, mirror=_mirrors(result, table))
    if given.missing is None:
        reading = replace(reading, missing=result.settings.get("missing"))
    reading = replace(
        reading, levels=result.settings.get("levels", {}) | named_levels(given.levels)
    )
    if given.label is None and any(map(is_volume, table.cells.head(1000).to_numpy().flat)):
        reading = replace(reading, label=result.settings.get("label"))
    # A fit's covariates say nothing of what a row measures.
    known = stored(result.settings) + by_visit(result.settings)
    features = given.features or result.columns.features
    reading = replace(reading, features=features, covariates=(*columns_of(known),))
    table, reading = arranged(table, reading)
    if given.features is None:
        reading = replace(reading, features=_columns_to_read(result, table))
    cohort, problems = read_sound_rows(table, reading)
    refuse(problems)
    assert cohort is not None
    doubt_codes(cohort, {} if "noise_law" in result.settings else result.settings.get("range", {}))
    if not given.time:
        check_time_name(cohort.columns.time, result.columns.time)
    return cohort


def _mirrors(result: Result, table: Table) -> list[str]:
    """Those of the fit's that can apply: a rule whose value is there, or a subject who is."""
    if not (words := result.settings.get("mirror")):
        return []
    cells = {text_of(cell).casefold() for cell in table.cells.to_numpy().flat}
    columns = {name.casefold() for name in table.cells}

    def applies(word: str) -> bool:
        name, equals, value = word.casefold().partition("=")
        return name in columns and value in cells if equals else {*name.split("/")} <= cells

    return [*filter(applies, words)]


def _columns_to_read(result: Result, table: Table) -> list[str]:
    """Objects may have other names in the table, as those drawn from one volume do."""
    present, objects = list(table.cells), _meshes_of(result)
    lacking = _lacking(result.columns.features, present)
    wanted = [name for name in result.columns.features if name not in lacking]
    if not set(objects) & set(lacking):
        _check_features(result, present)
        return wanted
    meshes = [name for name in present if name and roles.holds_shapes(table, name)]
    if not meshes:
        _check_features(result, present)
    return meshes + [name for name in wanted if name not in objects]


def _meshes_of(result: Result) -> list[str]:
    """The features that are neither numbers, nor landmarks in columns."""
    return [x for x in result.settings.get("objects", ()) if x in result.columns.features]


def _columns(cohort: Cohort) -> dict[str, Any]:
    """Its features, and the numbers that reading left out of them."""
    spare = {} if cohort.others is None else dict(cohort.others.select_dtypes("number").items())
    meshes = {k: x for k, x in cohort.objects.items() if k in cohort.columns.features}
    return spare | meshes | cohort.numbers


def _lacking(features: tuple[str, ...], columns: list[str]) -> list[str]:
    present = {*map(names.plain, columns)}
    return [name for name in features if names.plain(name) not in present]


def _check_features(result: Result, columns: list[str]) -> None:
    """Of shapes with scores, either channel may be left out whole."""
    features, lacking = result.columns.features, _lacking(result.columns.features, columns)
    if lacking and tuple(lacking) not in [x.columns.features for x in result.parts.values()]:
        raise InputError(
            f"The fit has the features {some(map(repr, features), 30)}, but these data lack "
            f"{some(map(repr, lacking), 30)}; they have {some(map(repr, columns), 30)}. Rename "
            "the column, or add an empty one for a score that was not measured."
        )
