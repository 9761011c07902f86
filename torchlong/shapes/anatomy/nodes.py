"""Over a few years, a subject's shapes follow a parabola. Three flows then serve all the visits."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

_REACH = math.sqrt(3) / 2  # of Chebyshev's outer nodes


class Nodes(NamedTuple):
    """The ``subject`` and the ``offset`` of each flow, and how the rows are mixed from those.

    The last flows are one per subject, as the last rows are. ``places`` and ``shares`` are
    ``(rows, 3)``.
    """

    subject: Tensor
    offset: Tensor
    places: Tensor
    shares: Tensor

    @classmethod
    def of(cls, subject: Tensor, offset: Tensor, visits: int) -> "Nodes":
        """Of rows whose first so many are visits. Those of a subject with few keep their own."""
        who, times, count = subject[:visits], offset[:visits], len(subject) - visits
        first, last = (
            times.new_zeros(count).scatter_reduce(0, who, times, x, include_self=False)
            for x in ("amin", "amax")
        )
        centre, reach = (first + last) / 2, _REACH * (last - first) / 2
        many = (who.bincount() > 3) & (reach > 0)
        mixed, sides = torch.cat([many[who], many.new_zeros(count)]), who.new_tensor([-1, 0, 1])

        u = torch.where(mixed, (offset - centre[subject]) / reach[subject], 0.0)
        shares = torch.stack([u * (u - 1) / 2, 1 - u * u, u * (u + 1) / 2], 1).float()
        middles = torch.where(
            mixed, 3 * many.cumsum(0)[subject] - 2, 3 * many.sum() + (~mixed).cumsum(0) - 1
        )
        nodes = (centre[many, None] + reach[many, None] * sides).flatten()
        return cls(
            torch.cat([subject[visits:][many].repeat_interleave(3), subject[~mixed]]),
            torch.cat([nodes, offset[~mixed]]),
            middles[:, None] + mixed[:, None] * sides,
            shares,
        )

    def at_rows(self, points: Tensor) -> Tensor:
        """From ``(flows, probes, d)``."""
        mixed = embedding_bag(
            self.places, points.flatten(1), mode="sum", per_sample_weights=self.shares
        )
        return mixed.unflatten(1, points.shape[1:])
