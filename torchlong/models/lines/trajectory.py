"""Free slopes with values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlong.models.results import Parameters


def effect_names(features: Sequence[str]) -> list[str]:
    owners = [f"{name}_" for name in features] if len(features) > 1 else [""]
    return [f"{owner}{kind}_shift" for kind in ("intercept", "slope") for owner in owners]


@dataclass(frozen=True, eq=False)
class LineTrajectory:
    """Implements :class:`..results.Trajectory`.

    ``course`` holds the average's values at the ``reference_time``, and then its slopes.
    """

    names: list[str]
    course: Tensor
    reference_time: float

    @classmethod
    def restore(cls, tensors: dict[str, Tensor], settings: dict[str, Any]) -> "LineTrajectory":
        return cls(settings["effects"], tensors["course"], settings["reference_time"])

    @property
    def knot_times(self) -> np.ndarray:
        return np.empty(0)

    def with_course(self, course: Tensor) -> "LineTrajectory":
        return replace(self, course=course)

    def tensors(self) -> dict[str, Tensor]:
        return {"course": self.course}

    def table(self, effects: np.ndarray) -> pd.DataFrame:
        """The subjects' whole intercepts and slopes, and then their departures from the average."""
        whole = [name.removesuffix("_shift") for name in self.names]
        return pd.DataFrame(
            np.hstack([self.course.numpy() + effects, effects]), columns=whole + self.names
        )

    def curves(self, effects: Tensor, times: Tensor) -> Tensor:
        intercepts, slopes = (self.course + effects).chunk(2, 1)
        return torch.addcmul(intercepts, slopes, (times - self.reference_time)[:, None])

    def observe(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        arrays = rows[self.names], times
        return self.curves(*(torch.from_numpy(np.array(x, float)) for x in arrays)).numpy()

    def average(self, ages: ArrayLike) -> np.ndarray:
        times = np.array(ages, dtype=float, ndmin=1)
        return self.observe(pd.DataFrame(0.0, range(len(times)), self.names), times)

    def ages_on_average(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        """Time is not warped."""
        return np.array(times, float)

    def times_at(self, rows: pd.DataFrame, age: float) -> np.ndarray:
        return np.full(len(rows), age)

    def possible(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        return np.ones(len(times), bool)

    def line_parameters(self, covariance: Tensor, at_zero: Tensor) -> Parameters:
        """``at_zero`` are the effects of a subject with every covariate 0 or at its reference."""
        parts = torch.cat([self.course, self.course + at_zero]).view(4, -1).tolist()
        found: Parameters = dict(
            zip(("position", "velocity", "intercept", "slope"), parts, strict=True)
        )
        if len(covariance) == 2:
            found["slope_correlation"] = (
                covariance[0, 1] / covariance.diagonal().prod().sqrt()
            ).item()
        return found | {"covariance": covariance.tolist()}
