"""Subjects' meshes under a fitted model with own anatomies: their evidence, modes and shapes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torchlong.blocks.clocks.onset import PACE, STAGE
from torchlong.data.cohort import Cohort
from torchlong.data.covariates import design, stored
from torchlong.data.stand_ins import with_stand_ins
from torchlong.fitting.modes import Modes, find_modes
from torchlong.model.parameters import tensor
from torchlong.model.reporting import individuals
from torchlong.model.subjects import Subjects
from torchlong.shapes.anatomy.classes import Slopes
from torchlong.shapes.anatomy.evidence import Line, Measured, measure_subjects
from torchlong.shapes.anatomy.harmonics import Harmonics
from torchlong.shapes.anatomy.law import AnatomyTrajectory
from torchlong.shapes.anatomy.paces import Paces, find_paces, pace_chances
from torchlong.shapes.anatomy.subjects import OwnAnatomies
from torchlong.shapes.evidence import Lines
from torchlong.shapes.history import PaceChances
from torchlong.shapes.results import ShapeResult
from torchlong.shapes.sampling.warp import SOURCES
from torchlong.threads import serial_blas

_SUBJECTS_PER_BATCH = 50
_MOST_ROUNDS = 8
_SETTLED = 0.5  # the last move of a subject's shapes, over the gap that they left


def anatomy_trajectory(result: ShapeResult) -> AnatomyTrajectory:
    assert isinstance(result.shapes, AnatomyTrajectory)
    return result.shapes


class _Local(NamedTuple):
    """One subject, measured at ``factors (n, f)``, which move the harmonics by ``(n, k, f)``.

    ``expected (k,)`` is the own change that the subject's covariates predict.
    """

    factors: np.ndarray
    jacobians: np.ndarray
    measured: Measured
    expected: np.ndarray


@dataclass(frozen=True, eq=False)
class Measurement:
    """Of a prepared cohort in canonical order, with an entry of ``locals`` per subject.

    ``known_paces`` are their posterior, if more than the shapes tell it.
    """

    result: ShapeResult
    cohort: Cohort
    locals: list[_Local]
    effects: pd.DataFrame | None = None
    known_paces: PaceChances | None = None

    @classmethod
    def at(
        cls,
        result: ShapeResult,
        cohort: Cohort,
        factors: np.ndarray,
        effects: pd.DataFrame | None = None,
    ) -> "Measurement":
        """``effects`` are those that give the factors, if they are known."""
        series = _series(cohort)
        found = _measure(result, cohort, series, [factors[x] for x in series])
        return cls(result, cohort, found, effects)

    @classmethod
    def at_modes(cls, result: ShapeResult, cohort: Cohort) -> "Measurement":
        """Measure and climb in turns, until each subject's shapes move less than they miss by."""
        series = _series(cohort)
        found = cls.at(result, cohort, _first_factors(result, cohort, series))
        active, objects = list(range(len(series))), anatomy_trajectory(result).law.harmonics.objects

        def has_moved(local: _Local, factors: np.ndarray) -> bool:
            moves = (local.jacobians @ (factors - local.factors)[..., None])[..., 0]
            left = local.measured.level.coefficients - moves
            weights = local.measured.line(objects).weights
            return np.vdot(weights, moves**2) > _SETTLED**2 * np.vdot(weights, left**2)

        for _ in range(_MOST_ROUNDS):
            factors = found.subjects.predict(found.modes.rows[:1])[0].numpy()
            active = [k for k in active if has_moved(found.locals[k], factors[series[k]])]
            if not (active and np.isfinite(factors).all()):
                break
            chosen = [series[k] for k in active]
            new = _measure(result, cohort, chosen, [factors[x] for x in chosen])
            again = dict(zip(active, new, strict=True))
            found = replace(found, locals=[again.get(k, x) for k, x in enumerate(found.locals)])
        return found

    @property
    def weights(self) -> np.ndarray:
        return np.concatenate([x.measured.weights for x in self.locals])

    @property
    def poses(self) -> np.ndarray:
        return np.concatenate([x.measured.series.poses for x in self.locals])

    @cached_property
    def evidence(self) -> Lines:
        law, noise = anatomy_trajectory(self.result).law, self.result.parameters["noise_std"]
        variances, scales = law.working_variances(), np.square(np.atleast_1d(noise))
        each = (_lines(x, law.harmonics, variances, scales) for x in self.locals)
        columns = zip(*each, strict=True)
        owners = np.arange(len(self.locals)).repeat([len(x.factors) for x in self.locals])
        parts = (tensor(np.concatenate(x)) for x in columns)
        return Lines._make([*parts, torch.from_numpy(owners)])

    @cached_property
    def subjects(self) -> Subjects:
        return self.result.kind.subjects_of(self.cohort, self.evidence)

    @cached_property
    def modes(self) -> Modes:
        return find_modes(self.subjects)

    @cached_property
    def paces(self) -> list[Paces]:
        posterior = self.known_paces or pace_chances(self.subjects, self.modes)
        law = anatomy_trajectory(self.result).law
        return find_paces(law, posterior, self._measured_at, self._levers, self._velocities)

    @cached_property
    def _levers(self) -> np.ndarray:
        objects = np.arange(len(self.cohort.objects))
        return np.array([x.measured.line(objects).levers for x in self.locals])

    @cached_property
    def _velocities(self) -> np.ndarray:
        each = (np.average(x.jacobians[..., 0], 0, x.measured.weights) for x in self.locals)
        return np.array([*each])

    @cached_property
    def slopes(self) -> Slopes:
        law, values, variances = anatomy_trajectory(self.result).law, [], []
        paces = np.exp(self._measured_at[:, PACE])
        usual = self.subjects.prior.means[:, PACE].exp().numpy()
        each = zip(self.locals, paces, usual, self._velocities, strict=True)
        for local, pace, expected, velocity in each:
            line, measured = local.measured.line(law.harmonics.objects), local.measured
            slope = line.slope(measured.level.coefficients) + pace * velocity - local.expected
            values.append(np.where(line.levers > 0, slope / expected, 0.0))
            with np.errstate(divide="ignore"):
                variances.append(law.variances()[2] / (line.levers * expected**2))
        return Slopes(np.array(values), np.array(variances))

    @cached_property
    def anatomies(self) -> OwnAnatomies:
        """With the posterior mean of each subject's change."""
        trajectory, subjects = anatomy_trajectory(self.result), self.subjects
        layout = trajectory.ruler.layout
        measured = [x.measured for x in self.locals]
        expecting = self.locals
        if classes := trajectory.classes:
            pairs = zip(self.locals, classes.chances(self.slopes) @ classes.patterns, strict=True)
            expecting = [x._replace(expected=x.expected + pattern) for x, pattern in pairs]
        changes, deviations = zip(
            *map(partial(_own_change, trajectory), expecting, self.paces), strict=True
        )
        slopes = [
            layout.outward(
                x.middle + x.level.remainder, x.line(layout.objects).slope(x.series.changes)
            )
            for x in measured
        ]
        table = subjects.effects(tensor(self._measured_at))
        effects = individuals(subjects.model, subjects.values, table, None)
        return OwnAnatomies(
            trajectory,
            effects.assign(subject=subjects.names),
            remainders=np.array([x.level.remainder for x in measured], np.float32),
            changes=np.array(changes, np.float32),
            centres=np.array([x.centre for x in measured]),
            slopes=np.array(slopes, np.float32),
            levers=self._levers,
            deviations=np.array(deviations, np.float32),
            velocities=self._velocities,
        )

    @cached_property
    def _measured_at(self) -> np.ndarray:
        """The subjects' coordinates. One who was seen at one time is given the pace of its mode."""
        subjects, rows = self.subjects, self.modes.rows[0].numpy().copy()
        if self.effects is not None:
            return subjects.rows_in(self.effects).numpy()
        for row, (factors, _, measured, _) in zip(rows, self.locals, strict=True):
            row[STAGE], row[SOURCES] = factors[:, 0].mean(), factors[0, 1:]
            if span := np.ptp(measured.offsets):
                row[PACE] = np.log(np.ptp(factors[:, 0]) / span)
        return rows


