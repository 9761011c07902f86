"""P-values that are corrected for the search over all vertices, by the largest statistic."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchlong.geometry.devices import CPU
from torchlong.geometry.smoothing import Smoother
from torchlong.model.parameters import tensor
from torchlong.shapes.maps.regression import Regression
from torchlong.shapes.maps.slopes import Surface

DRAWS = 1999

_CELLS_PER_BATCH = 2**19  # of draws by vertices
_MOST_DENSE = 2500  # vertices, up to which the pooling is faster as a matrix
_POOLING, _SURROUNDINGS = 0.45, 0.9  # widths, in the shape's radii
_SHARED = 0.8  # of the surroundings' rate, that is taken from a vertex's for its contrast
_MOST_GAIN = 1.0  # that the contrast may add to a vertex's t


class VertexTest:
    """Of one coefficient at each vertex of a surface, from its smoothed ``rates``.

    The statistic is a t whose variance is pooled over neighbouring vertices (Nichols and Holmes
    2002). Errors of segmentation are smooth, so a small spot shows best against its surroundings:
    where that contrast has the same sign and a larger t, it raises the statistic by up to 1.

    ``drifts`` is the variance that the poses add to the coefficient, which no number of subjects
    would lessen.
    """

    def __init__(
        self,
        surface: Surface,
        regression: Regression,
        rates: np.ndarray,
        drifts: np.ndarray | float = 0.0,
    ) -> None:
        points, cells, radius = surface.points, surface.cells, surface.radius
        self._regression, self._pooled = regression, Smoother(points, cells, _POOLING * radius)
        self._drifts = drifts
        around = Smoother(points, cells, _SURROUNDINGS * radius)(rates)
        self._fields = rates, rates - _SHARED * around

    def observed(self) -> np.ndarray:
        """``(m,)``."""
        fits = map(self._regression.fit, self._fields)
        pairs = [(tensor(x.values[None]), tensor(x.errors[None] ** 2 + self._drifts)) for x in fits]
        return _statistic(pairs, self._pool)[0].numpy()

    def largest(self, signs: Tensor) -> np.ndarray:
        """``(draws,)``: over the surface, under the null hypothesis, on the signs' device."""
        count, pool = self._fields[0].shape[1], self._pool
        if count <= _MOST_DENSE:
            pool = partial(torch.mm, mat2=signs.new_tensor(self._pooled(np.eye(count))))
        batches = signs.tensor_split(1 + len(signs) * count // _CELLS_PER_BATCH)
        draws = ([self._regression.flipped(x, batch) for x in self._fields] for batch in batches)
        return torch.cat([_statistic(x, pool).amax(1) for x in draws]).cpu().numpy()

    def _pool(self, variances: Tensor) -> Tensor:
        return variances.new_tensor(self._pooled(variances.cpu().numpy()))


def _statistic(fits: list[tuple[Tensor, Tensor]], pool: Callable[[Tensor], Tensor]) -> Tensor:
    own, contrast = (x / (pool(variances) + 1e-300).sqrt() for x, variances in fits)
    return (own.sign() * contrast).clamp(own.abs(), own.abs() + _MOST_GAIN)


def corrected(
    tests: list[VertexTest], subjects: int, seed: int, device: torch.device = CPU
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each surface: the statistics, and the chance that any vertex of any would pass each."""
    signs = tensor(np.random.default_rng(seed).choice([-1.0, 1.0], (DRAWS, subjects))).to(device)
    null = np.sort(np.max([test.largest(signs) for test in tests], 0))
    observed = [test.observed() for test in tests]
    # A draw that flips no sign ties with the data, but for rounding.
    return [(x, 1 - np.searchsorted(null, x * (1 - 1e-9)) / (DRAWS + 1)) for x in observed]
