"""The visits, subjects and values that a question to a fit is about."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import from_design, per_subject, stored
from torchlong.data.drawing import draw_surfaces
from torchlong.data.events import NO, YES
from torchlong.data.visit_covariates import by_visit, columns_of
from torchlong.errors import InputError
from torchlong.geometry.devices import choose_device
from torchlong.inference.personalization import Personalized
from torchlong.inference.results import Result
from torchlong.io.new_data import personalized, reading_of
from torchlong.io.side_tables import read_column, read_visits
from torchlong.io.sources import Data
from torchlong.io.tables.table import text_of
from torchlong.messages import refuse, some
from torchlong.shapes.anatomy.recall import RecalledHistory, can_recall, recognised
from torchlong.shapes.clock.history import ClockHistory
from torchlong.shapes.history import ShapeHistory
from torchlong.shapes.results import ShapeResult

When: TypeAlias = Cohort | Data | float | Sequence[float] | np.ndarray
"""A table of subjects and times, or some times for every subject."""

BySubject: TypeAlias = str | pd.Series | Mapping[Any, Any]
"""One value per subject: by the subjects' names, or the name of a column."""


def visits_at(
    result: Result,
    at: When,
    subjects: Sequence[str],
    options: dict[str, Any],
    origins: Mapping[str, float],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The subjects and times; and any columns of ``at`` that the fit reads at each visit."""
    if not isinstance(at, Real | list | tuple | range | np.ndarray | pd.Series | pd.Index):
        wanted = columns_of(by_visit(result.settings))
        return read_visits(at, reading_of(options), result.columns, origins, wanted)
    times = pd.to_numeric(pd.Series(np.ravel(np.asarray(at))), errors="coerce").astype(float)
    if not (len(times) and np.isfinite(times).all()):
        raise InputError(f"at must be a table of visits, or some finite times; not {at!r}.")
    levels = [list(dict.fromkeys(subjects)), times]
    pairs = pd.MultiIndex.from_product(levels, names=["subject", "time"])
    return pairs.to_frame(index=False), pd.DataFrame(index=range(len(pairs)))


def for_forecasts(
    result: Result, cohort: Cohort, at: pd.DataFrame, device: str | torch.device
) -> list[tuple[Personalized, np.ndarray]]:
    """Any subjects that the run recalls, and the others; each with their rows of ``at``."""
    chosen = choose_device(device, result.has_shapes).device
    known = recognised(result, cohort)
    recalled, groups = at["subject"].isin(known).to_numpy(), []
    if others := [row for row, name in enumerate(cohort.subjects) if name not in known]:
        cohort = cohort.select(others)
        for name, shapes in cohort.objects.items():
            refuse([*draw_surfaces(shapes, name).values()])
        groups.append((Personalized.of(result, cohort, chosen), ~recalled))
    if known:
        assert can_recall(result)
        history = RecalledHistory.of(result.working_on(chosen), known)
        groups.append((Personalized(history, [*known]), recalled | (not others)))
    return groups


def new_shapes(result: Result, cohort: Cohort, device: str | torch.device) -> ShapeResult:
    """The fit of the shapes, with those subjects in the place of its own."""
    history = personalized(result, cohort, {}, device).history
    shapes = history.informed if isinstance(history, ClockHistory) else history
    if not isinstance(shapes, ShapeHistory):
        raise InputError("These visits have scores, but no shapes.")
    return shapes.as_result()


def values_by_subject(
    result: Result, given: BySubject, data: Cohort | Data | None, options: dict[str, Any]
) -> pd.Series:
    """A column is looked for in the data, or with none among the fit's covariates."""
    if not isinstance(given, str):
        values = pd.Series(given)
        textual = values.index.dtype == object or pd.api.types.is_string_dtype(values.index)
        if not (isinstance(given, Mapping) or values.index.name or textual):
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
    given = {name.casefold(): name for name in known}.get(given.casefold(), given)
    if given not in known:
        raise InputError(
            f"{given!r} is no covariate of this fit, which has {some(map(repr, known)) or 'none'}. "
            "Give the table that has that column too."
        )
    return known[given].set_axis(result.subject_design().index)


def event_times(
    result: Result,
    events: BySubject,
    where: BySubject | None,
    data: Cohort | Data | None,
    options: dict[str, Any],
) -> pd.Series:
    """Of the subjects who had the event, in the fit's order."""
    times = values_by_subject(result, events, data, options)
    if where is not None:
        had = values_by_subject(result, where, data, options).map(_had)
        times = times[had.reindex(times.index, fill_value=False).astype(bool)]
    places = pd.Index(result.individuals["subject"]).get_indexer(times.index)
    return times.iloc[np.argsort(places, kind="stable")]


def _had(value: Any) -> bool:
    word = "0" if pd.isna(value) else str(value).casefold().removesuffix(".0")
    if word not in YES | NO:
        raise InputError(f"where must hold 1 or 0 for each subject, not {value!r}.")
    return word in YES
