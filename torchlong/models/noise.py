"""The noise as the sampler estimates it: Gaussian in closed form, or any law by Newton's steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchlong.models.latest import Latest
from torchlong.models.noise_laws import PREFIX, NoiseLaw
from torchlong.sampler.protocol import Values, Watched

LOGS, ERRORS = "noise_log_factors", "noise_log_errors"
NOISE_PRIOR_STD = 3.0
"""Of the logarithm of a noise parameter about its start. It bounds one that the data leave open."""
LEAST_NOISE = 1e-4
"""A floor on Gaussian noise, in standard deviations of the values, for data that have none."""
_DAMPING = 4.0  # shortens the step of such a parameter, and leaves the estimate alone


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


@dataclass(frozen=True)
class GeneralNoise:
    """Any law, with no sufficient statistics. The misfit is the curves themselves.

    Its M-step is Newton's on the logarithms of the law's parameters (Lange's EM gradient): the
    statistics are a quadratic about the present estimate.

    Parameters
    ----------
    values, seen
        ``(subjects, most visits, features)``.
    first
        The starting parameters ``(features,)``. The estimates are factors on them.
    channels, subjects
        How many such factors each has, one or one per feature; and the whole cohort's size.
    """

    law: NoiseLaw
    values: Tensor
    seen: Tensor
    first: Values
    channels: int
    subjects: int

    def select(self, span: slice) -> "GeneralNoise":
        return replace(self, values=self.values[span], seen=self.seen[span])

    def start(self) -> Values:
        zeros = self.values.new_zeros(len(self.first), self.channels)
        return {LOGS: zeros, ERRORS: zeros + 1}

    def named(self, parameters: Values) -> Values:
        """The law's own parameters."""
        pairs = zip(self.first.items(), parameters[LOGS], strict=True)
        return {name: first * logs.exp() for (name, first), logs in pairs}

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor:
        cells = self.law.log_prob(self.values, misfit.view_as(self.values), self.named(parameters))
        return torch.where(self.seen, cells, 0.0).sum((1, 2))

    def statistics(self, misfit: Tensor, parameters: Values) -> Values:
        logs = parameters[LOGS]
        slope, curvature = logs.T, logs.new_zeros(self.channels, 0, 0)
        if self.first:
            with torch.enable_grad():
                leaf = logs.clone().requires_grad_()
                total = self.log_likelihood(misfit, {LOGS: leaf}).sum() + 0 * leaf.square().sum()
                (slope,) = torch.autograd.grad(total, leaf, create_graph=True)
                rows = [torch.autograd.grad(x, leaf, retain_graph=True)[0] for x in slope.sum(1)]
            slope, (sizes, axes) = (
                slope.detach().T,
                torch.linalg.eigh(torch.stack(rows).movedim(2, 0)),
            )
            # Far from the maximum, no step may change a parameter by more than a factor of e.
            sizes = sizes.abs().maximum((slope[:, None] @ axes)[:, 0].abs())
            curvature = axes * (sizes + _DAMPING * len(misfit) / self.subjects)[:, None] @ axes.mT
        pull = (curvature @ logs.T[..., None])[..., 0] + slope
        return {"noise_curvature": curvature, "noise_pull": pull}

    def maximise(self, statistics: Values) -> Values:
        curvature, pull = statistics["noise_curvature"], statistics["noise_pull"]
        prior = pull.new_full(pull.shape[1:], NOISE_PRIOR_STD**-2).diag()
        inverse = torch.linalg.inv_ex(curvature + prior).inverse
        errors = inverse.diagonal(dim1=1, dim2=2).sqrt()
        return {LOGS: (inverse @ pull[..., None])[..., 0].T, ERRORS: errors.T}

    def watch(self, parameters: Values, names: Sequence[str], least: float) -> dict[str, Watched]:
        watched, count = dict[str, Watched](), self.channels
        for (name, x), errors in zip(
            self.named(parameters).items(), parameters[ERRORS], strict=True
        ):
            watched |= watch_noise(name, names, x[:count], x[:count] * errors.clamp(min=least))
        return watched


def watch_noise(name: str, of: Sequence[str], values: Tensor, scales: Tensor) -> dict[str, Watched]:
    """A parameter of the noise: one for all the features or objects, or one ``of`` each."""
    labels = [""] if len(values) == 1 else [f"[{x}]" for x in of]
    return {PREFIX + name + k: Watched(*x) for k, *x in zip(labels, values, scales, strict=True)}
