"""A cohort's visits, measured and weighed at some values of the model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchlong.data.shape import Shape
from torchlong.models.anatomy.measurement import Level, Ruler, Series
from torchlong.models.anatomy.screening import Screen, find_screen
from torchlong.workers import ALONE, Workers


class Measured(NamedTuple):
    """One subject. ``offsets`` are the visits' times from ``centre``, their weighted mean."""

    predicted: np.ndarray
    series: Series
    level: Level
    weights: np.ndarray
    centre: float
    offsets: np.ndarray

    @property
    def lever(self) -> float:
        return float(self.weights @ self.offsets**2)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(self.weights, values, 1) / self.weights.sum()

    def slope(self, values: np.ndarray) -> np.ndarray:
        """Zero, of a subject seen at one time."""
        return np.tensordot(self.weights * self.offsets, values, 1) / (self.lever or 1)


def measure_subjects(
    ruler: Ruler,
    predicted: Sequence[np.ndarray],
    shapes: Sequence[Sequence[Sequence[Shape]]],
    times: Sequence[np.ndarray],
    screen: Screen | None = None,
    workers: Workers = ALONE,
) -> tuple[list[Measured], Screen]:
    """Each argument has an entry per subject. With no screen, these subjects set it."""
    series = list(map(ruler.measure, predicted, shapes))
    screen = screen or find_screen(ruler, series, times, workers)
    found = []
    for points, one, own in zip(predicted, series, times, strict=True):
        weights = screen.weights(ruler, one, own)
        centre = float(np.average(own, 0, weights)) if np.ptp(own[weights > 0]) else own[one.anchor]
        level = ruler.level(one, points, weights)
        found.append(Measured(points, one, level, weights, centre, own - centre))
    return found, screen
