"""From measured subjects and their posteriors, to the arrays that give their shapes at any time."""

from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchlong.blocks.outcomes.contrasts import Contrasts
from torchlong.blocks.outcomes.departures import OWN_BEND
from torchlong.inference.importance import posterior_draws
from torchlong.model.parameters import tensor
from torchlong.shapes.anatomy.law import AnatomyTrajectory
from torchlong.shapes.anatomy.posteriors import Measurement
from torchlong.shapes.anatomy.remainders import Timing, in_space
from torchlong.shapes.anatomy.subjects import Own, OwnAnatomies, drawn_factors

DRAWS = 128


class Process(NamedTuple):
    """The variances of the noise, of the slope and of the bends, in units of the first."""

    noise: Tensor
    slope: Tensor
    bend: Tensor

    @classmethod
    def by_harmonic(cls, trajectory: AnatomyTrajectory, scales: Tensor) -> "Process":
        """``(..., k)``, for the ``scales (..., objects)`` of some subjects."""
        outcome, values = trajectory.outcome, trajectory.departures
        each, bends = (
            x @ outcome.bands.objects.T for x in (scales, scales * values[OWN_BEND] ** 2)
        )
        return cls(torch.ones_like(each), each * outcome.slope_variances(values), bends)

    @classmethod
    def added(cls, trajectory: AnatomyTrajectory) -> "Process":
        """``(objects,)``: along the velocity."""
        return cls(*(trajectory.departures[f"{name}_along"] ** 2 for name in cls._fields))

    @classmethod
    def along(
        cls, trajectory: AnatomyTrajectory, scales: Tensor, headings: Tensor, contrasts: Contrasts
    ) -> tuple["Process", "Process"]:
        """``(subjects, objects)``: of the best estimate along the velocity.

        That is without what is added there, and with it.
        """
        objects, own = trajectory.outcome.bands.objects, cls.by_harmonic(trajectory, scales)
        levers = contrasts.levers.square().sum(-1) @ objects.T
        shares = headings**2 / tensor(trajectory.variances[0]) / (1 + own.slope * levers) + 1e-300
        across = cls(*((shares * x) @ objects / (shares @ objects) for x in own))
        return across, cls(*map(torch.add, across, cls.added(trajectory)))

    def of_rows(self, contrasts: Contrasts) -> Tensor:
        noise, slope, bend = (x[..., None] for x in self)
        return noise + slope * contrasts.levers**2 + bend * contrasts.bends


def by_harmonic(trajectory: AnatomyTrajectory, contrasts: Contrasts) -> Contrasts:
    """The levers and the bends ``(subjects, k, n)`` of each harmonic's object."""
    owners = trajectory.ruler.harmonics.objects
    return contrasts._replace(levers=contrasts.levers[:, owners], bends=contrasts.bends[:, owners])


def along_velocity(trajectory: AnatomyTrajectory, headings: Tensor) -> Tensor:
    """``(..., k)``: each object's part of them, as long as a standard deviation of noise."""
    objects, precisions = trajectory.outcome.bands.objects, 1 / tensor(trajectory.variances[0])
    sizes = ((precisions * headings**2) @ objects + 1e-300).sqrt()
    return headings / (sizes @ objects.T)


