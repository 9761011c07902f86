"""A Weibull hazard, times the exponential of the covariates and of what the trajectory shows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchlong.models.event.columns import EventColumns

HAZARD = "hazard"
"""The name of its coefficients, among a model's values."""

_NODES, _WEIGHTS = special.roots_sh_legendre(10)
_PRIOR_STD = 2.5  # of a log hazard ratio per deviation: ratios of 1/150 to 150
_LEVEL_STD = 10.0  # of the log hazard about the crude rate's
HIGHEST = 60.0
"""The log hazard beyond which nothing survives, and nothing should overflow."""


class FollowUp(NamedTuple):
    """``(subjects,)``: at risk from ``entry`` to ``exit``, where ``status`` is 1 for the event."""

    entry: Tensor
    exit: Tensor
    status: Tensor

    @classmethod
    def of(cls, entry: Tensor, end: Tensor, status: Tensor) -> "FollowUp":
        """An end that comes before the entry says nothing."""
        return cls(entry, end.maximum(entry), status * (end > entry))

    def take(self, rows: Any) -> "FollowUp":
        return FollowUp(*(part[rows] for part in self))

    def nodes(self) -> tuple[Tensor, Tensor]:
        """``(subjects, n)``: the times and weights of a quadrature. The last time is the exit.

        It is Gauss's in the root of the time since entry, where a Weibull hazard may be infinite.
        """
        shares = self.entry.new_tensor([*_NODES**2, 1.0])
        weights = self.entry.new_tensor([*(2 * _NODES * _WEIGHTS), 0.0])
        span = (self.exit - self.entry)[:, None]
        return self.entry[:, None] + span * shares, span * weights


@dataclass(frozen=True)
class Hazard:
    """The log hazard is linear in 1, the log-time, the covariates and the markers.

    Its ``coefficients`` are those of these predictors, less their ``centres`` and over their
    ``scales``. The Weibull's time counts from ``origin``, and ``level`` is the crude log hazard.
    With ``trend``, the markers include the visit covariate that depends on the time alone.
    """

    columns: EventColumns
    origin: float
    centres: list[float]
    scales: list[float]
    level: float
    terms: list[str]
    markers: list[str]
    trend: bool = False

    @classmethod
    def stored(cls, settings: dict[str, Any]) -> "Hazard | None":
        entry = settings.get("event")
        return entry and cls(**entry | {"columns": EventColumns(*entry["columns"])})

    @property
    def usual_time(self) -> float:
        return self.origin + float(np.exp(self.centres[1]))

    def prior(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients' means and deviations."""
        others = len(self.scales) - 1
        means, deviations = [self.level] + [0] * others, [_LEVEL_STD] + [_PRIOR_STD] * others
        return like.new_tensor(means), like.new_tensor(deviations)

    def known_predictors(self, times: Tensor, design: Tensor) -> Tensor:
        """All but the markers, from ``(subjects, n)`` and ``(subjects, terms)``."""
        logs = (times - self.origin).clamp(min=1e-9 * (self.usual_time - self.origin)).log()
        parts = torch.ones_like(times)[..., None], logs[..., None], design[:, None]
        return torch.cat([x.expand(*times.shape, -1) for x in parts], -1)

    def log_rates(
        self, coefficients: Tensor, times: Tensor, design: Tensor, markers: Tensor
    ) -> Tensor:
        """``(..., subjects, n)``, for ``markers (..., subjects, n, m)``."""
        slopes = coefficients / times.new_tensor(self.scales)
        of_known, of_markers = slopes.tensor_split([-len(self.markers)])
        base = self.known_predictors(times, design) @ of_known - slopes @ times.new_tensor(
            self.centres
        )
        return (base + markers @ of_markers).clamp(max=HIGHEST)

    def report(self, coefficients: Tensor) -> dict[str, Any]:
        level, power, *others = (
            coefficients.cpu() / coefficients.cpu().new_tensor(self.scales)
        ).tolist()
        ratios = dict(zip(self._ratios, others, strict=False))
        found = {
            "association": others[len(ratios) :],
            "log_hazard": level,
            "hazard_shape": 1 + power,
        }
        return found | ratios

    def restored(self, reported: dict[str, Any]) -> np.ndarray:
        own = [reported["log_hazard"], reported["hazard_shape"] - 1]
        slopes = [*own, *(reported[name] for name in self._ratios), *reported["association"]]
        return np.multiply(slopes, self.scales)

    @property
    def _ratios(self) -> list[str]:
        return [f"log_hazard_ratio[{term}]" for term in self.terms]


def log_likelihood(log_rates: Tensor, weights: Tensor, status: Tensor) -> Tensor:
    """``(..., subjects)``: of surviving the follow-up, and of any event at its end."""
    return status * log_rates[..., -1] - (weights * log_rates.exp()).sum(-1)
