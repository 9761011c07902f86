"""Gaussian noise of unknown variance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchlong.sampler.protocol import Values, Watched


@dataclass(frozen=True)
class GaussianNoise:
    """One variance per channel. The misfit is a sum of squared residuals.

    Parameters
    ----------
    dimensions
        ``(subjects, channels)``: how many numbers each sum of squares counts as.
    prior_scale
        ``(channels,)``: the inverse-gamma prior adds one residual with this square.
    totals
        ``(channels,)``: the dimensions of the whole cohort.
    """

    dimensions: Tensor
    prior_scale: Tensor
    totals: Tensor

    def select(self, span: slice) -> "GaussianNoise":
        return replace(self, dimensions=self.dimensions[span])

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor:
        variance = parameters["noise_variance"]
        return -(misfit / variance + self.dimensions * (2 * math.pi * variance).log()).sum(-1) / 2

    def statistics(self, misfit: Tensor) -> Values:
        return {"squared_residuals": misfit.sum(0)}

    def maximise(self, statistics: Values) -> Values:
        total = statistics["squared_residuals"].clamp(min=0) + self.prior_scale
        return {"noise_variance": total / (self.totals + 1)}

    def watch(
        self, parameters: Values, units: Tensor, names: Sequence[str], least: float
    ) -> dict[str, Watched]:
        """In a large cohort the standard error is tiny, so it counts as the share ``least``."""
        deviations = parameters["noise_variance"].sqrt()
        deviations = deviations * units[: len(deviations)]
        scales = deviations * (2 * self.totals).rsqrt().clamp(min=least)
        labels = ["noise_std"] if len(scales) == 1 else [f"noise_std[{name}]" for name in names]
        return {
            name: Watched(*pair) for name, *pair in zip(labels, deviations, scales, strict=True)
        }
