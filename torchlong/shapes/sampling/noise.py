"""Gaussian noise as the sampler of shapes estimates it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchlong.sampler.protocol import Values, Watched
from torchlong.shapes.sampling.latest import Latest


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
    _latest: Latest = field(default_factory=Latest, init=False, repr=False, compare=False)

    def select(self, span: slice) -> "GaussianNoise":
        return replace(self, dimensions=self.dimensions[span])

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor:
        constants, weights = self._latest.of(parameters, self._linear)
        return torch.addmv(constants, misfit, weights)

    def _linear(self, parameters: Values) -> tuple[Tensor, Tensor]:
        variance = parameters["noise_variance"].expand(self.dimensions.shape[1])
        return self.dimensions @ ((2 * math.pi * variance).log() / -2), -0.5 / variance

    def statistics(self, misfit: Tensor, parameters: Values | None = None) -> Values:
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
        return watch_noise("std", names, deviations, scales)


def watch_noise(name: str, of: Sequence[str], values: Tensor, scales: Tensor) -> dict[str, Watched]:
    """A parameter of the noise: one for all the objects, or one ``of`` each."""
    labels = [""] if len(values) == 1 else [f"[{x}]" for x in of]
    return {f"noise_{name}{k}": Watched(*x) for k, *x in zip(labels, values, scales, strict=True)}
