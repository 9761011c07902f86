"""The random effects of shapes, beside anatomies that are each subject's own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.blocks.effects import RandomEffects
from torchlong.model.panel import Panel
from torchlong.model.parameters import Parameter
from torchlong.model.prior import Prior
from torchlong.model.quantities import Effect, Quantity
from torchlong.model.terms import Terms
from torchlong.sampler.proposals import cholesky
from torchlong.sampler.protocol import Values

RECRUITMENT, SHIFT = "recruitment_slope", "time_shift"
_RECRUITMENT_STD = 0.7
# Anatomy hides much of an onset, and noise of a pace. So their standard deviations have log-normal
# priors, each within a factor of e of a usual value. The first is in that of the visits' times.
_USUAL_SHIFT, _USUAL_PACE = 0.4, 0.3
_IMAGINED = 2.0  # subjects, who stand for those priors in the sampler


class SourceEffects(RandomEffects):
    """The covariates' effects on the sources have the normal prior that the sampler gives them."""

    def log_source_prior(self, effects: Tensor) -> Tensor:
        return -(effects / self._source_std).square().sum() / 2


class RecruitedEffects(SourceEffects):
    """A subject's expected onset rises with their time of entry into the study, by some slope.

    That is 0 if subjects are drawn from the population at large, and 1 if all enter at one stage
    whatever their age. ``entries`` are the mean of those times, and their standard deviation given
    the covariates. The parameter ``std`` has the spread about that line, and a report all of it.
    """

    _source_std = 1.0  # the sources may shrink to nothing beside the anatomies

    def __init__(
        self,
        effects: Sequence[Effect],
        terms: Terms,
        entries: Tensor,
        time_std: Tensor,
        **options: Any,
    ) -> None:
        usual = {True: _USUAL_SHIFT * time_std.item(), False: _USUAL_PACE}
        own = [replace(x, std=usual[x.name == SHIFT]) for x in effects]
        super().__init__(own, terms, imagined=_IMAGINED, **options)
        self.place, self.entries = [x.name for x in effects].index(SHIFT), entries
        self._entries_differ = bool(entries[1] > 1e-6 * time_std)
        self._shift = entries.new_tensor([x.name == SHIFT for x in effects])
        std, coefficients = self.parameters
        self.parameters = [
            std if self.correlated else replace(std, prior_width=1.0),
            coefficients,
            Parameter(RECRUITMENT, 0 * time_std, scale=_RECRUITMENT_STD, prior_width=1.0),
        ]

    def prior(self, values: Values, data: Panel) -> Prior:
        prior, later = super().prior(values, data), data.first_times - self.entries[0]
        return replace(
            prior, means=torch.addr(prior.means, values[RECRUITMENT] * later, self._shift)
        )

    def statistics(self, effects: Tensor, data: Panel) -> Values:
        """The time of entry comes last."""
        return super().statistics(
            torch.column_stack([effects, data.first_times - self.entries[0]]), data
        )

    def maximise(self, statistics: Values) -> Values:
        """The slope under its prior, and then the rest, of the onsets less that line."""
        products, count, terms = (
            statistics["products"],
            statistics["count"],
            len(self.terms.spreads),
        )
        left, identity = products[terms:, terms:], torch.diag(products.new_ones(len(products) - 1))
        if terms:
            crossed = products[:terms, terms:]
            left = (
                left - crossed.T @ torch.linalg.solve_ex(products[:terms, :terms], crossed).result
            )
        cross, squares = left[self.place, -1], left[-1, -1] + 1e-100
        scatter = left[self.place, self.place] - cross**2 / squares + self._stds[self.place] ** 2
        slope = cross / (squares + scatter / count / _RECRUITMENT_STD**2)
        net = torch.cat([identity, -slope * pad(self._shift, (terms, 0))[None]])
        return super().maximise(statistics | {"products": net.T @ products @ net}) | {
            RECRUITMENT: slope
        }

    def explained(self, values: Values) -> Tensor:
        """The standard deviation of the onsets that the times of entry account for."""
        return values[RECRUITMENT] * self.entries[1]

    def report(self, values: Values) -> list[Quantity]:
        more = (self.explained(values) * self._shift[: len(self._scaled)]).square()
        if self.correlated:
            whole = values | {"root": cholesky(values["root"] @ values["root"].T, more)}
        else:
            whole = values | {"std": (values["std"].square() + more).sqrt()}
        slope = [Quantity(RECRUITMENT, values[RECRUITMENT])] * self._entries_differ
        return super().report(whole) + slope
