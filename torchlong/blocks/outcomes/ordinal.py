"""One ordinal feature, by proportional odds: its level is where a noisy latent value falls."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchlong.blocks.outcomes.distribution import Distribution
from torchlong.messages import some
from torchlong.sampler.protocol import Values

_LOGISTIC_STD = math.pi / math.sqrt(3)
_FIRST_LOG_ODDS = 1.5  # at which a binary value stands, for the start
_BEYOND = 1e6  # scales, which stands for infinity and has finite gradients


@dataclass(frozen=True, eq=False)
class Ordinal(Distribution):
    """The parameters are the noise's standard deviation ``std``, and the thresholds' ``gaps``.

    The two thresholds at ``anchors`` lie midway between their levels, so the curve is about in the
    levels' unit. A binary feature has no parameter, and its curve is the log-odds.
    """

    feature: str
    columns: list[int]
    levels: np.ndarray
    names: list[str]
    anchors: list[int]
    shared = False

    @property
    def is_binary(self) -> bool:
        return len(self.levels) == 2

    @property
    def points(self) -> np.ndarray:
        """The levels, on the curve's scale."""
        return np.array([-_FIRST_LOG_ODDS, _FIRST_LOG_ODDS]) if self.is_binary else self.levels

    @property
    def description(self) -> str:
        return "ordered levels, by a proportional-odds model"

    @property
    def has_scale(self) -> bool:
        return True

    def scale_of(self, feature: str) -> str:
        return f"{'the log-odds of' if self.is_binary else 'latent'} {feature}"

    def start(self, spreads: Tensor) -> Values:
        if self.is_binary:
            return {}
        found = {"std": spreads.clamp(min=0.3 * float(np.median(np.diff(self.points))))}
        if len(self.levels) > 3:
            found["gaps"] = spreads.new_tensor(np.diff(self._midways))
        return found

    def working(self, cells: np.ndarray) -> np.ndarray:
        return np.interp(cells, self.levels, self.points)

    def log_prob(
        self, values: Values, cells: Tensor, sides: Tensor | None, curves: Tensor
    ) -> Tensor:
        low, high = self._edges(values, cells, curves)
        return logsigmoid(high) + logsigmoid(-low) + (-(low - high).expm1()).log()

    def residuals(
        self, values: Values, cells: Tensor, sides: Tensor | None, curves: Tensor
    ) -> Tensor:
        return _LOGISTIC_STD * (self.chances_below(values, cells, sides, curves).sum(0) - 1)

    def given(
        self, values: Values, curves: Tensor, means: Tensor, stds: Tensor
    ) -> tuple[Values, Tensor]:
        std = _LOGISTIC_STD * self._scale(values)
        return values | {"std": std * stds}, curves + std * means

    def chances_below(
        self, values: Values, cells: Tensor, sides: Tensor | None, curves: Tensor
    ) -> Tensor:
        return torch.stack(self._edges(values, cells, curves)).sigmoid()

    def sample(self, values: Values, curves: Tensor, random: np.random.Generator) -> np.ndarray:
        return self._observed(values, curves, random.logistic(size=curves.shape))

    def scatter(self, values: Values, curves: Tensor, normal: np.ndarray) -> np.ndarray:
        return self._observed(values, curves, special.logit(special.ndtr(normal))[:, None, None])

    def chances(self, values: Values, curves: Tensor) -> Tensor:
        """``(..., levels)``, from ``(..., 1)``."""
        below = ((self._thresholds(values, curves) - curves) / self._scale(values)).sigmoid()
        return pad(pad(below, (1, 0)), (0, 1), value=1.0).diff(dim=-1)

    def expected(self, values: Values, curves: Tensor) -> Tensor:
        return self.from_mean(
            self.chances(values, curves) @ curves.new_tensor(self.levels)[:, None]
        )

    typical = expected

    def from_mean(self, means: Tensor) -> Tensor:
        return means.clamp(self.levels[0], self.levels[-1])

    def by_feature(self, values: Values) -> Values:
        return {"std": values.get("std", torch.from_numpy(np.array([_LOGISTIC_STD])))}

    def others(self, values: Values) -> Values:
        if self.is_binary:
            return {}
        pairs = zip(self.names[1:], self._thresholds(values, values["std"]), strict=True)
        return {f"threshold[{self.feature}={name}]": x for name, x in pairs}

    def faults(self, cells: np.ndarray, censored: np.ndarray) -> tuple[np.ndarray, Sequence[str]]:
        wrong = (np.isfinite(cells) & ~np.isin(cells, self.levels)) | censored
        return wrong, [f"The model knows the levels {some(self.names, 30)}, and no censored one."]

    @property
    def _midways(self) -> np.ndarray:
        return (self.points[1:] + self.points[:-1]) / 2

    def _scale(self, values: Values) -> Tensor | float:
        return values.get("std", _LOGISTIC_STD) / _LOGISTIC_STD

    def _edges(self, values: Values, cells: Tensor, curves: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the most noise, in its scale, that would give each cell's level."""
        level = torch.bucketize(cells.contiguous(), cells.new_tensor(self._midways))
        edges, scale = pad(self._thresholds(values, cells), (1, 1)), self._scale(values)
        low, high = ((edges[level + k] - curves) / scale for k in (0, 1))
        return low.masked_fill(level == 0, -_BEYOND), high.masked_fill(
            level == len(edges) - 2, _BEYOND
        )

    def _thresholds(self, values: Values, like: Tensor) -> Tensor:
        """``(levels - 1,)``."""
        if "gaps" not in values:
            return like.new_tensor(self._midways)
        steps, (first, last) = pad(values["gaps"].cumsum(0), (1, 0)), self.anchors
        shares = (steps - steps[first]) / (steps[last] - steps[first])
        return self._midways[first] + (self._midways[last] - self._midways[first]) * shares

    def _observed(self, values: Values, curves: Tensor, errors: np.ndarray) -> np.ndarray:
        latent = curves.numpy() + np.asarray(self._scale(values)) * errors
        return self.levels[np.searchsorted(self._thresholds(values, curves).numpy(), latent)]
