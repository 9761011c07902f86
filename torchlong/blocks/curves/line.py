"""Straight lines, with an intercept and a slope for each subject: the linear mixed model."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlong.model.blocks import Curve, Points
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import LEVEL, RATE, TIME, Effect, Quantity, Scatter, Wording
from torchlong.sampler.protocol import Values

_ROUGH_STD = 0.1  # of an effect, in the data's spread
_MOST_FINDINGS = 8


class Line(Curve):
    """The intercepts are at ``reference_time``. The effects are their shifts, and then the slopes'.

    ``means`` and ``spreads`` are those of the features, and ``time_std`` is that of the times.
    """

    description = "a linear mixed model with correlated random intercepts and slopes"

    def __init__(
        self,
        features: Sequence[str],
        reference_time: float,
        means: Tensor,
        spreads: Tensor,
        time_std: Tensor,
    ) -> None:
        self._features, self._reference_time = features, reference_time
        self.parameters = [
            Parameter("position", means, labels=features, scale=spreads),
            Parameter("velocity", 0 * means, labels=features, scale=spreads / time_std),
        ]
        several = len(features) > 1
        self.effects = [
            Effect(
                f"{name}_" * several + f"{kind}_shift",
                _ROUGH_STD * scale,
                absorbed=True,
                unit=unit,
                sentence=f"have {article} {kind}" + " of {feature}" * several + " {amount} {way}",
                feature=name,
            )
            for (article, kind, unit), parameter in zip(
                [("an", "intercept", LEVEL), ("a", "slope", RATE)], self.parameters, strict=True
            )
            for name, scale in zip(features, parameter.scale.tolist(), strict=True)
        ]
        self.derived = [x.name.removesuffix("_shift") for x in self.effects]

    def __call__(self, values: Values, effects: Tensor, points: Points) -> Tensor:
        intercepts, slopes = (_course(values) + effects).chunk(2, 1)
        return torch.addcmul(intercepts, slopes, (points.stages - self._reference_time)[:, None])

    def absorbed(self, values: Values, means: Tensor) -> Values:
        return dict(zip(("position", "velocity"), (_course(values) + means).chunk(2), strict=True))

    def columns_of(self, values: Values, effects: Tensor) -> Values:
        """The subjects' whole intercepts and slopes, and then their departures from the average."""
        whole = dict(zip(self.derived, (_course(values) + effects).T, strict=True))
        return whole | super().columns_of(values, effects)

    def report(self, values: Values) -> list[Quantity]:
        time = values["position"].new_tensor(self._reference_time)
        reference = Quantity("reference_time", time, unit=TIME, shared=True)
        return [reference, *self._named("position", "velocity", _course(values))]

    def report_at_baseline(self, values: Values, effects: Tensor) -> list[Quantity]:
        """The usual fixed effects."""
        return self._named("intercept", "slope", _course(values) + effects)

    def findings(self, words: Wording) -> list[str]:
        count = len(self._features)
        stds = np.sqrt(np.diag(words.parameters["covariance"]))[count:]
        slopes = zip(self._features[:_MOST_FINDINGS], self.derived[count:], stds, strict=False)
        return [
            f"The slopes of {words.scale(name)} have a standard deviation of {words.number(std)} "
            f"{words.per_time}; it rises in {(words.individuals[column] > 0).mean():.0%} of the "
            "subjects."
            for name, column, std in slopes
        ]

    def scatters(self, words: Wording) -> list[Scatter]:
        table, when = words.individuals, words.when(self._reference_time)
        columns = self.derived, self.derived[len(self._features) :]
        return [
            Scatter(
                table[level].rename(f"{words.scale(name)} at {when}"),
                table[slope].rename(f"slope {words.per_time}"),
                0.0,
            )
            for name, level, slope in zip(self._features, *columns, strict=False)
        ]

    def _named(self, level: str, rate: str, course: Tensor) -> list[Quantity]:
        parts = zip((level, rate), course.chunk(2), (LEVEL, RATE), strict=True)
        return [Quantity(name, value, self._features, unit=unit) for name, value, unit in parts]


def _course(values: Values) -> Tensor:
    return torch.cat([values["position"], values["velocity"]])
