"""Subjects' meshes, and their forecasts: at the mean factors, whose scatter acts to first order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.geometry.objects import Part
from torchlong.inference.history import ForecastDraws, History
from torchlong.shapes import rates
from torchlong.shapes.anatomy.subjects import OwnAnatomies
from torchlong.shapes.carry import carried
from torchlong.shapes.comparisons import Comparison
from torchlong.shapes.norms import centiles
from torchlong.shapes.residuals import across, variance_parts, volume
from torchlong.shapes.results import ShapeResult
from torchlong.shapes.space import Objects


class Forecast(NamedTuple):
    """Of one object at one visit: a deviation per point, and the volume with its two bounds."""

    shape: Shape
    deviations: np.ndarray
    volumes: np.ndarray

    def moved(self, motion: np.ndarray) -> "Forecast":
        growth = np.linalg.det(motion)
        deviations = growth ** (1 / (len(motion) - 1)) * self.deviations
        return Forecast(self.shape.moved(motion), deviations, growth * self.volumes)


@dataclass(frozen=True, eq=False)
class ShapeHistory(History):
    """The ``cohort`` is in the model's frame, where any ``motions`` took it."""

    result: ShapeResult
    cohort: Cohort
    motions: np.ndarray | None
    comparison: Comparison | None

    @property
    def sound(self) -> np.ndarray:
        """The visits that count, and whose pose is known."""
        return np.arange(len(self.cohort))

    def with_draws(self, effects: Tensor) -> "ShapeHistory":
        """For posteriors ``(subjects, draws, p)`` that more than the shapes tell.

        The paper's model needs only the draws that come with a request.
        """
        return self

    @property
    def anatomies(self) -> OwnAnatomies | None:
        return None

    def observe(
        self, subjects: Sequence[str], times: np.ndarray, design: Tensor | None = None
    ) -> Objects:
        """These subjects' shapes, free of noise, in the model's frame."""
        rows = super().table().set_index("subject").loc[list(subjects)]
        return self.result.shapes.observe(rows, times, design)

    def table(self) -> pd.DataFrame:
        result, table, data = self.result, super().table(), self.subjects.data
        if not rates.has_rates(result):
            return table
        subjects, times = self.cohort.subjects, self.cohort.times
        visits = pd.DataFrame({"subject": subjects, "time": times})
        growth = 1 if self.motions is None else np.linalg.det(self.motions)
        net = self.observe(subjects, times)
        shifted = data.visit_design.shape[1]
        kinds = {"observed": self.cohort.objects, "net": net}
        kinds["fitted"] = self.observe(subjects, times, data.visit_design) if shifted else net
        objects, suspects = {}, ~np.isin(visits.index, self.sound)
        for name in rates.volumes(result):
            sizes = {k: np.array([*map(volume, x[name])]) / growth for k, x in kinds.items()}
            objects[name] = rates.net_of_shifts(visits.assign(**sizes), suspects)
        table = rates.with_subject_rates(result, table, objects, self.observe, self.anatomies)
        terms = pd.DataFrame(data.design.numpy(), data.names)
        return table.assign(**centiles(result, objects, terms))

    def as_result(self) -> ShapeResult:
        """The fitted model, with these subjects in the place of its own."""
        data, visits = self.subjects.data, {"subject": self.cohort.subjects}
        design, shifting = (
            x.numpy() if x.shape[1] else None for x in (data.design, data.visit_design)
        )
        table = pd.DataFrame(visits | {"time": self.cohort.times})
        kept = replace(self.result.data, visits=table, design=design, visit_design=shifting)
        theirs = replace(self.result, individuals=self.table(), data=kept, motions=self.motions)
        return theirs.kind.measured_result(self)[0]

    def forecast(self, request: ForecastDraws) -> dict[str, Any]:
        """Aligned shapes come back in the pose of their subject's last sound visit."""
        ends, columns = self.subjects.data.counts.cumsum(0)[request.subject], dict[str, Any]()
        lasts = self.sound[np.searchsorted(self.sound, ends.numpy()) - 1]
        for name, found in self.ahead(request).items():
            if self.motions is not None:
                found = list(map(Forecast.moved, found, np.linalg.inv(self.motions[lasts])))
            columns |= _columns(self.result, name, found, request.tails[1])
        return columns

    def ahead(self, request: ForecastDraws) -> dict[str, list[Forecast]]:
        """By object, in the model's frame."""
        subjects, subject = self.subjects.given(request.labels), request.subject
        draws = subjects.predict(request.rows, subject, request.times, request.design)
        points = _around(self.result, draws.mean(0), request.design)
        counts = torch.zeros_like(subject)
        if self.comparison:
            past = subjects.predict(request.rows)
            points += carried(self.result, self.comparison, subjects, past.mean(0))[subject, None]
            # The visits then fix the level, whatever the model takes it for.
            draws = draws - (subjects.total(past) / subjects.data.counts[:, None])[:, subject]
            counts = subjects.data.counts[subject]
        return _forecasts(self.result, points, draws, counts.tolist(), request)


