"""Everything that a fit of the shape model leaves behind."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort, Columns
from torchlong.models.shape.trajectory import ShapeTrajectory


@dataclass(frozen=True, eq=False)
class ShapeResult:
    """In the user's units and order.

    Attributes
    ----------
    visits
        ``subject``, ``time`` and ``squared_distance``, whatever the user's own ``columns``.
    convergence
        ``iterations``, ``burn_in``, and the ``objections`` of the convergence test.
    """

    trajectory: ShapeTrajectory
    parameters: dict[str, float]
    individuals: pd.DataFrame
    visits: pd.DataFrame
    columns: Columns
    traces: pd.DataFrame
    convergence: dict[str, Any]
    settings: dict[str, Any]

    def fitted(self) -> Cohort:
        """The reconstruction of every visit."""
        shapes = self.trajectory.shapes(*self._effects())
        times = self.visits["time"].to_numpy(float, copy=True)
        return Cohort(tuple(self.visits["subject"]), times, tuple(shapes), self.columns)

    def ages(self, count: int) -> np.ndarray:
        """Even steps along the part of the average trajectory that the data inform.

        That is the stages that subjects were seen at, within the ages that they were seen at.
        """
        reached, seen = (
            self._effects()[0].numpy() + self.trajectory.reference_time,
            self.visits["time"],
        )
        first, last = max(reached.min(), seen.min()), min(reached.max(), seen.max())
        if first >= last:
            first, last = reached.min(), reached.max()
        return np.linspace(first, last, count)

    def _effects(self) -> tuple[Tensor, Tensor]:
        """Each visit's stage and sources."""
        rows = self.individuals.set_index("subject").loc[self.visits["subject"]]
        since = self.visits["time"].to_numpy() - rows["onset"].to_numpy()
        stages = np.exp(rows["log_acceleration"].to_numpy()) * since
        sources = rows.filter(like="source_").to_numpy(float, copy=True)
        return torch.from_numpy(stages), torch.from_numpy(sources)
