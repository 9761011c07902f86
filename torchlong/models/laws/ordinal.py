"""One ordinal feature, by proportional odds: its level is where a noisy latent value falls."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

_LOGISTIC_STD = math.pi / math.sqrt(3)
_FIRST_LOG_ODDS = 1.5  # at which a binary value stands, for the start
_BEYOND = 1e6  # scales, which stands for infinity and has finite gradients


@dataclass(frozen=True, eq=False)
class Ordinal:
    """The parameters ``own (..., size)`` are the noise's deviation, and the thresholds' gaps.

    The two thresholds at ``anchors`` lie midway between their levels, so the curve is about in the
    levels' unit. A binary feature has no parameter, and its curve is the log-odds.
    """

    columns: list[int]
    levels: np.ndarray
    anchors: list[int]

    kind = "ordinal"

    @property
    def is_binary(self) -> bool:
        return len(self.levels) == 2

    @property
    def owners(self) -> list[int]:
        gaps = len(self.levels) - 2
        return self.columns * (0 if self.is_binary else 1 if gaps == 1 else 1 + gaps)

    @property
    def points(self) -> np.ndarray:
        """The levels, on the curve's scale."""
        return np.array([-_FIRST_LOG_ODDS, _FIRST_LOG_ODDS]) if self.is_binary else self.levels

    def start(self, spread: Tensor, middle: Tensor) -> Tensor:
        gaps = spread.new_tensor(np.diff(self._midways))
        least = 0.3 * float(np.median(np.diff(self.points)))
        return torch.cat([spread.clamp(min=least), gaps])[: len(self.owners)]

    def working(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.levels, self.points)

    def thresholds(self, own: Tensor) -> Tensor:
        """``(..., levels - 1)``."""
        if len(self.levels) < 4:
            return own.new_tensor(self._midways)
        steps, (first, last) = pad(own[..., 1:].cumsum(-1), (1, 0)), self.anchors
        shares = (steps - steps[..., first, None]) / (steps[..., last] - steps[..., first])[
            ..., None
        ]
        return self._midways[first] + (self._midways[last] - self._midways[first]) * shares

    def log_prob(self, values: Tensor, sides: Tensor | None, curves: Tensor, own: Tensor) -> Tensor:
        level = torch.bucketize(values.contiguous(), values.new_tensor(self._midways))
        if self.is_binary:
            return logsigmoid((2 * level - 1) * curves)
        scale = own[..., :1] / _LOGISTIC_STD
        edges = pad(self.thresholds(own) / scale, (1, 0), value=-_BEYOND)
        edges = pad(edges, (0, 1), value=_BEYOND).expand(*level.shape[:-1], -1)
        low, high, latent = edges.gather(-1, level), edges.gather(-1, level + 1), curves / scale
        return logsigmoid(high - latent) + logsigmoid(latent - low) + (-(low - high).expm1()).log()

    def quantile(self, curves: Tensor, own: Tensor, uniform: np.ndarray) -> np.ndarray:
        latent = curves.numpy() + self._scale(own) * special.logit(uniform)
        return self.levels[np.searchsorted(self.thresholds(own).numpy(), latent)]

    def chances(self, curves: Tensor, own: Tensor) -> Tensor:
        """``(..., levels)``, from ``(..., 1)``."""
        below = ((self.thresholds(own) - curves) / self._scale(own)).sigmoid()
        return pad(pad(below, (1, 0)), (0, 1), value=1.0).diff(dim=-1)

    def expected(self, curves: Tensor, own: Tensor) -> Tensor:
        mean = self.chances(curves, own) @ curves.new_tensor(self.levels)[:, None]
        return mean.clamp(self.levels[0], self.levels[-1])

    typical = expected

    def from_mean(self, means: Tensor) -> Tensor:
        return means.clamp(self.levels[0], self.levels[-1])

    def report(self, own: Tensor) -> dict[str, Tensor]:
        return {"std": own.new_full((1,), _LOGISTIC_STD) if self.is_binary else own[:1]}

    def restored(self, std: float, thresholds: list[float]) -> np.ndarray:
        return np.append(std, np.diff(thresholds))[: len(self.owners)]

    @property
    def _midways(self) -> np.ndarray:
        return (self.points[1:] + self.points[:-1]) / 2

    def _scale(self, own: Tensor) -> float:
        return 1.0 if self.is_binary else own[0].item() / _LOGISTIC_STD
