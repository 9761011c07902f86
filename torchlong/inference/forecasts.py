"""Forecasts for personalized subjects, with intervals for what would be observed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri

from torchlong.data.cohort import with_frame
from torchlong.data.events import INCIDENCE, SURVIVAL
from torchlong.errors import InputError
from torchlong.inference.history import ForecastDraws
from torchlong.inference.personalization import Personalized
from torchlong.messages import some, warn
from torchlong.model.parameters import tensor
from torchlong.model.subjects import Subjects
from torchlong.model.survival import fates

_SURVIVAL_BATCH = 32  # visits


def forecast(
    groups: Sequence[tuple[Personalized, np.ndarray]],
    at: pd.DataFrame,
    level: float,
    count: int,
    seed: int,
    design: np.ndarray | None,
) -> pd.DataFrame:
    """A cohort's table, in the order of ``at``, with the intervals in further columns.

    Each group of subjects comes with a mask of its rows of ``at``. ``design`` has whatever
    the model reads at those visits.
    """
    tables = []
    for people, own in groups:
        request = forecast_draws(people, at[own], level, count, seed)._replace(
            design=None if design is None else tensor(design[own])
        )
        tables.append(_table(people, request).set_axis(np.flatnonzero(own)))
    return pd.concat(tables).sort_index().reset_index(drop=True)


def _table(people: Personalized, request: ForecastDraws) -> pd.DataFrame:
    columns = people.history.forecast(request)
    if people.subjects.model.hazard:
        columns |= _survival(people.subjects, request)
    subject, time, features = people.history.result.columns
    names = [people.subjects.names[k] for k in request.subject.tolist()]
    table = {subject: names, time: request.times.numpy()}
    table |= {name: columns.pop(name) for name in features} | columns
    return with_frame(pd.DataFrame(table), people.history.result.frame)


def forecast_draws(
    people: Personalized, at: pd.DataFrame, level: float, count: int, seed: int
) -> ForecastDraws:
    """With fresh draws. It warns of visits that lie far from the data."""
    places = pd.Index(people.subjects.names).get_indexer(at["subject"])
    if unknown := list(dict.fromkeys(at["subject"][places < 0])):
        raise InputError(
            f"There is no visit of {some(map(repr, unknown))} in the history, and a forecast needs "
            "at least one. Add it, or use the average trajectory."
        )
    _warn_if_far(people, at, places)
    rows, labels, _ = people.for_forecasts(count, seed)
    noise = ndtri((np.random.default_rng(seed).permutation(len(rows)) + 0.5) / len(rows))
    tails = [(1 - level) / 2, (1 + level) / 2]
    visits = torch.from_numpy(places), tensor(at["time"])
    return ForecastDraws(rows, labels, *visits, noise, tails)


def _survival(subjects: Subjects, request: ForecastDraws) -> dict[str, np.ndarray]:
    """The posterior mean of each chance, and its quantiles."""
    batches = zip(
        *(x.split(_SURVIVAL_BATCH) for x in (request.subject, request.times)), strict=True
    )
    given = subjects.values, subjects.data, request.rows, request.labels
    chances = torch.cat([fates(subjects.model, *given, *x) for x in batches], 1).numpy()
    mean, (lower, upper) = chances.mean(0), np.quantile(chances, request.tails, axis=0)
    each = {"": mean, "_lower": np.minimum(lower, mean), "_upper": np.maximum(upper, mean)}
    causes = subjects.model.hazard.causes if subjects.model.hazard else ()
    names = enumerate([SURVIVAL, *(INCIDENCE + x for x in causes)])
    return {name + end: x[:, k] for k, name in names for end, x in each.items()}


def _warn_if_far(people: Personalized, at: pd.DataFrame, places: np.ndarray) -> None:
    result, subjects, times = people.history.result, people.subjects, at["time"].to_numpy(float)
    first, last = result.ages(2)
    reach = (last - first) / 2
    if len(result.visits):
        fitted = result.visits.groupby("subject")["time"]
        first = fitted.min().min()
        last = fitted.max().max()
        reach = (fitted.max() - fitted.min()).quantile(0.95)
    own = pd.Series(subjects.data.times.numpy()).groupby(subjects.data.subject.numpy())
    gaps = np.maximum(own.min().to_numpy()[places] - times, times - own.max().to_numpy()[places])
    far = (gaps > 1.05 * reach) | (np.maximum(first - times, times - last) > (last - first) / 4)
    if far.any():
        time = result.columns.time
        pairs = zip(at["subject"][far], times[far], strict=True)
        which = some(f"{s} at {time} {t:g}" for s, t in pairs)
        warn(
            f"These forecasts extrapolate far, and their intervals assume that the model still "
            f"holds: {which}. The fit saw {time} from {first:.4g} to {last:.4g}, and few of "
            f"its subjects' visits span more than {reach:.3g} of {time}."
        )
