"""Piecewise curves, as a function of the parameters."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlong.models.piecewise.density import PRIOR_WEIGHT
from torchlong.models.piecewise.knots import Knots
from torchlong.models.piecewise.trajectory import PiecewiseTrajectory
from torchlong.models.population import CorrelatedPopulation, tensor
from torchlong.models.results import Parameters, Result


class PiecewisePopulation(CorrelatedPopulation):
    starts = 16

    def __init__(self, result: Result, trajectory: PiecewiseTrajectory) -> None:
        self._trajectory = trajectory
        scales = {"log_durations": torch.ones_like(trajectory.knots.log_durations)}
        super().__init__(result, trajectory.knots._asdict(), scales)

    @property
    def knots(self) -> Knots:
        return Knots(*(self.values[name] for name in Knots._fields))

    def curves(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        since = times - self._trajectory.start_time
        return self.knots.observe(rows, since, self._trajectory.margin)

    def log_hyperprior(self) -> Tensor:
        """The prior of the deviations was centred on the same data, so it is left out."""
        root, knots, fitted = self.root(), self.knots, self._trajectory.knots
        root = root / root.norm(dim=1, keepdim=True)
        scatter = torch.linalg.inv(root).square().sum()
        wishart = PRIOR_WEIGHT * len(root) * (scatter + 2 * root.diagonal().log().sum())
        spread = 5 * tensor(np.nanstd(np.asarray(self.result.observed), 0))
        moves = (knots.values - fitted.values) / spread, knots.log_durations - fitted.log_durations
        return -(wishart + sum(move.square().sum() for move in moves)) / 2

    def freedom(self, identified: int) -> int:
        return identified + self.result.settings.get("margin_estimated", False)

    def trajectory(self) -> PiecewiseTrajectory:
        return replace(self._trajectory, knots=self.knots)

    def own_report(self) -> Parameters:
        trajectory, root = self.trajectory(), self.root()
        curve = trajectory.curve_parameters("initial_value" in self.result.parameters)
        return curve | {"covariance": (root @ root.T).tolist()}
