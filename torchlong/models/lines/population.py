"""Free slopes, as a function of the parameters."""

import numpy as np
import torch
from torch import Tensor

from torchlong.models.covariates import stored
from torchlong.models.lines.trajectory import LineTrajectory
from torchlong.models.population import CorrelatedPopulation, tensor
from torchlong.models.results import Parameters, Result


class LinePopulation(CorrelatedPopulation):
    starts = 2

    def __init__(self, result: Result, trajectory: LineTrajectory) -> None:
        self._trajectory = trajectory
        spreads = tensor(np.diag(result.parameters["covariance"]) ** 0.5)
        curve, scales = (
            dict(zip(("position", "velocity"), x.chunk(2), strict=True))
            for x in (trajectory.course, spreads + 1e-2 * trajectory.course.abs())
        )
        super().__init__(result, curve, scales)

    def curves(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        return self.trajectory().curves(rows, times)

    def log_hyperprior(self) -> Tensor:
        return 0 * self.values["position"].square().sum()

    def own_report(self) -> Parameters:
        means = tensor([x for covariate in stored(self.result.settings) for x in covariate.means])
        root = self.root()
        return self.trajectory().line_parameters(
            root @ root.T, -means @ self.values["coefficients"]
        )

    def trajectory(self) -> LineTrajectory:
        course = torch.cat([self.values["position"], self.values["velocity"]])
        return self._trajectory.with_course(course)
