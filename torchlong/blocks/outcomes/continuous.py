"""Gaussian, Student, log-normal and combined noise, with censoring, for some features at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchlong.blocks.outcomes.distribution import Distribution
from torchlong.sampler.protocol import Values

KINDS = {
    "gaussian": "Gaussian noise",
    "student": "noise of Student's t",
    "lognormal": "log-normal noise",
    "combined": "Gaussian noise with a constant part and a part in proportion to the curve",
}

_FIRST_DF = 8.0
_TAIL_NODES = 32
_MEAN_NODES = 24


@dataclass(frozen=True, eq=False)
class Continuous(Distribution):
    """The parameters are each feature's scale ``std``, and any degrees of freedom ``df``.

    Combined noise has the variance ``std² + (cv · (curve - origin))²``.

    Attributes
    ----------
    limits
        ``(2, features)``: nothing beyond them is ever observed.
    linked
        Whether a log-normal feature's curve is of its logarithm.
    units
        The ratios of the scales, if they are shared.
    usual
        A usual value of each feature, on the curves' scale.
    origins
        Where each feature's range starts, or else 0.
    floors
        For data with no noise: the prior adds this much to each sum of squared residuals.
    weights
        If given, a feature's scale is ``std`` over the root of its weight.
    """

    kind: str
    features: Sequence[str]
    columns: list[int]
    limits: np.ndarray
    shared: bool
    linked: bool
    units: Tensor
    usual: Tensor
    origins: Tensor
    floors: Tensor
    weights: Tensor | None = None

    def start(self, spreads: Tensor) -> Values:
        stds, units = (spreads / self.usual, 1.0) if self._takes_logs else (spreads, self.units)
        if self.shared:
            stds = (stds / units).square().mean().sqrt().expand_as(stds) * units
        if self.kind == "student":
            return {"std": 0.8 * stds, "df": torch.full_like(stds, _FIRST_DF)}
        if self.kind == "combined":
            shares = stds / torch.hypot(self.usual - self.origins, stds)
            return {
                "std": 0.7 * stds,
                "cv": 0.7 * (shares.mean().expand_as(stds) if self.shared else shares),
            }
        return {"std": stds}

    @property
    def description(self) -> str:
        return KINDS[self.kind]

    @property
    def is_normal(self) -> bool:
        return self.kind == "gaussian"

    @property
    def logarithmic(self) -> bool:
        return self.kind == "lognormal"

    @property
    def has_scale(self) -> bool:
        return True

    def scale_of(self, feature: str) -> str:
        return f"log {feature}" if self._is_linked else feature

    def scales(self, values: Values, curves: Tensor) -> Tensor:
        stds = self._stds(values, curves)
        return stds if self.weights is None else stds / self.weights.sqrt()

    def working(self, cells: np.ndarray) -> np.ndarray:
        return np.log(cells.clip(1e-300, 1e300)) if self._is_linked else cells

    def log_prob(
        self, values: Values, cells: Tensor, sides: Tensor | None, curves: Tensor
    ) -> Tensor:
        (errors, scales), df = self._errors(values, cells, curves), values.get("df")
        if df is None:
            found = torch.addcmul(
                -math.log(2 * math.pi) / 2 - scales.log(), errors, errors, value=-0.5
            )
        else:
            constant = _log_student_constant(df) - df.log() / 2 - scales.log()
            found = constant - (df + 1) / 2 * (errors.square() / df).log1p()
        if self.logarithmic:  # the density is of the user's value
            found = found - (cells.log() if self._takes_logs else cells)
        if sides is None:
            return found
        censored = (sides != 0).expand_as(found)
        reach = (sides * errors)[censored]
        if df is None:
            return found.masked_scatter(censored, torch.special.log_ndtr(-reach))
        return found.masked_scatter(
            censored, _log_student_tail(reach, df.expand_as(found)[censored])
        )

    def residuals(
        self, values: Values, cells: Tensor, sides: Tensor | None, curves: Tensor
    ) -> Tensor:
        errors, df = self._errors(values, cells, curves)[0], values.get("df")
        scores = errors if df is None else errors * (df + 1) / (df + errors.square())
        if sides is None:
            return scores
        censored = (sides != 0).expand_as(errors)
        reach, ways = (sides * errors)[censored], sides.expand_as(errors)[censored]
        if df is None:
            logs = -(reach.square() + math.log(2 * math.pi)) / 2 - torch.special.log_ndtr(-reach)
        else:
            df = df.expand_as(errors)[censored]
            logs = _log_student_constant(df) - df.log() / 2 - _log_student_tail(reach, df)
            logs = logs - (df + 1) / 2 * (reach.square() / df).log1p()
        return scores.masked_scatter(censored, ways * logs.exp())

    def given(
        self, values: Values, curves: Tensor, means: Tensor, stds: Tensor
    ) -> tuple[Values, Tensor]:
        shifts, own = self.scales(values, curves) * means, self._stds(values, curves)
        values = {name: x for name, x in values.items() if name != "cv"} | {"std": own * stds}
        return values, curves * shifts.exp() if self._takes_logs else curves + shifts

    def chances_below(
        self, values: Values, cells: Tensor, sides: Tensor | None, curves: Tensor
    ) -> Tensor:
        errors = self._errors(values, cells, curves)[0].numpy()
        df, marks = values.get("df"), np.zeros(cells.shape) if sides is None else sides.numpy()
        below = special.ndtr(errors) if df is None else special.stdtr(df.numpy(), errors)
        return torch.from_numpy(
            np.stack([np.where(marks < 0, 0, below), np.where(marks > 0, 1, below)])
        )

    def log_prior(self, values: Values) -> Tensor | float:
        return -(self.floors / values["std"].square()).sum() / 2 if self.is_normal else 0.0

    def sample(self, values: Values, curves: Tensor, random: np.random.Generator) -> np.ndarray:
        return self._observed(values, curves, random.standard_normal(curves.shape))

    def scatter(self, values: Values, curves: Tensor, normal: np.ndarray) -> np.ndarray:
        return self._observed(values, curves, normal[:, None, None])

    def typical(self, values: Values, curves: Tensor) -> Tensor:
        """The median, but for the limits."""
        return curves.exp() if self._is_linked else curves

    def expected(self, values: Values, curves: Tensor) -> Tensor:
        if np.isfinite(self.limits).any():
            nodes, weights = special.roots_hermitenorm(_MEAN_NODES)
            each = (
                self.working(self._observed(values, curves, x)) for x in nodes.clip(-6, 6)[:, None]
            )
            return torch.from_numpy(
                sum(x * y for x, y in zip(each, weights / weights.sum(), strict=True))
            )
        return curves * (values["std"].square() / 2).exp() if self._takes_logs else curves

    def from_mean(self, means: Tensor) -> Tensor:
        """Skewed paces make the plain mean of an exponential infinite, so it is geometric."""
        return (means.exp() if self._is_linked else means).clamp(*means.new_tensor(self.limits))

    def faults(self, cells: np.ndarray, censored: np.ndarray) -> tuple[np.ndarray, Sequence[str]]:
        return (cells <= 0) & self.logarithmic, [
            "A log-normal value is positive. If that means too low to detect, give the limit "
            f"with --censor {name}=LIMIT: (in Python, censor=)."
            for name in self.features
        ]

    @property
    def _is_linked(self) -> bool:
        return self.logarithmic and self.linked

    @property
    def _takes_logs(self) -> bool:
        return self.logarithmic and not self.linked

    def _stds(self, values: Values, curves: Tensor) -> Tensor:
        if "cv" not in values:
            return values["std"]
        return torch.hypot(values["std"], values["cv"] * (curves - self.origins))

    def _errors(self, values: Values, cells: Tensor, curves: Tensor) -> tuple[Tensor, Tensor]:
        """In their scales; and those."""
        scales = self.scales(values, curves)
        return (cells.log() - curves.log() if self._takes_logs else cells - curves) / scales, scales

    def _observed(self, values: Values, curves: Tensor, normal: np.ndarray) -> np.ndarray:
        """What is seen when the noise is at the quantiles of those standard normal numbers."""
        errors, scales = normal, self.scales(values, curves).numpy()
        if "df" in values:
            errors = special.stdtrit(values["df"].numpy(), special.ndtr(normal))
        if self.logarithmic:
            return (self.typical(values, curves).numpy() * np.exp(scales * errors)).clip(
                *self.limits
            )
        return (curves.numpy() + scales * errors).clip(*self.limits)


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
