"""Straight lines, with an intercept and a slope for each subject: the linear mixed model."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.model.blocks import Curve, Points
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import LEVEL, RATE, TIME, Effect, Quantity, Scatter, Wording
from torchlong.model.terms import Terms
from torchlong.sampler.protocol import Values

_ROUGH_STD = 0.1  # of an effect, in the data's spread
_MOST_FINDINGS = 8
_OF_TERMS = "slope_coefficients"


class Line(Curve):
    """The intercepts are at ``reference_time``. The effects are their shifts, and then the slopes'.

    ``means`` and ``spreads`` are those of the features, and ``time_std`` is that of the times.
    With ``terms``, the slopes are not random, and differ by those covariates alone.
    """

    description = "a linear mixed model with correlated random intercepts and slopes"

    def __init__(
        self,
        features: Sequence[str],
        reference_time: float,
        means: Tensor,
        spreads: Tensor,
        time_std: Tensor,
        terms: Terms | None = None,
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
        self._terms, count = terms, len(features)
        if terms:
            self.description = "a linear mixed model with random intercepts"
            self.effects, self.fixed_effects = self.effects[:count], self.effects[count:]
            self.columns, scales = terms.names, spreads / time_std / terms.spreads[:, None]
            self._shifting = terms.shifting(self.fixed_effects)
            self.parameters.append(Parameter(_OF_TERMS, 0 * scales, scale=scales, shared=True))
        self.derived = [x.name.removesuffix("_shift") for x in self.effects]

    def __call__(self, values: Values, effects: Tensor, points: Points) -> Tensor:
        intercepts, slopes = (_course(values) + self._whole(values, effects, points.columns)).chunk(
            2, 1
        )
        return torch.addcmul(intercepts, slopes, (points.stages - self._reference_time)[:, None])

    def absorbed(self, values: Values, means: Tensor) -> Values:
        course = _course(values) + pad(means, (0, len(self.fixed_effects)))
        return dict(zip(("position", "velocity"), course.chunk(2), strict=True))

    def columns_of(self, values: Values, effects: Tensor) -> Values:
        """The subjects' whole intercepts and slopes, and then their departures from the average."""
        whole = dict(
            zip(self.derived, (_course(values)[: len(self.effects)] + effects).T, strict=True)
        )
        return whole | super().columns_of(values, effects)

    def report(self, values: Values) -> list[Quantity]:
        time = values["position"].new_tensor(self._reference_time)
        reference = Quantity("reference_time", time, unit=TIME, shared=True)
        found = [reference, *self._named("position", "velocity", _course(values))]
        return found + [
            Quantity(f"{effect.label}[{term}]", values[_OF_TERMS][row, k], unit=RATE, shared=True)
            for row, term in enumerate(self.columns)
            for k, effect in enumerate(self.fixed_effects)
            if self._shifting[row, k]
        ]

    def report_at_baseline(self, values: Values, effects: Tensor) -> list[Quantity]:
        """The usual fixed effects."""
        zeros = -self._terms.means if self._terms else effects[:0]
        return self._named(
            "intercept", "slope", _course(values) + self._whole(values, effects, zeros)
        )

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

    def _whole(self, values: Values, effects: Tensor, columns: Tensor) -> Tensor:
        """The shifts of the intercepts and of the slopes."""
        if not self._terms:
            return effects
        return torch.cat([effects, columns @ (values[_OF_TERMS] * self._shifting)], -1)

    def _named(self, level: str, rate: str, course: Tensor) -> list[Quantity]:
        parts = zip((level, rate), course.chunk(2), (LEVEL, RATE), strict=True)
        return [Quantity(name, value, self._features, unit=unit) for name, value, unit in parts]


def _course(values: Values) -> Tensor:
    return torch.cat([values["position"], values["velocity"]])
