"""The law of the effects, with the class as one more of them.

That coordinate is the class's number, from 1, plus a normal jitter too small to reach the next. So
it needs no special case wherever effects are climbed, moved or differentiated.
"""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchlong.models.prior import Prior

JITTER = 0.04


def class_numbers(rows: Tensor, count: int) -> Tensor:
    """Of rows ``(..., p)``. A 0 stands for the centre of all the classes."""
    return rows[..., -1].detach().nan_to_num(1.0).round().clamp(0, count).long()


def contrasts(count: int, like: Tensor) -> Tensor:
    """``(count, count - 1)``: orthonormal columns that each sum to zero (Helmert's)."""
    columns = [[1.0] * k + [-k] + [0.0] * (count - 1 - k) for k in range(1, count)]
    matrix = like.new_tensor(columns).view(count - 1, count).T
    return matrix / matrix.norm(dim=0)


@dataclass(frozen=True)
class ClassPrior(Prior):
    """``means`` and ``root`` include the jitter. ``shares`` sum to 1."""

    shares: Tensor = field(kw_only=True)

    @classmethod
    def around(cls, prior: Prior, shares: Tensor) -> "ClassPrior":
        jitter, root = shares.new_full((1,), JITTER), prior.root
        root = torch.cat([root, jitter]) if root.ndim == 1 else torch.block_diag(root, jitter[None])
        same: dict[str, Any] = {x.name: getattr(prior, x.name) for x in fields(Prior)}
        same |= {"means": pad(prior.means, (0, 1)), "root": root}
        return cls(**same, shares=shares)

    def whitened(self, rows: Tensor) -> Tensor:
        return super().whitened(self._moved(rows, -self._numbers(rows)))

    def log_prob_of_effects(self, rows: Tensor) -> Tensor:
        return super().log_prob_of_effects(rows) + self.shares.log()[self._numbers(rows) - 1]

    def quantiles(self, uniform: Tensor) -> Tensor:
        ends, last = self.shares.cumsum(0), uniform[..., -1]
        index = self._lottery(last)
        within = (1 - (ends[index] - last) / self.shares[index]).clamp(1e-9, 1 - 1e-9)
        rows = super().quantiles(torch.cat([uniform[..., :-1], within[..., None]], -1))
        return self._moved(rows, index + 1)

    def sample(self, random: np.random.Generator) -> np.ndarray:
        effects = super().sample(random)
        effects[:, -1] += self._lottery(torch.from_numpy(random.random(len(effects)))).numpy() + 1
        return effects

    def draw(self, generator: Generator) -> Tensor:
        rows = super().draw(generator)
        return self._moved(
            rows, self._lottery(torch.empty_like(rows[:, 0]).uniform_(generator=generator)) + 1
        )

    def _lottery(self, uniform: Tensor) -> Tensor:
        return torch.bucketize(uniform.contiguous(), self.shares.cumsum(0)[:-1])

    def _numbers(self, rows: Tensor) -> Tensor:
        return class_numbers(rows, len(self.shares)).clamp(min=1)

    @staticmethod
    def _moved(rows: Tensor, numbers: Tensor) -> Tensor:
        return rows + pad(numbers[..., None].to(rows), (rows.shape[-1] - 1, 0))
