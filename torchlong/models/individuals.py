"""The individual effects of a geodesic model as users see them: a table, in their own units."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.models.effects import GeodesicEffects
from torchlong.models.results import Parameters
from torchlong.models.warp import PACE, SOURCES, AffineWarp
from torchlong.sampler.protocol import Latent, Values

TIME_PARAMETERS = ("reference_time", "time_shift_std", "log_acceleration_std")


def describe(
    effects: GeodesicEffects, latent: Latent, parameters: Values, axes: Tensor
) -> tuple[Parameters, pd.DataFrame]:
    """The parameters of time, and the subjects' table with their sources along the given axes."""
    visits, individual = effects.visits, latent.individual
    watched = effects.watch(individual, parameters)
    numbers = {name: watched[name].value.item() for name in TIME_PARAMETERS}
    if visits.terms:
        shift, pace, sources = parameters["coefficients"].split([1, 1, len(axes)], 1)
        own = torch.cat([visits.unit * shift, pace, sources @ axes], 1)
        numbers |= visits.named(own, effect_names(len(axes)))
    onsets = visits.origin + visits.unit * AffineWarp(visits.middle).shifts(individual)
    shifts = onsets - numbers["reference_time"]
    columns = shifts, individual[:, PACE], individual[:, SOURCES] @ axes
    table = effects_table(numbers["reference_time"], *(column.cpu().numpy() for column in columns))
    table.insert(0, "subject", visits.names)
    return numbers, table


def effect_names(sources: int) -> list[str]:
    return ["time_shift", "log_acceleration", *(f"source_{k + 1}" for k in range(sources))]


def effects_table(
    reference_time: float, shifts: np.ndarray, paces: np.ndarray, sources: np.ndarray
) -> pd.DataFrame:
    times = {"time_shift": shifts, "log_acceleration": paces, "onset": reference_time + shifts}
    return pd.DataFrame(times | {f"source_{k + 1}": s for k, s in enumerate(sources.T)})


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeWarped:
    """The part of :class:`.results.Trajectory` that all geodesic models share."""

    reference_time: float
    sources: int
    source_law: str = "gaussian"

    @property
    def names(self) -> list[str]:
        return effect_names(self.sources)

    @property
    def knot_times(self) -> np.ndarray:
        return np.empty(0)

    def table(self, effects: np.ndarray) -> pd.DataFrame:
        sources = effects[:, SOURCES]
        return effects_table(self.reference_time, effects[:, 0], effects[:, PACE], sources)

    def times_at(self, rows: pd.DataFrame, age: float) -> np.ndarray:
        slowness = np.exp(-rows["log_acceleration"].to_numpy())
        return rows["onset"].to_numpy() + slowness * (age - self.reference_time)

    def ages_on_average(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        return self.reference_time + self.stages_and_sources(rows, times)[0].numpy()

    def possible(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        return np.ones(len(times), bool)

    def stages_and_sources(self, rows: pd.DataFrame, times: np.ndarray) -> tuple[Tensor, Tensor]:
        stages = np.exp(rows["log_acceleration"].to_numpy()) * (times - rows["onset"].to_numpy())
        sources = rows[[f"source_{k + 1}" for k in range(self.sources)]].to_numpy(float, copy=True)
        return torch.from_numpy(stages), torch.from_numpy(sources)

    def stages_on_average(self, ages: object) -> Tensor:
        return torch.from_numpy(np.array(ages, dtype=float, ndmin=1) - self.reference_time)
