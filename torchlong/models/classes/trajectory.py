"""Latent classes with values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchlong.models.geodesic.trajectory import GeodesicTrajectory
from torchlong.models.lines.trajectory import LineTrajectory
from torchlong.models.results import CLASS, Parameters

Member = GeodesicTrajectory | LineTrajectory
_OWN = ("position", "velocity", "delays", "intercept", "slope")


@dataclass(frozen=True, eq=False)
class ClassTrajectory:
    """Implements :class:`..results.Trajectory`. Its average is the classes', by their ``shares``.

    ``centre`` lies among their ``courses (classes, 2 features)``, and has all that they share.
    Their own reference times are later by the ``delays``.
    """

    centre: Member
    courses: Tensor
    shares: Tensor
    delays: Tensor

    @cached_property
    def members(self) -> list[Member]:
        times = (self.centre.reference_time + self.delays).tolist()
        pairs = zip(self.courses, times, strict=True)
        return [replace(self.centre.with_course(x), reference_time=time) for x, time in pairs]

    @property
    def names(self) -> list[str]:
        return [*self.centre.names, CLASS]

    @property
    def sources(self) -> int:
        return getattr(self.centre, "sources", 0)

    @property
    def knot_times(self) -> np.ndarray:
        return self.centre.knot_times

    def tensors(self) -> dict[str, Tensor]:
        own = {"courses": self.courses, "shares": self.shares, "delays": self.delays}
        return self.centre.tensors() | {f"class_{name}": x for name, x in own.items()}

    def table(self, effects: np.ndarray) -> pd.DataFrame:
        numbers, table = np.rint(effects[:, -1]).astype(int), self.centre.table(effects[:, :-1])
        values = self._by_class(
            numbers, lambda x, rows: x.table(effects[rows, :-1]).to_numpy(), table.shape[1]
        )
        return pd.DataFrame(values, columns=table.columns).assign(**{CLASS: numbers})

    def observe(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        numbers, features = rows[CLASS].to_numpy(), self.courses.shape[1] // 2
        return self._by_class(numbers, lambda x, own: x.observe(rows[own], times[own]), features)

    def average(self, ages: Any) -> np.ndarray:
        return np.average([x.average(ages) for x in self.members], 0, self.shares.numpy())

    def ages_on_average(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        """On the average of their own class."""
        return (
            self.centre.ages_on_average(rows, times)
            + self.delays.numpy()[rows[CLASS].to_numpy(int) - 1]
        )

    def times_at(self, rows: pd.DataFrame, age: float) -> np.ndarray:
        return self._by_class(
            rows[CLASS].to_numpy(), lambda x, own: x.times_at(rows[own], age)[:, None], 1
        )[:, 0]

    def possible(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        return self.centre.possible(rows, times)

    def _by_class(
        self, numbers: np.ndarray, values: Callable[[Member, np.ndarray], np.ndarray], width: int
    ) -> np.ndarray:
        found = np.full((len(numbers), width), np.nan)
        for number, member in enumerate([self.centre, *self.members]):
            if (own := numbers == number).any():
                found[own] = values(member, own)
        return found


def class_parameters(
    reports: Sequence[Parameters], shares: Tensor, delays: Tensor | None
) -> Parameters:
    """From each class's. What they have to themselves also comes as a mean, by their shares."""
    own = [name for name in reports[0] if name in _OWN]
    found = {
        name: (shares @ shares.new_tensor([x[name] for x in reports])).tolist() for name in own
    }
    for number, (report, share) in enumerate(zip(reports, shares.tolist(), strict=True), 1):
        found |= {f"share[{CLASS}={number}]": share}
        if delays is not None:
            time = report["reference_time"] + delays[number - 1].item()
            found[f"reference_time[{CLASS}={number}]"] = time
        found |= {f"{name}[{CLASS}={number}]": report[name] for name in own}
    return found
