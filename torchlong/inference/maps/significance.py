"""P-values that are corrected for the search over all vertices, by the largest statistic."""

import numpy as np

from torchlong.geometry.smoothing import Smoother
from torchlong.inference.maps.regression import Regression
from torchlong.inference.maps.slopes import Surface

DRAWS = 1999

_CELLS_PER_BATCH = 2**19  # of draws by vertices
_POOLING, _SURROUNDINGS = 0.45, 0.9  # widths, in the shape's radii
_SHARED = 0.8  # of the surroundings' rate, that is taken from a vertex's for its contrast
_MOST_GAIN = 1.0  # that the contrast may add to a vertex's t


class VertexTest:
    """Of one coefficient at each vertex of a surface, from its smoothed ``rates``.

    The statistic is a t whose variance is pooled over neighbouring vertices (Nichols and Holmes
    2002). Errors of segmentation are smooth, so a small spot shows best against its surroundings:
    where that contrast has the same sign and a larger t, it raises the statistic by up to 1.

    ``doubt`` is an error of the coefficient that no number of subjects would lessen.
    """

    def __init__(
        self, surface: Surface, regression: Regression, rates: np.ndarray, doubt: float = 0.0
    ) -> None:
        points, cells, radius = surface.points, surface.cells, surface.radius
        self._regression, self._pooled = regression, Smoother(points, cells, _POOLING * radius)
        self._doubt = doubt
        around = Smoother(points, cells, _SURROUNDINGS * radius)(rates)
        self._fields = rates, rates - _SHARED * around

    def observed(self) -> np.ndarray:
        """``(m,)``."""
        fits = map(self._regression.fit, self._fields)
        return self._statistic(
            [(x.values[None], x.errors[None] ** 2 + self._doubt**2) for x in fits]
        )[0]

    def largest(self, signs: np.ndarray) -> np.ndarray:
        """``(draws,)``: over the surface, under the null hypothesis."""
        batches = np.array_split(
            signs, 1 + len(signs) * self._fields[0].shape[1] // _CELLS_PER_BATCH
        )
        draws = ([self._regression.flipped(x, batch) for x in self._fields] for batch in batches)
        return np.concatenate([self._statistic(x).max(1) for x in draws])

    def _statistic(self, fits: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        own, contrast = (x / np.sqrt(self._pooled(variances) + 1e-300) for x, variances in fits)
        return np.clip(np.sign(own) * contrast, np.abs(own), np.abs(own) + _MOST_GAIN)


def corrected(
    tests: list[VertexTest], subjects: int, seed: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each surface: the statistics, and the chance that any vertex of any would pass each."""
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (DRAWS, subjects))
    null = np.sort(np.max([test.largest(signs) for test in tests], 0))
    observed = [test.observed() for test in tests]
    # A draw that flips no sign ties with the data, but for rounding.
    return [(x, 1 - np.searchsorted(null, x * (1 - 1e-9)) / (DRAWS + 1)) for x in observed]
