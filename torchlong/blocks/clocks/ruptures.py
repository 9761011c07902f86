"""Pieces that are timed from their first rupture, since neither end of the path is ever seen."""

import torch
from torch import Tensor

from torchlong.blocks.clocks.pieces import DURATIONS, Pieces
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import Quantity
from torchlong.model.short_cuts import Retiming, Total
from torchlong.sampler.protocol import Values

_RUPTURE = "reference_time"


class Ruptures(Pieces):
    """A subject's time shift is that of their first rupture, whatever their paces.

    The first and the last piece have a speed but no end, so their durations are arbitrary. The
    prior of the first rupture has the ``mean`` and the ``std`` of the visits' times.
    """

    def __init__(self, mean: Tensor, std: Tensor, log_durations: Tensor) -> None:
        stds = [0.2] * len(log_durations) + [0.1 * std.item()]
        super().__init__(0.0, log_durations, stds, False, len(log_durations) == 2)
        self.parameters = [*self.parameters, Parameter(_RUPTURE, mean, scale=std, prior_width=1.0)]
        self._outer = torch.ones_like(log_durations)
        self._outer[1:-1] = 0

    def ages_on_average(self, values: Values, effects: Tensor, times: Tensor) -> Tensor:
        return super().ages_on_average(values, effects, times) + self._origin(values)

    def report(self, values: Values) -> list[Quantity]:
        return super().report(values)[:1]

    def retiming(
        self,
        values: Values,
        effects: Tensor,
        residuals: Tensor,
        stds: Tensor,
        step: float,
        total: Total,
    ) -> Retiming:
        """The arbitrary durations go back to where they started, and the shifts are centred."""
        stretch = step * self._outer * (self._first - values[DURATIONS])
        lateness, count = total(
            torch.stack([residuals[:, -1].sum(), effects.new_ones(len(effects)).sum()])
        )
        later = step * lateness / (count + 1)
        moved = torch.column_stack([effects[:, :-1], effects[:, -1] - later])
        changed = {DURATIONS: values[DURATIONS] + stretch, _RUPTURE: values[_RUPTURE] + later}
        return Retiming(changed, moved, 0 * stretch, stretch.exp())

    def _ends(self, values: Values, effects: Tensor) -> Tensor:
        ends = super()._ends(values, effects)
        return ends + (values[_RUPTURE] + effects[:, -1] - ends[:, 1])[:, None]

    def _average_ends(self, values: Values) -> Tensor:
        return super()._average_ends(values) + self._origin(values)

    def _origin(self, values: Values) -> Tensor:
        return values[_RUPTURE] - values[DURATIONS][0].exp()
