"""Forecasts for personalized subjects, with intervals for what would be observed."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri

from torchlong.errors import InputError
from torchlong.inference.backtest import Persistence
from torchlong.inference.personalization import ForecastDraws, Personalized
from torchlong.inference.shape_forecasts import forecast_shapes
from torchlong.messages import some, warn
from torchlong.models.population import tensor
from torchlong.models.results import Result

_CELLS_PER_BATCH = 2**21


def forecast(
    people: Personalized,
    at: pd.DataFrame,
    level: float,
    count: int,
    seed: int,
    carry: bool | Persistence | None,
) -> pd.DataFrame:
    """A cohort's table, in the order of ``at``, with the intervals in further columns.

    ``carry`` is a flag for shapes, and for numbers what the backtest found.
    """
    request = forecast_draws(people, at, level, count, seed)
    if people.prepared is None:
        columns = _of_scores(people, request, carry if isinstance(carry, Persistence) else None)
    else:
        columns = forecast_shapes(people, request, bool(carry))
    subject, time, features = people.result.columns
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
    return ForecastDraws(
        rows,
        torch.from_numpy(places),
        tensor(at["time"]),
        noise,
        [(1 - level) / 2, (1 + level) / 2],
    )


def _of_scores(
    people: Personalized, request: ForecastDraws, lasting: Persistence | None
) -> dict[str, Any]:
    result, subjects, (rows, subject, times, noise, tails) = people.result, people.subjects, request
    features = result.columns.features
    law, parameters = subjects.population.noise
    batch, parts = max(1, _CELLS_PER_BATCH // (len(rows) * len(features))), []
    for who, when in zip(subject.split(batch), times.split(batch), strict=True):
        curves = subjects.predict(rows, who, when)
        seen = law._scatter(curves, parameters, noise)
        parts.append(
            np.concatenate([curves.numpy().mean(0)[None], np.quantile(seen, tails, axis=0)])
        )
    values = np.concatenate(parts, 1)
    if not np.isfinite(values).all():
        raise InputError("The curves cannot be followed that far. Ask for times nearer the visits.")
    if lasting:
        history = torch.cat(
            [x.predict(rows[:, chosen]).mean(0) for chosen, x in subjects.chunks(len(rows))]
        )
        values += lasting.correction(subjects, history, subject, times, tensor(values[0])).numpy()
    columns: dict[str, Any] = {}
    for name, own, bounds in zip(
        features, values.transpose(2, 0, 1), score_bounds(result), strict=True
    ):
        columns |= dict(
            zip((name, f"{name}_lower", f"{name}_upper"), own.clip(*bounds), strict=True)
        )
    return columns


def score_bounds(result: Result) -> list[tuple[float, float]]:
    """A score's range, if no fitted value left it; otherwise none."""
    assert result.observed is not None
    found = []
    for name, seen in zip(result.columns.features, result.observed.T, strict=True):
        low, high = sorted(result.settings.get("range", {}).get(name, (-np.inf, np.inf)))
        found.append((-np.inf, np.inf) if ((seen < low) | (seen > high)).any() else (low, high))
    return found


def _warn_if_far(people: Personalized, at: pd.DataFrame, places: np.ndarray) -> None:
    result, subjects, times = people.result, people.subjects, at["time"].to_numpy(float)
    first, last = result.ages(2)
    reach = (last - first) / 2
    if len(result.visits):
        fitted = result.visits.groupby("subject")["time"]
        first, last, reach = (
            fitted.min().min(),
            fitted.max().max(),
            (fitted.max() - fitted.min()).quantile(0.95),
        )
    own = pd.Series(subjects.times.numpy()).groupby(subjects.subject.numpy())
    gaps = np.maximum(own.min().to_numpy()[places] - times, times - own.max().to_numpy()[places])
    far = (gaps > 1.05 * reach) | (np.maximum(first - times, times - last) > (last - first) / 4)
    if far.any():
        time = result.columns.time
        which = some(
            f"{s} at {time} {t:g}" for s, t in zip(at["subject"][far], times[far], strict=True)
        )
        warn(
            f"These forecasts extrapolate far, and their intervals assume that the model still "
            f"holds: {which}. The fit saw {time} from {first:.4g} to {last:.4g}, and few of "
            f"its subjects' visits span more than {reach:.3g} of {time}."
        )
