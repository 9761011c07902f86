"""A cohort's visits, measured and weighed at some values of the model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchlong.data.shape import Shape
from torchlong.progress import advance
from torchlong.shapes.anatomy.measurement import Level, Ruler, Series
from torchlong.shapes.anatomy.screening import Screen, find_screen
from torchlong.threads import side_by_side
from torchlong.workers import ALONE, Workers


class Line(NamedTuple):
    """Weighted least squares over a subject's ``n`` visits, for each of ``c`` columns.

    ``weights`` and ``offsets``, the times from their weighted mean, are ``(n, c)``.
    """

    weights: np.ndarray
    offsets: np.ndarray

    @property
    def levers(self) -> np.ndarray:
        return (self.weights * self.offsets**2).sum(0)

    @property
    def counts(self) -> np.ndarray:
        return (self.weights > 0).sum(0)

    @property
    def of_mean(self) -> np.ndarray:
        """Each visit's factor. Those of a column that was never seen are zero."""
        return self.weights / (self.weights.sum(0) + 1e-300)

    @property
    def of_slope(self) -> np.ndarray:
        """Likewise, and zero for a column that was seen at one time."""
        return self.weights * self.offsets / (self.levers + 1e-300)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of ``(n, c, ...)``."""
        return np.einsum("nc,nc...->c...", self.of_mean, values)

    def slope(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("nc,nc...->c...", self.of_slope, values)


class Measured(NamedTuple):
    """One subject. ``offsets`` are the visits' times from ``centre``, their weighted mean."""

    predicted: np.ndarray
    series: Series
    level: Level
    weights: np.ndarray
    centre: float
    offsets: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        """``(m, d)``: the population's shape for this subject, averaged over the visits."""
        return np.tensordot(self.weights, self.predicted, 1) / self.weights.sum()

    def line(self, objects: np.ndarray) -> Line:
        """For columns that belong to these objects, over the visits that have each."""
        weights = self.weights[:, None] * self.series.present
        offsets = [self.offsets - _centre(self.offsets, own) for own in weights.T]
        return Line(weights[:, objects], np.transpose(offsets)[:, objects])


def _centre(times: np.ndarray, weights: np.ndarray) -> float:
    """Exactly the time of the visits that count, if they have but one."""
    counted = times[weights > 0]
    if len(set(counted)) < 2:
        return float(counted[0]) if len(counted) else 0.0
    return float(np.average(times, 0, weights))


def measure_subjects(
    ruler: Ruler,
    predicted: Sequence[np.ndarray],
    shapes: Sequence[Sequence[Sequence[Shape]]],
    present: Sequence[np.ndarray],
    times: Sequence[np.ndarray],
    screen: Screen | None = None,
    workers: Workers = ALONE,
) -> tuple[list[Measured], Screen]:
    """Each argument has an entry per subject. With no screen, these subjects set it."""
    series = []
    subjects = [*zip(predicted, shapes, present, strict=True)]
    for one in side_by_side(lambda subject: ruler.measure(*subject), subjects):
        series.append(one)
        advance("subjects")
    screen = screen or find_screen(ruler, series, times, workers)
    found = []
    for points, one, own in zip(predicted, series, times, strict=True):
        weights = screen.weights(ruler, one, own)
        centre = _centre(own, weights)
        level = ruler.level(one, points, weights)
        found.append(Measured(points, one, level, weights, centre, own - centre))
    return found, screen