def _own_change(
    trajectory: AnatomyTrajectory, local: _Local, paces: Paces
) -> tuple[np.ndarray, np.ndarray]:
    """Its posterior mean ``(m, d)``, and the deviation ``(m,)`` of the rate at each vertex."""
    layout, harmonics, measured = trajectory.ruler.layout, trajectory.law.harmonics, local.measured
    _, change, noise = trajectory.law.variances()
    line, series = measured.line(harmonics.objects), measured.series
    seen = line.slope(measured.level.coefficients) - local.expected
    slope = local.expected + line.levers * change / (line.levers * change + noise) * seen
    faster = paces.chances @ paces.changes
    slope += faster * paces.effects
    shape = measured.middle + measured.level.remainder
    sizes = layout.sizes(shape)
    gaps = layout.reweighted(series.gaps.T, sizes, harmonics.weights).T
    # The population's change acts along the subject's own normals.
    turned = measured.line(layout.objects).slope(series.residuals - gaps)
    field = layout.reweighted(harmonics.patterns @ slope - turned, harmonics.weights, sizes)

    of_pace = paces.chances @ (paces.changes - faster) ** 2
    variances = harmonics.patterns**2 @ paces.variances
    variances += of_pace * (harmonics.patterns @ paces.effects) ** 2
    return layout.displacement(shape, field), np.sqrt(layout.at_points(variances))


def _series(cohort: Cohort) -> list[np.ndarray]:
    subject = pd.factorize(np.array(cohort.subjects, object))[0]
    return np.split(np.arange(len(subject)), np.flatnonzero(np.diff(subject)) + 1)


