"""The nearest points in each of many sets, on any device."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy
import torch
from torch import Tensor

from torchlong.kernels import backends

_PAIRS = 2**25  # that dense torch holds at a time


class Nearest:
    """Of ``points (sets, n, d)`` in float64. A GPU compares distances in float32."""

    def __init__(self, points: Tensor, backend: str = "auto") -> None:
        self._search: Callable[[Tensor, Tensor], Tensor]
        if points.is_cpu and backend != "torch":
            from torchlong.kernels.morton import MOST, Runs  # numba is slow to import

            self._search = Runs(points) if points.shape[1] <= MOST else _trees(points)
        else:
            self._search = _by_all_pairs(points, backend)

    def __call__(self, asked: Tensor, sets: Tensor) -> Tensor:
        """``(q, m)``: the index of the nearest to each of ``asked (q, m, d)``, in ``sets (q,)``."""
        return self._search(asked, sets)


def _trees(points: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    trees = [scipy.spatial.KDTree(x, balanced_tree=False) for x in points.numpy()]

    def search(asked: Tensor, sets: Tensor) -> Tensor:
        pairs, threads = zip(asked.numpy(), sets.tolist(), strict=True), torch.get_num_threads()
        return torch.from_numpy(np.stack([trees[k].query(x, workers=threads)[1] for x, k in pairs]))

    return search


def _by_all_pairs(points: Tensor, backend: str) -> Callable[[Tensor, Tensor], Tensor]:
    """About each set's own centre and in its own size, as float32 needs."""
    centres = points.mean(1, keepdim=True)
    sizes = (points - centres).abs().amax((1, 2), keepdim=True)
    sizes = torch.where(sizes > 0, sizes, 1.0)
    local = ((points - centres) / sizes).float()
    search = partial(_dense, local)
    if backends.fuses(backend, local):
        from torchlong.kernels.cuda import sums

        search = partial(sums.nearest, sums.spots(local))
    return lambda asked, sets: search(((asked - centres[sets]) / sizes[sets]).float(), sets)


def _dense(points: Tensor, asked: Tensor, sets: Tensor) -> Tensor:
    rows = max(1, _PAIRS // points.shape[1])
    count = max(1, rows // max(1, asked.shape[1]))

    def nearest(some: Tensor, own: Tensor) -> Tensor:
        return (some[:, :, None] - own[:, None]).square_().sum(-1).argmin(-1)

    return torch.cat(
        [
            torch.cat([nearest(x, points[own]) for x in some.split(rows, 1)], 1)
            for some, own in zip(asked.split(count), sets.split(count), strict=True)
        ]
    )