def reconstruct(found: Measurement, draws: tuple[Tensor, Tensor] | None = None) -> OwnAnatomies:
    """``draws`` are as in :class:`.subjects.Own`, if more than the shapes tell the posteriors."""
    trajectory, sheets, data = found.trajectory, found.sheets, found.data
    law, filled, count = trajectory.law, sheets.filled, trajectory.curve.velocities
    effects, labels = draws or _posterior_draws(found)
    (weights, scales), shifting = found.weighed[:2], data.visit_design.shape[1]
    shares = weights.sum(1) / weights.sum((1, 2))[:, None]

    def padded(rows: Tensor) -> Tensor:
        return rows.new_zeros(*filled.shape, *rows.shape[1:]).index_put((filled,), rows)

    # The subjects' mean factors differ from those that they were measured at, but not in level.
    drawn = drawn_factors(trajectory, effects, labels, data.subject, data.times)
    measured_at = padded(found.evidence.values)
    moves = padded(trajectory.shifted(drawn.mean(0), data.visit_design)) - measured_at
    offsets, middles = -(shares[..., None] * moves).sum(1), (shares[..., None] * measured_at).sum(1)
    jacobians = padded(found.measured.curves.jacobians)
    moved = (jacobians @ (moves + offsets[:, None])[..., None])[..., 0]
    times = padded(data.times)
    paces, own_times = _own_times(found, times, measured_at + moves + offsets[:, None])
    contrasts = sheets._replace(times=own_times - own_times[:, :1]).contrasts(law, weights)
    trends, bends = _own_change(found, contrasts, sheets.residuals(law) - moved)
    expected, objects = (
        data.design @ law.coefficients[shifting:],
        trajectory.ruler.harmonics.objects,
    )
    # Each object's level has its mean of what the covariates predict.
    shifts = (contrasts.mixing[:, objects, 0].mT * (sheets.terms @ law.coefficients)).sum(1)
    mean_jacobians, offsets_in_time = (
        (shares[..., None, None] * jacobians).sum(1),
        padded(data.visits.offsets),
    )
    in_time = Contrasts.of(offsets_in_time[:, None].expand_as(weights) / law.span, weights)
    timing = Timing(shares, middles, in_time.mixing, in_time.levers, shifts, expected, moved)
    remainders, changes, drifts, observed, unexplained = in_space(found, timing)
    own = Own(
        effects,
        labels,
        offsets,
        middles[:, :count],
        remainders,
        changes,
        data.middles,
        drifts,
        trends,
        bends,
        times,
        paces,
        own_times,
        weights,
        scales,
        mean_jacobians[..., :count],
        sheets.headings,
        observed,
        unexplained,
        0 * observed,
    )
    names, ruler = pd.Index(data.names), trajectory.ruler
    variances = rate_variances(
        OwnAnatomies(trajectory, names, own), tensor(ruler.harmonics.patterns)
    )
    deviations = ruler.layout.at_points(variances).sqrt().float()
    return OwnAnatomies(trajectory, names, own._replace(deviations=deviations))