def _first_factors(result: ShapeResult, cohort: Cohort, series: list[np.ndarray]) -> np.ndarray:
    """At the average pace, through the average shape that is nearest to the middle visit."""
    trajectory = anatomy_trajectory(result)
    stages = trajectory.stages_on_average(result.ages(7))
    shapes = trajectory.points(stages).numpy()
    factors = np.zeros((len(cohort), 1 + trajectory.sources))
    cohort = with_stand_ins(cohort, trajectory.templates())
    for visits in series:
        middle = visits[len(visits) // 2]
        best = stages[trajectory.ruler.distance(shapes, cohort.shapes_of(middle)).argmin()].item()
        factors[visits, 0] = best + cohort.times[visits] - cohort.times[middle]
    return factors


@serial_blas()
def _measure(
    result: ShapeResult, cohort: Cohort, series: Sequence[np.ndarray], factors: Sequence[np.ndarray]
) -> list[_Local]:
    trajectory, steps, found = anatomy_trajectory(result), result.factor_steps, list[_Local]()
    ruler, harmonics = trajectory.ruler, trajectory.law.harmonics
    probes, analysis = ruler.layout.vertex[harmonics.probes], harmonics.from_probes()
    present, covariates = cohort.present, design(stored(result.settings), cohort)
    cohort = with_stand_ins(cohort, trajectory.templates())
    for first in range(0, len(series), _SUBJECTS_PER_BATCH):
        batch = slice(first, first + _SUBJECTS_PER_BATCH)
        at = tensor(np.concatenate(factors[batch]))
        ends = np.cumsum([*map(len, series[batch])])[:-1]
        points = trajectory.points(at[:, 0], at[:, 1:]).numpy()
        nudged = (at[:, None] + torch.cat([steps.diag(), -steps.diag()])).flatten(0, 1)
        moved = trajectory.points(nudged[:, 0], nudged[:, 1:], probes)
        sides = moved.unflatten(0, (len(at), 2, -1))
        normals = np.stack([ruler.layout.directions(x)[harmonics.probes] for x in points])
        moves = np.einsum("vfpd,vpd->vpf", (sides[:, 0] - sides[:, 1]).numpy(), normals)
        jacobians = np.split(analysis @ moves / (2 * steps.numpy()), ends)
        seen = [[cohort.shapes_of(visit) for visit in visits] for visits in series[batch]]
        times, screen = [cohort.times[visits] for visits in series[batch]], trajectory.law.screen
        had = [present[visits] for visits in series[batch]]
        subjects, _ = measure_subjects(ruler, np.split(points, ends), seen, had, times, screen)
        names = [cohort.subjects[visits[0]] for visits in series[batch]]
        expected = trajectory.law.expected_changes(covariates.loc[names].to_numpy())
        found += map(_Local, factors[batch], jacobians, subjects, expected)
    return found


def _lines(
    local: _Local, harmonics: Harmonics, variances: tuple[np.ndarray, ...], scales: np.ndarray
) -> list[np.ndarray]:
    """A subject's rows of :class:`Lines`, but for their owner."""
    (factors, jacobians, measured, expected), (anatomy, change, noise) = local, variances
    line, offsets = measured.line(harmonics.objects), measured.offsets[:, None, None]
    # The residuals, and how the mean and the slope of the factors move them.
    residuals = (measured.level.coefficients - line.offsets * expected)[..., None]
    table = np.concatenate([residuals, jacobians, offsets * jacobians], 2)
    mean, slope, sloping = line.mean(table), line.slope(table), noise + line.levers * change
    scatter = table - mean - line.offsets[..., None] * slope
    scatter *= np.sqrt(line.weights / noise)[..., None]
    static = harmonics.static.T @ mean / np.sqrt(anatomy)[:, None]
    within = np.concatenate([scatter, [slope * np.sqrt(line.levers / sloping)[:, None]]])

    products, dimensions, constant = [], [], 0.0
    by_object = measured.line(np.arange(len(scales)))
    for index, scale in enumerate(scales):
        fixed, own = harmonics.static_objects == index, harmonics.objects == index
        known, sloped = int(by_object.counts[index] > 0), int(by_object.levers[index] > 0)
        spare = by_object.counts[index] - known - sloped
        white = np.vstack([static[fixed], *within[:, own]])
        products.append(scale * white.T @ white)
        dimensions.append(known * fixed.sum() + (spare + sloped) * own.sum())
        constant += known * np.log(anatomy[fixed] / scale).sum()
        constant += spare * np.log(noise[own] / scale).sum()
        constant += sloped * np.log(sloping[own] / scale).sum()
    gram, count = np.stack(products), len(factors)
    shared = gram[:, 0, 0], -2 * gram[:, 0, 1:], 2 * gram[:, 1:, 1:], np.array(dimensions), constant
    whole = Line(measured.weights[:, None], measured.offsets[:, None])
    contrasts = np.hstack([whole.of_mean, whole.of_slope])
    return [factors, *(np.repeat([x / count], count, 0) for x in shared), contrasts]
