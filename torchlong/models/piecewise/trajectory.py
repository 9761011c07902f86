"""A piecewise model with values."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlong.models.piecewise.knots import Knots
from torchlong.models.results import Parameters


def effect_names(pieces: int, features: int) -> list[str]:
    def numbered(name: str, count: int) -> list[str]:
        return [name] if count == 1 else [f"{name}_{k + 1}" for k in range(count)]

    paces, amplitudes = numbered("log_acceleration", pieces), numbered("log_amplitude", pieces)
    return [*paces, "time_shift", *amplitudes, *numbered("space_shift", features)]


@dataclass(frozen=True, eq=False)
class PiecewiseTrajectory:
    """Implements :class:`..results.Trajectory`."""

    knots: Knots
    margin: Tensor | None
    start_time: float

    @classmethod
    def restore(cls, tensors: dict[str, Tensor], settings: dict[str, Any]) -> "PiecewiseTrajectory":
        knots = Knots(*(tensors[name] for name in Knots._fields))
        return cls(knots, tensors.get("margin"), settings["start_time"])

    @property
    def names(self) -> list[str]:
        return effect_names(len(self.knots.log_durations), self.knots.values.shape[1])

    @property
    def knot_times(self) -> np.ndarray:
        """The start, the ruptures and the final time of the average curve."""
        return self.start_time + np.append(0, self.knots.log_durations.exp().cumsum(0).numpy())

    def tensors(self) -> dict[str, Tensor]:
        return self.knots._asdict() | ({} if self.margin is None else {"margin": self.margin})

    def observe(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        since = torch.from_numpy(times - self.start_time)
        return self.knots.observe(self._effects(rows), since, self.margin).numpy()

    def average(self, ages: ArrayLike) -> np.ndarray:
        times = np.array(ages, dtype=float, ndmin=1)
        return self.observe(pd.DataFrame(0.0, range(len(times)), self.names), times)

    def ages_on_average(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        shares = self.knots.progress(self._effects(rows), torch.from_numpy(times - self.start_time))
        return self.start_time + (shares @ self.knots.log_durations.exp()).numpy()

    def times_at(self, rows: pd.DataFrame, age: float) -> np.ndarray:
        average = self._effects(rows)[:1] * 0
        shares = self.knots.progress(average, average.new_tensor([age - self.start_time]))[0]
        ends = self.knots.times(self._effects(rows))
        return self.start_time + (ends[:, 0] + ends.diff(dim=1) @ shares).numpy()

    def curve_parameters(self, as_asymptotes: bool) -> Parameters:
        """``as_asymptotes`` names them as the paper does for two logistic pieces."""
        _, *ruptures, final_time = self.knot_times.tolist()
        if not as_asymptotes or self.margin is None:
            values = self.knots.values.tolist()
            return {"knot_values": values, "rupture_times": ruptures, "final_time": final_time}
        (first, middle, last), margin = self.knots.values[:, 0].tolist(), self.margin.item()
        response = math.copysign(margin, middle - first)
        return {
            "initial_value": first - response,
            "escape_value": middle + response,
            "final_value": last + math.copysign(margin, last - middle),
            "rupture_time": ruptures[0],
            "final_time": final_time,
        }

    def possible(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        return np.ones(len(times), bool)

    def table(self, effects: np.ndarray) -> pd.DataFrame:
        """The subjects' rupture times, then their effects."""
        ruptures = self.start_time + self.knots.times(torch.from_numpy(effects))[:, 1:-1].numpy()
        count = ruptures.shape[1]
        names = ["rupture_time"] if count == 1 else [f"rupture_time_{k + 1}" for k in range(count)]
        return pd.DataFrame(np.hstack([ruptures, effects]), columns=names + self.names)

    def _effects(self, rows: pd.DataFrame) -> Tensor:
        return torch.from_numpy(rows[self.names].to_numpy(float, copy=True))
