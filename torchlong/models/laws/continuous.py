"""Gaussian, Student and log-normal noise, with censoring, for some features at once."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy import special
from torch import Tensor

_FIRST_DF = 8.0
_TAIL_NODES = 32
_MEAN_NODES = 24


@dataclass(frozen=True, eq=False)
class Continuous:
    """The parameters ``own (..., size)`` are the scales, and then any degrees of freedom.

    Attributes
    ----------
    limits
        ``(2, features)``: nothing beyond them is ever observed.
    shared
        Whether the features have the same parameters.
    linked
        Whether a log-normal feature's curve is of its logarithm.
    """

    kind: str
    columns: list[int]
    limits: np.ndarray
    shared: bool
    linked: bool

    @property
    def owners(self) -> list[int]:
        """The feature of each parameter."""
        return self.columns[: 1 if self.shared else None] * (1 + (self.kind == "student"))

    def start(self, spread: Tensor, middle: Tensor) -> Tensor:
        """From the residuals' deviation and a usual value, both on the curves' scale."""
        scales = spread / middle if self._takes_logs else spread
        scales = scales.mean(0, keepdim=True) if self.shared else scales
        if self.kind == "student":
            return torch.cat([0.8 * scales, torch.full_like(scales, _FIRST_DF)])
        return scales

    def working(self, values: np.ndarray) -> np.ndarray:
        return np.log(values.clip(1e-300, 1e300)) if self._is_linked else values

    def log_prob(self, values: Tensor, sides: Tensor | None, curves: Tensor, own: Tensor) -> Tensor:
        scale, df = self._split(own)
        if self._takes_logs:
            values, curves = values.log(), curves.log()
        errors = (values - curves) / scale
        if df is None:
            cells = -errors.square() / 2 - (scale.log() + math.log(2 * math.pi) / 2)
        else:
            constant = _log_student_constant(df) - df.log() / 2 - scale.log()
            cells = constant - (df + 1) / 2 * (errors.square() / df).log1p()
        if self.kind == "lognormal":  # the density is of the user's value
            cells = cells - values
        if sides is None:
            return cells
        censored = (sides != 0).expand_as(cells)
        reach = (sides * errors)[censored]
        if df is None:
            return cells.masked_scatter(censored, torch.special.log_ndtr(-reach))
        return cells.masked_scatter(
            censored, _log_student_tail(reach, df.expand_as(cells)[censored])
        )

    def quantile(self, curves: Tensor, own: Tensor, uniform: np.ndarray) -> np.ndarray:
        """Of what would be observed."""
        scale, df = self._split(own)
        errors = special.ndtri(uniform) if df is None else special.stdtrit(df.numpy(), uniform)
        if self.kind == "lognormal":
            values = self.typical(curves, own).numpy() * np.exp(scale.numpy() * errors)
        else:
            values = curves.numpy() + scale.numpy() * errors
        return values.clip(*self.limits)

    def typical(self, curves: Tensor, own: Tensor) -> Tensor:
        """The median, but for the limits."""
        return curves.exp() if self._is_linked else curves

    def expected(self, curves: Tensor, own: Tensor) -> Tensor:
        """The mean of what would be observed, on the curves' scale."""
        if np.isfinite(self.limits).any():
            nodes, weights = special.roots_hermitenorm(_MEAN_NODES)
            values = (
                self.quantile(curves, own, x)
                for x in special.ndtr(nodes).clip(1e-9, 1 - 1e-9)[:, None]
            )
            pairs = zip(values, weights / weights.sum(), strict=True)
            return torch.as_tensor(
                sum(weight * self.working(x) for x, weight in pairs), device=curves.device
            )
        return curves * (own.square() / 2).exp() if self._takes_logs else curves

    def from_mean(self, means: Tensor) -> Tensor:
        """In the user's units. Skewed paces make the plain mean of an exponential infinite."""
        return (means.exp() if self._is_linked else means).clamp(*means.new_tensor(self.limits))

    def report(self, own: Tensor) -> dict[str, Tensor]:
        """``(features,)`` of each parameter."""
        named = zip(("std", "df"), self._split(own), strict=True)
        return {name: x.expand(len(self.columns)) for name, x in named if x is not None}

    def restored(self, reported: dict[str, np.ndarray]) -> np.ndarray:
        """The other way, from the numbers of all the features."""
        columns = self.columns[: 1 if self.shared else None]
        names = ("std", "df") if self.kind == "student" else ("std",)
        return np.concatenate([reported[name][columns] for name in names])

    @property
    def _is_linked(self) -> bool:
        return self.kind == "lognormal" and self.linked

    @property
    def _takes_logs(self) -> bool:
        return self.kind == "lognormal" and not self.linked

    def _split(self, own: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.kind != "student":
            return own, None
        scale, df = own.chunk(2, -1)
        return scale, df


def _log_student_constant(df: Tensor) -> Tensor:
    return ((df + 1) / 2).lgamma() - (df / 2).lgamma() - math.log(math.pi) / 2


def _log_student_tail(reach: Tensor, df: Tensor) -> Tensor:
    """The log-chance of exceeding ``reach``, which torch lacks.

    With ``t = √df / tan θ``, it is the integral of ``sin θ ^ (df - 1)`` from 0, times a constant.
    """
    nodes, weights = (reach.new_tensor(x) for x in _legendre())
    upper = reach >= 0
    angle = torch.atan2(df.sqrt(), torch.where(upper, reach, -reach))
    terms = (df - 1)[:, None] * (angle[:, None] * nodes).sin().log() + weights.log()
    smaller = _log_student_constant(df) + angle.log() + terms.logsumexp(1)
    return torch.where(upper, smaller, (-smaller.exp()).log1p())


@cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = special.roots_sh_legendre(_TAIL_NODES)
    return nodes, weights
