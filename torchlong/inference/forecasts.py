"""Forecasts for personalized subjects, with intervals for what would be observed."""

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri

from torchlong.errors import InputError
from torchlong.inference.personalization import Personalized
from torchlong.messages import some, warn
from torchlong.models.history import ForecastDraws
from torchlong.models.population import tensor
from torchlong.models.scores.persistence import Persistence


def forecast(
    people: Personalized,
    at: pd.DataFrame,
    level: float,
    count: int,
    seed: int,
    carry: bool,
    persistence: Persistence | None,
) -> pd.DataFrame:
    """A cohort's table, in the order of ``at``, with the intervals in further columns."""
    request = forecast_draws(people, at, level, count, seed)
    columns = people.history.forecast(request._replace(carry=carry, persistence=persistence))
    subject, time, features = people.history.result.columns
    table = {subject: list(at["subject"]), time: request.times.numpy()}
    return pd.DataFrame(table | {name: columns.pop(name) for name in features} | columns)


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
    rows = people.sample(count, seed).rows
    noise = ndtri((np.random.default_rng(seed).permutation(len(rows)) + 0.5) / len(rows))
    tails = [(1 - level) / 2, (1 + level) / 2]
    return ForecastDraws(rows, torch.from_numpy(places), tensor(at["time"]), noise, tails)


def _warn_if_far(people: Personalized, at: pd.DataFrame, places: np.ndarray) -> None:
    result, subjects, times = people.history.result, people.subjects, at["time"].to_numpy(float)
    first, last = result.ages(2)
    reach = (last - first) / 2
    if len(result.visits):
        fitted = result.visits.groupby("subject")["time"]
        first = fitted.min().min()
        last = fitted.max().max()
        reach = (fitted.max() - fitted.min()).quantile(0.95)
    own = pd.Series(subjects.times.numpy()).groupby(subjects.subject.numpy())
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
