"""The visits of the subjects that a view shows, and the times that it forecasts for them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.inference.forecasts import forecast_draws
from torchlong.inference.plans import Plan
from torchlong.inference.results import Result
from torchlong.io.new_data import matching_cohort, personalized, reading_of
from torchlong.io.sources import Data
from torchlong.messages import some
from torchlong.shapes.clock.history import ClockHistory
from torchlong.shapes.history import ShapeHistory
from torchlong.shapes.results import shapes_of
from torchlong.shapes.space import Objects


def of_subjects(
    result: Result, names: list[str], data: Cohort | Data | None, options: dict[str, Any]
) -> Cohort:
    """From the data, or else from the scores that the run keeps."""
    if data is not None:
        cohort = matching_cohort(result, data, reading_of(options))
    elif shapes_of(result):
        raise InputError("A run keeps no observed meshes. Give the table of visits too, as data.")
    else:
        subjects, times = result.visits["subject"], result.times
        others = Plan.own(result).others(result)
        cohort = result.cohort(subjects, times, result.data.observed)
        cohort = replace(cohort, others=others, censored=result.data.censored)
    known, where = pd.Index(cohort.subjects), "this fit" if data is None else "these data"
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"There is no subject {some(map(repr, unknown))} in {where}. "
            f"There are {some(map(repr, known.unique()), 5)}."
        )
    return cohort.select(np.concatenate([np.flatnonzero(known == x) for x in names]).tolist())


def fine_times(result: Result, history: Cohort, at: np.ndarray | None) -> pd.DataFrame:
    """For each subject, from the last visit to the end of the forecast."""
    tables = []
    subjects = np.array(history.subjects, object)
    for name, times in pd.Series(history.times).groupby(subjects, sort=False):
        end = _horizon(result, times.max()) if at is None else at.max()
        grid = np.linspace(times.max(), max(end, times.max()), 30)
        tables.append(pd.DataFrame({result.columns.subject: name, result.columns.time: grid}))
    return pd.concat(tables, ignore_index=True)


def shapes_ahead(
    result: Result, history: Cohort, at: np.ndarray | None
) -> tuple[Cohort, Objects, dict[float, list[tuple[Shape, np.ndarray]]]]:
    """In the model's frame: a subject's visits, their fits, and by time each object's forecast."""
    people = personalized(result, history, {})
    seen = people.history
    times = np.array([_horizon(result, history.times.max())]) if at is None else at
    visits = pd.DataFrame({"subject": history.subjects[0], "time": times})
    request = forecast_draws(people, visits, 0.95, 400, 0)
    if isinstance(seen, ClockHistory):
        if not seen.informed:
            raise InputError(
                f"{history.subjects[0]!r} has no shapes. For the scores, give axis='age'."
            )
        request, seen = seen.for_shapes(request), seen.informed
    assert isinstance(seen, ShapeHistory)
    objects = seen.ahead(request)
    ahead = {
        time: [(one.shape, one.deviations) for one in found]
        for time, *found in zip(times.tolist(), *objects.values(), strict=True)
    }
    return seen.cohort, seen.observe(seen.cohort.subjects, seen.cohort.times), ahead


def _horizon(result: Result, last: float) -> float:
    """Half of a usual follow-up later, but not far past the data."""
    times, span = result.visits.groupby("subject")["time"], np.ptp(result.ages(2))
    spans = (times.max() - times.min()).loc[lambda span: span > 0]
    return last + min(spans.median() / 2 if len(spans) else np.inf, span / 5)
