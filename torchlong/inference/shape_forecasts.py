"""Forecasts of shapes: at the mean factors, whose scatter acts to first order."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri

from torchlong.data.shape import Shape
from torchlong.inference import anatomy
from torchlong.inference.own_anatomy import Measurement, anatomy_trajectory
from torchlong.inference.own_forecasts import forecast_own
from torchlong.inference.personalization import ForecastDraws, Personalized
from torchlong.models.results import Result
from torchlong.models.shape.objects import Part
from torchlong.models.shape.population import factor_steps, shape_trajectory


class _Forecast(NamedTuple):
    """Of one object at one visit: a deviation per point, and the volume with its two bounds."""

    shape: Shape
    deviations: np.ndarray
    volumes: np.ndarray

    def moved(self, motion: np.ndarray) -> "_Forecast":
        growth = np.linalg.det(motion)
        deviations = growth ** (1 / (len(motion) - 1)) * self.deviations
        return _Forecast(self.shape.moved(motion), deviations, growth * self.volumes)


def forecast_shapes(people: Personalized, request: ForecastDraws, carry: bool) -> dict[str, Any]:
    """By column."""
    columns: dict[str, Any] = {}
    for name, found in forecast_objects(people, request, carry).items():
        columns |= _columns(people.result, name, found, request.tails[1])
    return columns


def forecast_objects(
    people: Personalized, request: ForecastDraws, carry: bool
) -> dict[str, list[_Forecast]]:
    """By object. Aligned shapes come back in the pose of their subject's last sound visit."""
    if carry and people.measurement:
        forecasts = _of_own_anatomies(people.measurement, request)
    else:
        forecasts = _of_curves(people, request, carry)
    if people.motions is None:
        return forecasts
    lasts = people.subjects.counts.cumsum(0).numpy() - 1
    if people.measurement:  # the pose of a failed visit is not known
        sound = np.flatnonzero(people.measurement.weights)
        lasts = sound[np.searchsorted(sound, lasts, "right") - 1]
    back = np.linalg.inv(people.motions[lasts[request.subject.numpy()]])
    return {name: list(map(_Forecast.moved, found, back)) for name, found in forecasts.items()}


def _of_own_anatomies(found: Measurement, request: ForecastDraws) -> dict[str, list[_Forecast]]:
    trajectory = anatomy_trajectory(found.result)
    points, deviations, volumes = forecast_own(found, request)
    objects = zip(trajectory.objects(points).items(), trajectory.ruler.layout.points, strict=True)
    return {
        name: list(map(_Forecast, shapes, deviations[:, own], volumes[:, index]))
        for index, ((name, shapes), own) in enumerate(objects)
    }


def _of_curves(
    people: Personalized, request: ForecastDraws, carry: bool
) -> dict[str, list[_Forecast]]:
    result, subjects, subject = people.result, people.subjects, request.subject
    trajectory, steps = shape_trajectory(result), factor_steps(result)
    history, draws = (
        subjects.predict(request.rows),
        subjects.predict(request.rows, subject, request.times),
    )
    nudged = (draws.mean(0)[:, None] + torch.cat([0 * steps[None], steps.diag()])).flatten(0, 1)
    points = trajectory.points(nudged[:, 0], nudged[:, 1:])
    points, counts = points.unflatten(0, (len(subject), -1)), torch.zeros_like(subject)
    if carry and people.comparison:
        points += anatomy.carried(people.comparison, subjects, history.mean(0))[subject, None]
        # The visits then fix the level, whatever the model takes it for.
        draws = draws - (subjects.total(history) / subjects.counts[:, None])[:, subject]
        counts = subjects.counts[subject]
    trajectory.warn_of_folds(points[:, 0].numpy())
    departures = ((draws - draws.mean(0)) / steps).movedim(1, 0).numpy()

    who = result.visits["subject"].to_numpy(object)
    volumes, forecasts, end = (
        anatomy.variance_parts(result.local["volume_residuals"], who),
        dict[str, list[_Forecast]](),
        0,
    )
    for index, part in enumerate(trajectory.parts):
        own = slice(end, end := end + part.size)
        scatters = result.local["point_variances"][:, own], volumes[:, index]
        found = [
            _one(part, family, departure, [_unexplained(x, count) for x in scatters], request)
            for family, departure, count in zip(
                points[:, :, own].numpy(), departures, counts.tolist(), strict=True
            )
        ]
        forecasts[part.name] = found
    return forecasts


def volume_column(result: Result, name: str) -> str:
    return "volume" if result.columns.features == (name,) != ("volume",) else f"{name}_volume"


def _unexplained(variances: np.ndarray, count: int) -> np.ndarray:
    """A visit's own scatter, and what ``count`` carried visits leave unknown of the subject's."""
    own, within = variances
    return within + own * (within + 1e-300) / (count * own + within + 1e-300)


def _one(
    part: Part,
    points: np.ndarray,
    departures: np.ndarray,
    scatters: list[np.ndarray],
    request: ForecastDraws,
) -> _Forecast:
    """From the points at the mean and a step along each factor, and draws in those steps."""
    shape = Shape(points[0], part.cells)
    slopes = anatomy.across(shape, part.paired, points[1:] - points[0])
    variances = np.einsum(
        "amd,ab,bmd->m", slopes, departures.T @ departures / len(departures), slopes
    )
    size, *others = np.log([anatomy.volume(Shape(one, part.cells)) for one in points])
    seen = np.exp(size + departures @ (np.array(others) - size)) + request.noise * np.sqrt(
        scatters[1]
    )
    volumes = np.append(np.exp(size), np.quantile(seen, request.tails).clip(0))
    return _Forecast(shape, np.sqrt(variances + scatters[0]), volumes)


def _columns(
    result: Result, name: str, found: list[_Forecast], upper_tail: float
) -> dict[str, Any]:
    (shapes, deviations, volumes), columns = zip(*found, strict=True), dict[str, Any]()
    if name not in result.columns.features:  # landmarks that came as columns
        values = np.stack([shape.points.flatten().numpy() for shape in shapes])
        reach = ndtri(upper_tail) * np.repeat(deviations, shapes[0].points.shape[1], axis=1)
        for feature, value, half in zip(result.columns.features, values.T, reach.T, strict=True):
            columns |= {
                feature: value,
                f"{feature}_lower": value - half,
                f"{feature}_upper": value + half,
            }
        return columns
    columns = {name: list(shapes), f"{name}_uncertainty": list(deviations)}
    if np.isfinite(volumes).any():
        labels = [volume_column(result, name) + end for end in ("", "_lower", "_upper")]
        columns |= dict(zip(labels, np.transpose(volumes), strict=True))
    return columns