def _own_times(found: Measurement, times: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
    """Those at the subjects' mean factors, and the paces that make them as long as the measured."""
    sheets, paces = found.sheets, found.measured.paces[:, None]

    def lengths(own: Tensor) -> Tensor:
        return ((own - own[:, :1]) * sheets.filled).abs().amax(1, keepdim=True)

    new, measured = map(lengths, (found.trajectory.own_times(times, factors, paces), sheets.times))
    paces = torch.where(new * measured > 0, paces * new / measured, paces)
    return paces[:, 0], found.trajectory.own_times(times, factors, paces)


def _posterior_draws(found: Measurement) -> tuple[Tensor, Tensor]:
    cases, modes = found.cases
    rows, labels, _ = posterior_draws(cases, modes, DRAWS, None)
    middles = found.data.middles.repeat(len(rows))
    classes = None if labels is None else labels.flatten()
    effects = cases.model.coordinates(cases.values, middles, classes).effects(rows.flatten(0, 1))
    labels = torch.zeros_like(rows[..., 0], dtype=torch.long) if labels is None else labels
    return effects.view_as(rows).transpose(0, 1), labels.T


def _mean_slope(found: Measurement, contrasts: Contrasts, rows: Tensor) -> Tensor:
    """``(k,)``: that of the own change of a fit's subjects, which is uniform over each object.

    They have their own noise in its velocity, so their paces are not independent of that. Its
    uniform part has no prior, and given their paces it is least squares.
    """
    harmonics = found.trajectory.ruler.harmonics
    if not found.sample:
        return 0 * rows[0, 0]
    given = found.weighed.scales, found.sheets.headings, contrasts
    along = Process.along(found.trajectory, *given)[1]
    pulls = (contrasts.levers / along.of_rows(contrasts))[:, harmonics.objects].mT
    both = torch.stack([rows, contrasts.levers[:, harmonics.objects].mT])
    top, bottom = found.sample.sum((pulls * both).sum((1, 2)))
    return top / (bottom + 1e-300) * torch.from_numpy(harmonics.bands == 0)


def _own_change(
    found: Measurement, contrasts: Contrasts, residuals: Tensor
) -> tuple[Tensor, Tensor]:
    """Its posterior mean: the slopes ``(subjects, k)``, and the visits' factors in the bends."""
    trajectory, objects = found.trajectory, found.trajectory.outcome.bands.objects
    levers, bent = (x.mT for x in by_harmonic(trajectory, contrasts)[1:3])
    rows = (contrasts.mixing @ residuals[:, None] * objects.T[:, None]).sum(1)
    mean = _mean_slope(found, contrasts, rows)
    own, added = Process.by_harmonic(trajectory, found.weighed.scales), Process.added(trajectory)
    variances = own.of_rows(by_harmonic(trajectory, contrasts)).mT
    heading = along_velocity(trajectory, found.sheets.headings)[:, None]
    white, more = heading / tensor(trajectory.variances[0]), added.of_rows(contrasts).mT
    # By Woodbury's identity: the rows times their precision, and its part along the velocity.
    pulls, toward = (rows - mean * levers) / variances, heading / variances
    ahead = (white * pulls) @ objects / (1 + more * ((white * toward) @ objects))
    pulls, ahead = pulls - (more * ahead) @ objects.T * toward, ahead @ objects.T * heading
    slopes = levers * (own.slope[:, None] * pulls + objects @ added.slope * ahead)
    bends = (bent > 0) * (own.bend[:, None] * pulls + objects @ added.bend * ahead)
    return mean + slopes.sum(1), (contrasts.mixing.mT @ bends[:, None] * objects.T[:, None]).sum(1)


def rate_variances(anatomies: OwnAnatomies, patterns: Tensor) -> Tensor:
    """``(subjects, r)``: of the posteriors of the rates of some ``patterns (r, k)``."""
    trajectory, own, places = anatomies.trajectory, anatomies.own, anatomies.places(anatomies.names)
    objects, span = trajectory.ruler.harmonics.objects, trajectory.law.span
    contrasts = Contrasts.of(*anatomies.series(places))
    levers = contrasts.levers.square().sum(-1)
    across, along = Process.along(trajectory, own.scales, own.headings, contrasts)
    open_across, open_along = (x.noise / (x.noise + x.slope * levers) for x in (across, along))
    added = (open_along * along.slope - open_across * across.slope).clamp(min=0)
    heading = along_velocity(trajectory, own.headings) * added.sqrt()[:, objects]
    slopes = Process.by_harmonic(trajectory, own.scales).slope
    slopes = slopes / (1 + slopes * levers[:, objects]) * tensor(trajectory.variances[0])
    of_own = (slopes @ patterns.T**2 + (heading @ patterns.T) ** 2) / span**2
    # What the subject's timing leaves open, and their own slope does not make up for.
    seen = own.weights.any(1)
    first, last = (torch.where(seen, own.times, x * torch.inf) for x in (1, -1))
    first, last = first.amin(1), last.amax(1)
    halves = torch.where(last > first, (last - first) / 2, span / 20)
    ends = [(first + last) / 2 + x for x in (-halves, halves)]
    before, after = (drawn_factors(trajectory, own.draws, own.labels, places, x) for x in ends)
    rates = ((after - before) / (2 * halves[:, None]))[..., : own.progress.shape[1]].transpose(0, 1)
    fields = patterns @ (open_along[:, objects, None] * own.jacobians)
    covariances = (centred := rates - rates.mean(1, keepdim=True)).mT @ centred / rates.shape[1]
    pairs = zip(ends, (before, after), strict=True)
    start, end = (trajectory.own_times(time, x.mean(0), own.paces) for time, x in pairs)
    return of_own * ((end - start) / (2 * halves))[:, None] ** 2 + (
        fields @ covariances * fields
    ).sum(-1)
