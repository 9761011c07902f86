"""Forecasts of subjects with an anatomy of their own, whose uncertainty acts to first order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.inference.history import ForecastDraws
from torchlong.messages import some, warn
from torchlong.model.parameters import tensor
from torchlong.model.subjects import Subjects
from torchlong.shapes.anatomy.classes import Slopes, find_classes
from torchlong.shapes.anatomy.paces import Paces
from torchlong.shapes.anatomy.posteriors import Measurement, anatomy_trajectory
from torchlong.shapes.anatomy.subjects import OwnAnatomies
from torchlong.shapes.history import Forecast, PaceChances, ShapeHistory
from torchlong.shapes.trajectory import Objects
from torchlong.threads import serial_blas
from torchlong.workers import Workers


class Outlook(NamedTuple):
    """All that forecasts need. ``weights (visits, objects)`` are of the subjects' visits."""

    anatomies: OwnAnatomies
    subjects: Subjects
    weights: np.ndarray
    paces: list[Paces]


@dataclass(frozen=True, eq=False)
class AnatomyHistory(ShapeHistory):
    measurement: Measurement

    @property
    def sound(self) -> np.ndarray:
        return np.flatnonzero(self.measurement.weights)

    def table(self) -> pd.DataFrame:
        classes = anatomy_trajectory(self.result).classes
        return super().table().assign(**classes.columns(self.measurement.slopes) if classes else {})

    def with_classes(self, count: int, seed: int, workers: Workers) -> "AnatomyHistory":
        """Found among the subjects of all processes. Its result has them too."""
        found, trajectory = self.measurement, anatomy_trajectory(self.result)
        names, *parts = (
            np.concatenate(x)
            for x in zip(
                *workers.join([(np.array(self.subjects.names, object), *found.slopes)]), strict=True
            )
        )
        harmonics, points = trajectory.law.harmonics, trajectory.deformation.template.numpy()
        arms = (points - points.mean(0))[trajectory.ruler.layout.vertex]
        places = harmonics.coefficients(np.vstack([np.ones(len(arms)), arms.T / arms.std()])).T
        slopes = Slopes(*(x[np.argsort(names)] for x in parts))
        classes = workers.lead(lambda: find_classes(slopes, places, count, seed))
        own = pd.DataFrame(classes.columns(found.slopes), self.subjects.names)
        result = replace(
            self.result,
            shapes=replace(trajectory, classes=classes),
            parameters=self.result.parameters | classes.named(classes.shares),
            individuals=self.result.individuals.join(own, on="subject"),
        )
        found = replace(found, result=result)
        return replace(self, result=result, cases=found.subjects, measurement=found)

    def with_paces(self, paces: PaceChances) -> "AnatomyHistory":
        return replace(self, measurement=replace(self.measurement, known_paces=paces))

    def observe(self, subjects: Sequence[str], times: np.ndarray) -> Objects:
        return self.measurement.anatomies.observe(subjects, times)

    def needs_draws(self, carry: bool) -> bool:
        return not carry

    def ahead(self, request: ForecastDraws) -> dict[str, list[Forecast]]:
        if not request.carry:
            return super().ahead(request)
        found = self.measurement
        weights = found.weights[:, None] * found.cohort.present
        outlook = Outlook(found.anatomies, self.subjects, weights, found.paces)
        return forecast_shapes(outlook, request)


def warn_of_left_out(cohort: Cohort, weights: np.ndarray) -> None:
    if left_out := np.flatnonzero(weights == 0).tolist():
        warn(
            "These visits were left out, since the subject's other visits contradict them as "
            f"they would a failed segmentation: {some(map(cohort.describe, left_out))}."
        )


def forecast_shapes(outlook: Outlook, request: ForecastDraws) -> dict[str, list[Forecast]]:
    """By object, in the model's frame."""
    trajectory = outlook.anatomies.trajectory
    points, deviations, volumes = _forecast(outlook, request)
    parts = zip(trajectory.objects(points).items(), trajectory.ruler.layout.points, strict=True)
    return {
        name: list(map(Forecast, shapes, deviations[:, own], volumes[:, index]))
        for index, ((name, shapes), own) in enumerate(parts)
    }


@serial_blas()
def _forecast(outlook: Outlook, request: ForecastDraws) -> tuple[np.ndarray, ...]:
    """The points ``(visits, m, d)``, a deviation for each, and ``(visits, objects, 3)`` volumes.

    The deviations and the volumes' bounds are of what would be observed.
    """
    (anatomies, subjects, weights, all_paces), times = outlook, request.times.numpy()
    trajectory, subject = anatomies.trajectory, request.subject.numpy()
    layout, harmonics = trajectory.ruler.layout, trajectory.law.harmonics
    noise, unknown = trajectory.law.variances()[2], trajectory.spread_of_anatomies()
    names = np.array(subjects.names, object)[subject]
    points = anatomies.points(names, times)
    spans = times - anatomies.centres[pd.Index(anatomies.effects["subject"]).get_indexer(names)]
    weighted = tensor(np.stack([weights, weights * subjects.data.times.numpy()[:, None]]))
    totals, moments = subjects.total(weighted).numpy()[..., harmonics.objects]
    quantiles = (np.arange(len(request.noise)) + 0.5) / len(request.noise)

    deviations, volumes = [], np.full((len(times), len(layout.each), 3), np.nan)
    each = zip(points, subject, times, spans, volumes, strict=True)
    for shape, who, time, ahead, own_volumes in each:
        paces, counts = all_paces[who], totals[who]
        since = np.where(counts > 0, time - moments[who] / counts.clip(1e-300), ahead)
        # Of an object that was never seen, the subject's anatomy is as open as anyone's.
        level = np.where(counts > 0, noise / counts.clip(1e-9), unknown)
        variances = noise + level + since**2 * paces.variances
        shares = paces.chances.cumsum() - paces.chances / 2
        centred = paces.changes - paces.chances @ paces.changes
        departures = ahead * np.interp(quantiles, shares, centred)
        by_pace = harmonics.patterns @ paces.effects
        total = harmonics.patterns**2 @ variances + by_pace**2 * departures.var()
        deviations.append(np.sqrt(layout.at_points(total)))

        sizes, directions = layout.sizes(shape), layout.directions(shape)
        for index, (topology, vertices, own) in enumerate(layout):
            if topology.encloses:
                gradient = np.zeros(len(sizes))
                outward = topology.volume_gradient(shape[vertices])[topology.vertex]
                gradient[own] = (outward * directions[own]).sum(1)
                if topology.closed:  # the uniform harmonic is the change of volume over the area
                    gradient[own] = gradient.sum() * harmonics.weights[own]
                slopes, volume = gradient @ harmonics.patterns, topology.volume(shape[vertices])
                seen = departures * (slopes @ paces.effects)
                seen += volume + request.noise * np.sqrt(slopes**2 @ variances)
                own_volumes[index] = volume, *np.quantile(seen, request.tails).clip(0)
    return points, np.stack(deviations), volumes
