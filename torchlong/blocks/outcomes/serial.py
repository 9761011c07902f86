"""Serial correlation: a feature's noise at one visit lasts in part until the next.

In units of its standard deviation, the noise is an Ornstein-Uhlenbeck process that has some *share*
of the variance, plus independent error. Two visits ``t`` apart then correlate by ``share exp(-t /
range)``. Kalman's filter gives each visit's mean and standard deviation from the residuals before
it. For Gaussian noise that is exact. Any other distribution is *defined* by that shift and scale of
each visit, from the score of each earlier one (Benjamin, Rigby and Stasinopoulos 2003).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.model.panel import Panel
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import POSITIVE, TIME, Quantity
from torchlong.sampler.protocol import Values

RANGE, ODDS = "serial_range", "serial_odds"

_FIRST_RANGE = 2.0  # in usual times between visits
_RANGE_WIDTH, _ODDS_WIDTH = 1.5, 2.5  # of the priors of their logarithms
_LEAST_VARIANCE = 1e-9


class Lasting(NamedTuple):
    """Of each cell's noise, given other visits: in units of its standard deviation alone."""

    means: Tensor
    stds: Tensor


class Filter(NamedTuple):
    """``(visits, features)``. A visit's mean is ``keeps`` times the one before, plus ``takes``
    times the residual before. ``gains`` are the weights of a visit's own residual in what lasts of
    it. No subject has more than ``longest`` visits.
    """

    keeps: Tensor
    takes: Tensor
    gains: Tensor
    stds: Tensor
    longest: int

    def means(self, residuals: Tensor) -> Tensor:
        """Of ``(..., visits, features)``. A NaN must not reach the next subject."""
        earlier = pad(residuals.nan_to_num(0.0, 0.0, 0.0), (0, 0, 1, -1))
        return _scanned(self.keeps, self.takes * earlier, self.longest)

    def transposed(self, pulls: Tensor) -> Tensor:
        """The transpose of :meth:`means`."""
        keeps = pad(self.keeps, (0, 0, -1, 1)).flip(0)
        later = _scanned(keeps, pulls.nan_to_num(0.0, 0.0, 0.0).flip(-2), self.longest).flip(-2)
        return pad(self.takes * later, (0, 0, -1, 1))


