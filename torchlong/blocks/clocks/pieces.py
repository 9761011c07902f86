"""A path in pieces, which each subject runs through at paces of their own (Chevallier 2019, §4).

A subject's effects are a log-acceleration for each piece, and a time shift. Their stage is the
share of each piece that they have done.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.model.blocks import Clock
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import (
    TIME,
    Quantity,
    Scatter,
    Wording,
    numbered,
    pace_effect,
    shift_effect,
)
from torchlong.model.short_cuts import Retiming, Total
from torchlong.sampler.protocol import Values

DURATIONS = "log_durations"
_SCALE = 0.05  # of a log-duration


class Pieces(Clock):
    """
    Parameters
    ----------
    start_time
        When the average path's first piece begins.
    log_durations
        ``(pieces,)``. What the data leave open stays within a factor of e or so of these.
    stds
        Of the effects, roughly.
    open_ended
        Whether the last piece has a slope but no end, so that its duration is arbitrary.
    single_rupture
        Whether to report the one rupture time as a number, and not as a list.
    """

    starts = 16  # there is a mode for each visit that a rupture might follow

    def __init__(
        self,
        start_time: float,
        log_durations: Tensor,
        stds: Sequence[float],
        open_ended: bool,
        single_rupture: bool,
    ) -> None:
        self._start_time, self._first, count = start_time, log_durations, len(log_durations)
        self._open_ended, self._single_rupture = open_ended, single_rupture
        self.parameters = [
            Parameter(DURATIONS, log_durations, scale=_SCALE, prior_width=1 / _SCALE)
        ]
        paces = [pace_effect(std, k + 1) for k, std in enumerate(stds[:count])]
        self.effects = [*paces, shift_effect(stds[count])]
        self._ruptures = numbered("rupture_time", count - 1)

    def stages(self, values: Values, timing: Tensor, times: Tensor, offsets: Tensor) -> Tensor:
        """``(n, pieces)``. The first piece extends backwards in time, and the last forwards."""
        ends = self._ends(values, timing)
        shares = (times[:, None] - ends[:, :-1]) / ends.diff(dim=1)
        lowest, highest = shares.new_zeros(shares.shape[1]), shares.new_ones(shares.shape[1])
        lowest[0], highest[-1] = -torch.inf, torch.inf
        return shares.clamp(lowest, highest)

    def ages_on_average(self, values: Values, effects: Tensor, times: Tensor) -> Tensor:
        shares = self.stages(values, effects, times, times)
        return self._start_time + shares @ values[DURATIONS].exp()

    def times_at(self, values: Values, effects: Tensor, age: float) -> Tensor:
        when, ends = effects.new_tensor([age]), self._ends(values, effects)
        return ends[:, 0] + ends.diff(dim=1) @ self.stages(values, 0 * effects[:1], when, when)[0]

    def knot_times(self, values: Values) -> np.ndarray:
        return self._average_ends(values).numpy()

    def columns_of(self, values: Values, effects: Tensor) -> Values:
        ruptures = zip(self._ruptures, self._ends(values, effects)[:, 1:-1].T, strict=True)
        return dict(ruptures) | super().columns_of(values, effects)

    def report(self, values: Values) -> list[Quantity]:
        ends = self._average_ends(values)
        ruptures = Quantity("rupture_times", ends[1:-1], rows=self._rows, unit=TIME)
        if self._single_rupture:
            ruptures = Quantity("rupture_time", ends[1], unit=TIME)
        return [ruptures, Quantity("final_time", ends[-1], unit=TIME)]

    def absorbed(self, values: Values, means: Tensor) -> Values:
        return {DURATIONS: values[DURATIONS] - means[:-1]}

    def retiming(
        self,
        values: Values,
        effects: Tensor,
        residuals: Tensor,
        stds: Tensor,
        step: float,
        total: Total,
    ) -> Retiming | None:
        """An arbitrary last duration goes back to where it started."""
        if not self._open_ended:
            return None
        stretch = pad(step * (self._first - values[DURATIONS])[-1:], (len(self._first) - 1, 0))
        return Retiming(
            {DURATIONS: values[DURATIONS] + stretch}, effects, 0 * stretch, stretch.exp()
        )

    def findings(self, words: Wording) -> list[str]:
        found = []
        for row, column in zip(self._rows, self._ruptures, strict=True):
            low, high = map(words.number, words.individuals[column].quantile([0.05, 0.95]))
            found.append(
                f"The average curve's rupture comes at {words.estimate(row, words.times)}. "
                f"Nine in ten of the subjects' own lie between {low} and {high}."
            )
        return found

    def scatters(self, words: Wording) -> list[Scatter]:
        table, first = words.individuals, self._ruptures[0]
        when = table[first].rename(words.time_axis(first.replace("_", " ")))
        return [
            Scatter(when, table[x.name].apply(np.exp).rename(f"pace in phase {k} (× average)"), 1.0)
            for k, x in enumerate(self.effects[:-1], 1)
        ]

    @property
    def _rows(self) -> list[str]:
        """Of the ruptures in a summary."""
        numbers = range(1, len(self._first))
        return self._ruptures if self._single_rupture else [f"rupture_time_{k}" for k in numbers]

    def _ends(self, values: Values, effects: Tensor) -> Tensor:
        """``(subjects, pieces + 1)``: when each one's pieces begin and end."""
        paces, shifts = effects.tensor_split([-1], -1)
        durations = (values[DURATIONS] - paces).exp()
        return torch.cat([self._start_time + shifts, durations], -1).cumsum(-1)

    def _average_ends(self, values: Values) -> Tensor:
        return self._start_time + pad(values[DURATIONS].exp().cumsum(0), (1, 0))
