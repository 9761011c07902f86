"""Forecasts of subjects with an anatomy of their own, whose uncertainty acts to first order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.outcomes.contrasts import Contrasts, Outlook
from torchlong.data.cohort import Cohort
from torchlong.inference.history import ForecastDraws
from torchlong.messages import some, warn
from torchlong.model.parameters import tensor
from torchlong.shapes.anatomy.posteriors import Measurement
from torchlong.shapes.anatomy.reconstruction import Process, along_velocity, reconstruct
from torchlong.shapes.anatomy.subjects import OwnAnatomies, drawn_factors
from torchlong.shapes.history import Forecast, ShapeHistory
from torchlong.shapes.space import Objects


@dataclass(frozen=True, eq=False)
class AnatomyHistory(ShapeHistory):
    """``draws`` are the subjects' posteriors, if more than the shapes tell them."""

    measurement: Measurement
    draws: tuple[Tensor, Tensor] | None = None

    @cached_property
    def anatomies(self) -> OwnAnatomies:
        return reconstruct(self.measurement, self.draws)

    @property
    def sound(self) -> np.ndarray:
        return np.flatnonzero(~self.measurement.suspects)

    def with_draws(self, effects: Tensor) -> "AnatomyHistory":
        return replace(self, draws=(effects, torch.zeros_like(effects[..., 0], dtype=torch.long)))

    def observe(
        self, subjects: Sequence[str], times: np.ndarray, design: Tensor | None = None
    ) -> Objects:
        return self.anatomies.observe(subjects, times, design)

    @property
    def needs_draws(self) -> bool:
        return False

    def ahead(self, request: ForecastDraws) -> dict[str, list[Forecast]]:
        return forecast_shapes(self.anatomies, self.subjects.names, request)


def warn_of_failures(cohort: Cohort, suspects: np.ndarray) -> None:
    if failed := np.flatnonzero(suspects).tolist():
        warn(
            "These visits were all but left out, since the subject's other visits contradict them "
            f"as they would a failed segmentation: {some(map(cohort.describe, failed))}."
        )


def forecast_shapes(
    anatomies: OwnAnatomies, names: list[str], request: ForecastDraws
) -> dict[str, list[Forecast]]:
    """By object, in the model's frame. The deviations and bounds are of what would be observed."""
    trajectory, subjects = anatomies.trajectory, np.array(names, object)[request.subject.numpy()]
    ruler, layout = trajectory.ruler, trajectory.ruler.layout
    points = anatomies.points(subjects, request.times.numpy(), request.design)
    errors = _errors(anatomies, anatomies.places(subjects), request.times, request.design)
    quantiles = tensor((np.arange(len(request.noise)) + 0.5) / len(request.noise))
    noise, tails = tensor(request.noise), tensor(request.tails)

    def spreads(
        shapes: Tensor, variances: Tensor, headings: Tensor, jacobians: Tensor, timing: Tensor
    ) -> Tensor:
        """The deviations at the points; then each object's volume and its two bounds."""
        patterns, objects = ruler.patterns(shapes), ruler.harmonics.objects
        centred, total = timing.flatten(2), variances @ patterns.T**2 + (headings @ patterns.T) ** 2
        by_object = jacobians[:, :, None] * shapes.new_tensor(
            np.eye(len(layout.each))[objects, :, None]
        )
        fields = patterns @ (loadings := by_object.flatten(2))
        total = total + (fields @ (centred.mT @ centred) * fields).sum(-1) / centred.shape[1]
        volumes = layout.volumes(shapes)[..., None].repeat(1, 1, 3)
        for index in (k for k, x in enumerate(layout.each) if x.encloses):
            slopes = ruler.volume_slopes(shapes, index)
            spread = ((slopes**2 * variances).sum(1) + (slopes * headings).sum(1) ** 2).sqrt()
            departures = (slopes[:, None] @ loadings @ centred.mT)[:, 0]
            seen = departures.quantile(quantiles.to(shapes), 1) + noise.to(shapes)[:, None] * spread
            bounds = volumes[:, index, 0] + seen.quantile(tails.to(shapes), 0)
            volumes[:, index, 1:] = bounds.clamp(min=0).T
        return torch.cat([layout.at_points(total).sqrt(), volumes.flatten(1)], 1)

    found = trajectory.batched(spreads, torch.from_numpy(points), *errors).numpy()
    deviations, volumes = (
        found[:, : layout.count],
        found[:, layout.count :].reshape(len(found), -1, 3),
    )
    parts = zip(trajectory.objects(points).items(), layout.points, strict=True)
    return {
        name: list(map(Forecast, shapes, deviations[:, own], volumes[:, index]))
        for index, ((name, shapes), own) in enumerate(parts)
    }


def _errors(
    anatomies: OwnAnatomies, places: Tensor, times: Tensor, design: Tensor | None
) -> list[Tensor]:
    """Of each forecast: the harmonics' variances, and the error along the velocity besides.

    Then the Jacobians in the progress, and ``(draws, objects, velocities)`` the errors of that.
    """
    trajectory, own = anatomies.trajectory, anatomies.own
    objects, weights, visits = (
        trajectory.ruler.harmonics.objects,
        own.weights[places],
        own.times[places],
    )
    contrasts, totals = Contrasts.of(*anatomies.series(places)), weights.sum(-1)
    outlook = anatomies.outlook(places, times, anatomies.factors(places, times, design))
    noise, found = 1 + 1 / totals.clamp(min=1e-9) * (totals > 0), []
    for process in Process.along(trajectory, own.scales[places], own.headings[places], contrasts):
        gains, left = outlook.kriging(contrasts, *process)
        found.append(left + process.noise * noise)
    across, along = (x[:, objects] for x in found)
    bands = trajectory.outcome.bands.of_noise
    firsts = bands.argmax(0)  # a band's harmonics vary alike
    owners = torch.from_numpy(objects)[firsts]
    by_band = (x[:, firsts] for x in Process.by_harmonic(trajectory, own.scales[places]))
    left = Outlook(*(x[:, owners] for x in outlook)).kriging(
        Contrasts(*(x[:, owners] for x in contrasts)), *by_band
    )[1]
    # Of an object that was never seen, the subject's anatomy is as open as anyone's.
    unknown = (totals[:, objects] == 0) * torch.from_numpy(trajectory.spread_of_anatomies())
    heading = (
        along_velocity(trajectory, own.headings[places]) * (along - across).clamp(min=0).sqrt()
    )
    # The subject's own change makes up for an error of their timing, as far as the visits show it.
    seen = torch.where(weights.any(1), visits, times[:, None])
    when = torch.column_stack([times, seen])
    who = places.repeat_interleave(when.shape[1])
    drawn = drawn_factors(trajectory, own.draws, own.labels, who, when.flatten())
    progress = drawn[..., : own.progress.shape[1]].unflatten(1, when.shape).transpose(0, 1)
    progress = progress - progress.mean(1, keepdim=True)
    timing = progress[:, :, :1] - gains[:, None] @ progress[:, :, 1:]
    variances = (left + noise[:, owners]) @ bands.T * tensor(trajectory.variances[0]) + unknown
    return [variances, heading, own.jacobians[places], timing]
