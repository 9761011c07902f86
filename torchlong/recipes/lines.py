"""Free slopes: the classical linear mixed model."""

from collections.abc import Callable
from typing import Any

import torch

from torchlong.blocks.clocks.plain import PlainTime
from torchlong.blocks.curves.line import Line
from torchlong.blocks.effects import RandomEffects
from torchlong.data.cohort import Cohort
from torchlong.fitting.density import Start
from torchlong.model.blocks import Clock, Curve, Effects
from torchlong.model.model import CURVE, EFFECTS, Model
from torchlong.model.panel import Panel
from torchlong.model.terms import Terms
from torchlong.recipes.family import SCHEDULE, Family
from torchlong.sampler.protocol import Values

_FIRST_SLOPE_STD = 0.3  # in the data's spread, per standard deviation of the times
_NEAR = 0.25  # of the visits' span


def line_settings(cohort: Cohort) -> dict[str, Any]:
    """The intercepts are at the time 0 if the visits come near it, and otherwise at their mean."""
    first, last = cohort.times.min(), cohort.times.max()
    from_baseline = max(first, -last) <= _NEAR * (last - first)
    return {
        "slopes": "free",
        "reference_time": 0.0 if from_baseline else float(cohort.times.mean()),
    }


class FreeSlopes(Family):
    @property
    def schedule(self) -> dict[str, Any]:
        return SCHEDULE | {"redraws": 0, "control_variates": True}

    def blocks(self, constants: Values, terms: Terms) -> tuple[Effects, Clock, Curve]:
        features = self.columns.features
        means, spreads, time_std = (constants[x] for x in ("means", "spreads", "time_std"))
        fixed = terms if self.settings.get("random") else None
        line = Line(features, self.settings["reference_time"], means, spreads, time_std, fixed)
        correlation = "slope_correlation" * (len(features) == 1 and not fixed)
        return RandomEffects(line.effects, terms, True, correlation=correlation), PlainTime(), line

    def start(
        self, build: Callable[[Values], Model], data: Panel, constants: Values
    ) -> tuple[Values, Start]:
        """Every subject has the pooled slope, and their own mean."""
        values, seen = data.observed[0][:2]
        counts, times = data.total(seen.double()), data.times - self.settings["reference_time"]
        middles = data.total(seen * times[:, None]) / counts.clamp(min=1)
        lever = seen * (times[:, None] - middles[data.subject])
        slopes = (lever * values).sum(0) / lever.square().sum(0)
        levels = data.total(seen * values) / counts - slopes * middles
        shifts = (levels - (position := levels.nanmean(0))).nan_to_num(0.0)
        spreads = constants["spreads"]
        stds = shifts.std(0) + 1e-2 * spreads, _FIRST_SLOPE_STD * spreads / constants["time_std"]
        count = len((model := build(constants)).effects.effects)
        first = {
            CURVE: model.tree.start[CURVE] | {"position": position, "velocity": slopes},
            EFFECTS: model.effects.start(torch.cat(stds)[:count]),
        }
        return {}, Start(first, torch.cat([shifts, 0 * shifts], 1)[:, :count])
