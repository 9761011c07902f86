"""How much each visit counts. Errors of segmentation are heavy-tailed, and some visits have failed.

A visit's error has hundreds of components, so its size is all but known, and its weight can be set
before the sampling. Visits join their subject's anchor one by one, the best foreseen first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchlong.shapes.anatomy.measurement import Ruler, Series
from torchlong.workers import Workers

# Mean square errors, over the cohort's median.
_NOISY, _FAILED = 2.0, 6.0
_STEEP = 1e3
_DEVIATIONS = 4.0  # of their logarithm, that a failure must also lie out
_VISIBLE = 0.01  # in radii: a smaller error is no failure, however sharp the rest


class Screen(NamedTuple):
    """``(objects,)``: a visit's ``usual`` mean square error, and the ``limit`` of a sound one.

    A subject's own change is allowed the variance of the error, per ``span`` of time squared.
    """

    usual: np.ndarray
    limit: np.ndarray
    span: np.ndarray

    def weights(self, ruler: Ruler, series: Series, times: np.ndarray) -> np.ndarray:
        """From 1, for a visit no noisier than usual, to 0 for one that failed."""
        if len(set(times)) > 2:  # visits on one line are sound, however steep it is
            free, visits = _Errors(ruler, series, _STEEP * times / self.span), {*range(len(times))}
            if not any((free.of(x, [*visits - {x}]) >= _NOISY * self.usual).any() for x in visits):
                return np.ones(len(times))
        errors = _Errors(ruler, series, times / self.span)
        sound, weights = [series.anchor], np.zeros(len(times))
        for visit, error in errors.search(self.usual):
            if (error > self.limit).any():
                break
            sound.append(visit)
        for visit in sound:
            others = [x for x in sound if x != visit]
            excess = _worst(errors.of(visit, others) / self.usual)
            weights[visit] = 1 / max(1, excess / _NOISY)
        return weights


def find_screen(
    ruler: Ruler, series: Sequence[Series], times: Sequence[np.ndarray], workers: Workers
) -> Screen:
    span = np.median(workers.join([x.std() * len(x) ** 0.5 for x in times if np.ptp(x)]))
    each = (_Errors(ruler, one, own / span) for one, own in zip(series, times, strict=True))
    found = [error for errors in each for _, error in errors.search(np.ones(1))]
    least = (_VISIBLE * ruler.radius) ** 2
    logs = np.log(np.array(workers.join(found)) + 1e-6 * least)
    middle = np.nanmedian(logs, 0)
    spread = 1.48 * np.nanmedian(np.abs(logs - middle), 0)
    limit = np.exp(middle + np.maximum(np.log(_FAILED), _DEVIATIONS * spread))
    return Screen(np.exp(middle).clip(least / _FAILED), limit.clip(least), np.array(span))


class _Errors:
    """Of foreseeing one of a subject's visits from others, by a line whose slope is shrunk."""

    def __init__(self, ruler: Ruler, series: Series, times: np.ndarray) -> None:
        self._anchor, self._times = series.anchor, times
        self._present = series.present.T
        white = (series.residuals - series.residuals[self._anchor]) * ruler.harmonics.weights**0.5
        self._products = np.stack([white[:, x] @ white[:, x].T for x in ruler.layout.components])

    def of(self, visit: int, others: list[int]) -> np.ndarray:
        """``(objects,)``: the mean square, as of a single visit's error; NaN if it is not known."""
        found = np.full(len(self._products), np.nan)
        for index, present in enumerate(self._present):
            if present[visit] and (seen := [x for x in others if present[x]]):
                found[index] = self._of_object(self._products[index], visit, seen)
        return found

    def _of_object(self, products: np.ndarray, visit: int, others: list[int]) -> float:
        offsets = self._times - self._times[others].mean()
        lever = offsets[visit] / (1 + np.square(offsets[others]).sum())
        contrast = np.zeros(len(offsets))
        contrast[visit], contrast[others] = 1, -1 / len(others) - lever * offsets[others]
        return products @ contrast @ contrast / (1 + 1 / len(others) + lever * offsets[visit])

    def search(self, scales: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """The other visits in the order in which they join, each with its error then."""
        joined, found = [self._anchor], []
        while errors := {j: self.of(j, joined) for j in range(len(self._times)) if j not in joined}:
            joined.append(min(errors, key=lambda j: _worst(errors[j] / scales)))
            found.append((joined[-1], errors[joined[-1]]))
        return found


def _worst(errors: np.ndarray) -> float:
    return np.nan_to_num(errors).max()
