"""The random effects of shapes as users see them: a table, in their own units."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.blocks.clocks.onset import PACE, AffineWarp
from torchlong.model.quantities import Report
from torchlong.sampler.protocol import Latent, Values
from torchlong.shapes.sampling.effects import GeodesicEffects
from torchlong.shapes.sampling.warp import SOURCES

TIME_PARAMETERS = ("reference_time", "time_shift_std", "log_acceleration_std")


def describe(
    effects: GeodesicEffects, latent: Latent, parameters: Values, axes: Tensor
) -> tuple[Report, pd.DataFrame]:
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
    """From a table of subjects to the stages and sources of their visits."""

    reference_time: float
    sources: int

    def stages_and_sources(self, rows: pd.DataFrame, times: np.ndarray) -> tuple[Tensor, Tensor]:
        stages = np.exp(rows["log_acceleration"].to_numpy()) * (times - rows["onset"].to_numpy())
        sources = rows[[f"source_{k + 1}" for k in range(self.sources)]].to_numpy(float, copy=True)
        return torch.from_numpy(stages), torch.from_numpy(sources)

    def stages_on_average(self, ages: object) -> Tensor:
        return torch.from_numpy(np.array(ages, dtype=float, ndmin=1) - self.reference_time)