@dataclass(frozen=True, eq=False)
class Serial:
    """For the features ``columns`` among ``features``. With no ``nugget``, the share is 1.

    ``gap`` is a usual time between visits. If ``shared``, the features have one range and share.
    """

    features: Sequence[str]
    columns: list[int]
    nugget: bool
    shared: bool
    gap: Tensor

    @property
    def parameters(self) -> list[Parameter]:
        ones = self.gap.new_ones(1 if self.shared else len(self.columns))
        labels = [self.features[k] for k in self.columns] if len(ones) > 1 else None
        starts = {RANGE: (_FIRST_RANGE * self.gap * ones, _RANGE_WIDTH), ODDS: (ones, _ODDS_WIDTH)}
        return [
            Parameter(
                k,
                x,
                "positive",
                labels=labels,
                prior_width=width,
                traced_as=None if labels else [k],
            )
            for k, (x, width) in starts.items()
            if self.nugget or k == RANGE
        ]

    def filter(self, values: Values, gaps: Tensor, seen: Tensor) -> Filter:
        """``gaps (visits,)`` are as a :class:`Panel` has them."""
        shares, most = self._by_feature(values)[1], longest(gaps)
        is_later = gaps.isfinite()[:, None]
        decays = is_later * self.decays(values, gaps.nan_to_num(0.0, 0.0))
        follows, rest = is_later & pad(seen, (0, 0, 1, -1)), 1 - shares
        # Each variance is a ratio of two linear functions of the last, and so are their composites.
        bottom = torch.stack([follows.to(decays), torch.where(follows, rest, 1.0)])
        top = shares * (1 - decays**2) * bottom + torch.stack([decays**2 * bottom[1], 0 * decays])
        maps, reach = torch.stack([top, bottom]), 1
        while reach < most:
            later, earlier = maps[:, :, reach:], maps[:, :, :-reach]
            both = torch.addcmul(later[:, :1] * earlier[0], later[:, 1:], earlier[1])
            maps, reach = torch.cat([maps[:, :, :reach], both / both.sum((0, 1))], 2), 2 * reach
        lasting = maps[0].sum(0) / maps[1].sum(0)
        variances = (lasting + rest).clamp(min=_LEAST_VARIANCE)
        gains = seen * lasting / variances
        takes = decays * pad(gains, (0, 0, 1, -1))
        return Filter(decays - takes, takes, gains, variances.sqrt(), most)

    def decays(self, values: Values, gaps: Tensor) -> Tensor:
        """``(..., features)``: how much is left after those times."""
        return (-gaps[..., None] / self._by_feature(values)[0]).exp()

    def ahead(self, values: Values, data: Panel, residuals: Tensor, times: Tensor) -> Lasting:
        """At one time for each subject, given all their ``residuals (draws, visits, features)``."""
        (ranges, shares), length = self._by_feature(values), int(data.counts.max())

        def padded(rows: Tensor) -> Tensor:
            table = rows.new_zeros(len(data), length, *rows.shape[1:])
            return table.index_put((data.subject, data.places), rows)

        when, seen = padded(data.times), padded(data.observed[0].seen).mT
        apart = (torch.column_stack([when, times])[:, None] - when[..., None]).abs()
        lasting = shares[:, None, None] * (-apart[:, None] / ranges[:, None, None]).exp()
        within, toward = (seen[..., None] * lasting).tensor_split([length], -1)
        own = (1 + _LEAST_VARIANCE - seen * shares[:, None]).diag_embed()
        weights = torch.linalg.solve(within * seen[:, :, None] + own, toward)[..., 0]
        variances = (1 - (weights * toward[..., 0]).sum(-1)).clamp(min=_LEAST_VARIANCE)
        means = data.total(weights[data.subject, :, data.places] * residuals, -2)
        return Lasting(means, variances.sqrt())

    def report(self, values: Values) -> list[Quantity]:
        """One number each if that serves every feature, and otherwise a list."""
        ranges, shares = self._by_feature(values)
        as_one = len(self.columns) == len(self.features) and len(values[RANGE]) == 1

        def shown(each: Tensor) -> Tensor:
            return each[0] if as_one else torch.where(shares > 0, each, torch.nan)

        of_range = Quantity(RANGE, shown(ranges), self.features, bounds=POSITIVE, unit=TIME)
        of_share = Quantity("serial_share", shown(shares), self.features, bounds=(0.0, 1.0))
        return [of_range, of_share] if self.nugget else [of_range]

    def methods(self) -> list[str]:
        names = ", ".join(self.features[k] for k in self.columns)
        return [
            f"Within a subject, the noise of {names} was serially correlated, as a first-order "
            f"autoregression in continuous time{' plus independent error' * self.nugget}."
        ]

    def _by_feature(self, values: Values) -> tuple[Tensor, Tensor]:
        """The ranges and the shares. A feature with no serial correlation has a share of 0."""
        ones, places = (
            self.gap.new_ones(len(self.features)),
            (self.gap.new_tensor(self.columns).long(),),
        )
        shares = values[ODDS] / (1 + values[ODDS]) if self.nugget else ones[0]
        return ones.index_put(places, values[RANGE]), (0 * ones).index_put(places, shares)


def lasting_products(residuals: Tensor, gaps: Tensor, gap: float) -> Tensor:
    """By cell: the score of a share of 0, at the first range. ``gap`` is as for :class:`Serial`."""
    decays = (-gaps[:, None] / (_FIRST_RANGE * gap)).exp()
    return residuals * Filter(decays, decays, decays, decays, longest(gaps)).means(residuals)


def longest(gaps: Tensor) -> int:
    """The most visits that a subject has."""
    return int(pad(gaps.isinf(), (0, 1), value=True).nonzero()[:, 0].diff().max())


def _scanned(factors: Tensor, terms: Tensor, most: int) -> Tensor:
    """``x[k] = factors[k] x[k - 1] + terms[k]`` along the visits, by doubling the reach."""
    reach = 1
    while reach < most - 1:
        terms = torch.addcmul(terms, factors, pad(terms, (0, 0, reach, -reach)))
        factors, reach = factors * pad(factors, (0, 0, reach, -reach)), 2 * reach
    return terms