def forecast_unseen(result: ShapeResult, draws: Tensor, request: ForecastDraws) -> dict[str, Any]:
    """By column, from factors ``(draws, visits, f)`` of subjects who have no shapes."""
    draws, columns = result.shapes.shifted(draws, request.design), dict[str, Any]()
    points = _around(result, draws.mean(0), request.design)
    for name, found in _forecasts(result, points, draws, [0] * len(points), request).items():
        columns |= _columns(result, name, found, request.tails[1])
    return columns


def _around(result: ShapeResult, factors: Tensor, design: Tensor | None) -> Tensor:
    """``(visits, 1 + f, m, d)``: the points at the factors, and a step along each."""
    steps = result.shapes.factor_steps
    nudged = (factors[:, None] + torch.cat([0 * steps[None], steps.diag()])).flatten(0, 1)
    points = result.shapes.points(nudged).unflatten(0, (len(factors), -1))
    return (points.transpose(0, 1) + result.shapes.moves(design)).transpose(0, 1)


def _forecasts(
    result: ShapeResult, points: Tensor, draws: Tensor, counts: list[int], request: ForecastDraws
) -> dict[str, list[Forecast]]:
    """``counts`` are of the visits that each forecast carries."""
    trajectory = result.shapes
    trajectory.warn_of_folds(points[:, 0].numpy())
    departures = ((draws - draws.mean(0)) / result.shapes.factor_steps).movedim(1, 0).numpy()
    who = result.visits["subject"].to_numpy(object)
    volumes = variance_parts(result.local["volume_residuals"], who)
    forecasts, end = {}, 0
    for index, part in enumerate(trajectory.parts):
        own = slice(end, end := end + part.size)
        scatters = result.local["point_variances"][:, own], volumes[:, index]
        visits = zip(points[:, :, own].numpy(), departures, counts, strict=True)
        forecasts[part.name] = [
            _one(part, family, departure, [_unexplained(x, count) for x in scatters], request)
            for family, departure, count in visits
        ]
    return forecasts


def volume_column(result: ShapeResult, name: str) -> str:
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
) -> Forecast:
    """From the points at the mean and a step along each factor, and draws in those steps."""
    shape = Shape(points[0], part.cells)
    slopes = across(shape, part.paired, points[1:] - points[0])
    covariance = departures.T @ departures / len(departures)
    variances = np.einsum("amd,ab,bmd->m", slopes, covariance, slopes)
    size, *others = np.log([volume(Shape(one, part.cells)) for one in points])
    clean = np.exp(size + departures @ (np.array(others) - size))
    seen = clean + request.noise * np.sqrt(scatters[1])
    volumes = np.append(np.exp(size), np.quantile(seen, request.tails).clip(0))
    return Forecast(shape, np.sqrt(variances + scatters[0]), volumes)


def _columns(
    result: ShapeResult, name: str, found: list[Forecast], upper_tail: float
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
