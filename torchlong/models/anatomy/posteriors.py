"""Subjects' meshes under a fitted model with own anatomies: their evidence, modes and shapes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torchlong.data.cohort import Cohort
from torchlong.models.anatomy.evidence import Measured, measure_subjects
from torchlong.models.anatomy.harmonics import Harmonics
from torchlong.models.anatomy.law import AnatomyTrajectory
from torchlong.models.anatomy.subjects import OwnAnatomies
from torchlong.models.evidence import Lines
from torchlong.models.modes import Modes, find_modes
from torchlong.models.population import tensor
from torchlong.models.results import Result
from torchlong.models.shape.population import ShapePopulation, factor_steps
from torchlong.models.subjects import Subjects
from torchlong.models.warp import PACE, SOURCES, STAGE

_SUBJECTS_PER_BATCH = 50
_MOST_ROUNDS = 8
_SETTLED = 0.5  # the last move of a subject's shapes, over the gap that they left
_NODES = np.linspace(-7, 7, 57)  # of the quadrature over a log-acceleration, in its deviations


def anatomy_trajectory(result: Result) -> AnatomyTrajectory:
    assert isinstance(result.trajectory, AnatomyTrajectory)
    return result.trajectory


class _Local(NamedTuple):
    """One subject, measured at ``factors (n, f)``, which move the harmonics by ``(n, k, f)``."""

    factors: np.ndarray
    jacobians: np.ndarray
    measured: Measured


class Paces(NamedTuple):
    """A subject's posterior: the ``chances`` of some ``changes`` of the pace that was measured at.

    Per unit of that change, the slope of each harmonic moves by ``effects``; and ``variances`` are
    what is left of each slope's, given the pace.
    """

    changes: np.ndarray
    chances: np.ndarray
    effects: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True, eq=False)
class Measurement:
    """Of a prepared cohort in canonical order, with an entry of ``locals`` per subject."""

    result: Result
    cohort: Cohort
    locals: list[_Local]
    effects: pd.DataFrame | None = None

    @classmethod
    def at(
        cls,
        result: Result,
        cohort: Cohort,
        factors: np.ndarray,
        effects: pd.DataFrame | None = None,
    ) -> "Measurement":
        """``effects`` are those that give the factors, if they are known."""
        series = _series(cohort)
        found = _measure(result, cohort, series, [factors[x] for x in series])
        return cls(result, cohort, found, effects)

    @classmethod
    def at_modes(cls, result: Result, cohort: Cohort) -> "Measurement":
        """Measure and climb in turns, until each subject's shapes move less than they miss by."""
        series = _series(cohort)
        found = cls.at(result, cohort, _first_factors(result, cohort, series))
        active = list(range(len(series)))

        def has_moved(local: _Local, factors: np.ndarray) -> bool:
            moves = (local.jacobians @ (factors - local.factors)[..., None])[..., 0]
            left = local.measured.level.coefficients - moves
            weights = local.measured.weights
            return weights @ np.square(moves).sum(1) > _SETTLED**2 * weights @ np.square(left).sum(
                1
            )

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
        return Subjects.of(ShapePopulation(self.result), self.cohort, self.evidence)

    @cached_property
    def modes(self) -> Modes:
        return find_modes(self.subjects)

    @cached_property
    def paces(self) -> list[Paces]:
        """By quadrature, with the stage integrated out and the sources at their modes."""
        subjects, deviations = self.subjects, self.modes.curvatures[0].diagonal(0, 1, 2).rsqrt()
        rows = self.modes.rows[:1].repeat(len(_NODES), 1, 1)
        rows[..., PACE] += tensor(_NODES)[:, None] * deviations[:, PACE]
        nudge = deviations * (torch.ones_like(deviations).cumsum(1) == 1)
        sides = torch.cat([rows - nudge, rows, rows + nudge])
        chunks = subjects.chunks(len(sides))
        densities = [some.log_joint(sides[:, chosen]) for chosen, some in chunks]
        below, middle, above = torch.cat(densities, 1).chunk(3)  # a parabola, given the pace
        bend = 2 * middle - below - above
        marginal = middle + (above - below).square() / (8 * bend) - bend.log() / 2
        resolved = bend > 1e-13 * (1 + (middle - middle.amax(0)).square())  # by float64
        chances = torch.where(resolved, marginal, -1e300).softmax(0).T.numpy()
        _, change, noise = anatomy_trajectory(self.result).law.variances()
        found = []
        for local, paces, own, old in zip(
            self.locals, rows[..., 1].exp().T.numpy(), chances, self._measured_at[:, 1], strict=True
        ):
            unexplained = noise / (noise + local.measured.lever * change)
            effects = unexplained * local.measured.mean(local.jacobians[..., 0])
            found.append(Paces(paces - np.exp(old), own, effects, unexplained * change))
        return found

    @cached_property
    def anatomies(self) -> OwnAnatomies:
        """With the posterior mean of each subject's change."""
        trajectory, subjects = anatomy_trajectory(self.result), self.subjects
        layout, harmonics = trajectory.ruler.layout, trajectory.law.harmonics
        _, change, noise = trajectory.law.variances()
        changes = []
        for (_, _, measured), paces in zip(self.locals, self.paces, strict=True):
            series, own = measured.series, measured.lever * change
            slope = own / (own + noise) * measured.slope(measured.level.coefficients)
            slope += paces.chances @ paces.changes * paces.effects
            shape = measured.mean(measured.predicted) + measured.level.remainder
            sizes = layout.sizes(shape)
            gaps = layout.reweighted(series.gaps.T, sizes, harmonics.weights).T
            # The population's change acts along the subject's own normals.
            field = harmonics.patterns @ slope - measured.slope(series.residuals - gaps)
            field = layout.reweighted(field, harmonics.weights, sizes)
            changes.append(layout.displacement(shape, field))
        effects = trajectory.table(subjects.effects(tensor(self._measured_at)).numpy())
        remainders = [x.measured.level.remainder for x in self.locals]
        own = np.array(remainders, np.float32), np.array(changes, np.float32)
        centres = np.array([x.measured.centre for x in self.locals])
        return OwnAnatomies(trajectory, effects.assign(subject=subjects.names), *own, centres)

    @cached_property
    def _measured_at(self) -> np.ndarray:
        """The subjects' coordinates. One who was seen at one time is given the pace of its mode."""
        subjects, rows = self.subjects, self.modes.rows[0].numpy().copy()
        if self.effects is not None:
            return subjects.rows(self.effects).numpy()
        for row, (factors, _, measured) in zip(rows, self.locals, strict=True):
            row[STAGE], row[SOURCES] = factors[:, 0].mean(), factors[0, 1:]
            if span := np.ptp(measured.offsets):
                row[PACE] = np.log(np.ptp(factors[:, 0]) / span)
        return rows


def _series(cohort: Cohort) -> list[np.ndarray]:
    subject = pd.factorize(np.array(cohort.subjects, object))[0]
    return np.split(np.arange(len(subject)), np.flatnonzero(np.diff(subject)) + 1)


def _first_factors(result: Result, cohort: Cohort, series: list[np.ndarray]) -> np.ndarray:
    """At the average pace, through the average shape that is nearest to the middle visit."""
    trajectory = anatomy_trajectory(result)
    stages = trajectory.stages_on_average(result.ages(7))
    shapes = trajectory.points(stages).numpy()
    factors = np.zeros((len(cohort), 1 + trajectory.sources))
    for visits in series:
        middle = visits[len(visits) // 2]
        best = stages[trajectory.ruler.distance(shapes, cohort.shapes_of(middle)).argmin()].item()
        factors[visits, 0] = best + cohort.times[visits] - cohort.times[middle]
    return factors


def _measure(
    result: Result, cohort: Cohort, series: Sequence[np.ndarray], factors: Sequence[np.ndarray]
) -> list[_Local]:
    trajectory, steps, found = anatomy_trajectory(result), factor_steps(result), list[_Local]()
    ruler, harmonics = trajectory.ruler, trajectory.law.harmonics
    probes, analysis = ruler.layout.vertex[harmonics.probes], harmonics.from_probes()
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
        subjects, _ = measure_subjects(ruler, np.split(points, ends), seen, times, screen)
        found += map(_Local, factors[batch], jacobians, subjects)
    return found


def _lines(
    local: _Local, harmonics: Harmonics, variances: tuple[np.ndarray, ...], scales: np.ndarray
) -> list[np.ndarray]:
    """A subject's rows of :class:`Lines`, but for their owner."""
    (factors, jacobians, measured), (anatomy, change, noise) = local, variances
    weights, offsets, lever = measured.weights, measured.offsets[:, None, None], measured.lever
    # The residuals, and how the mean and the slope of the factors move them.
    residuals = measured.level.coefficients[..., None]
    table = np.concatenate([residuals, jacobians, offsets * jacobians], 2)
    mean, slope, sloping = measured.mean(table), measured.slope(table), noise + lever * change
    scatter = (table - mean - offsets * slope) * np.sqrt(weights[:, None] / noise)[..., None]
    static = harmonics.static.T @ mean / np.sqrt(anatomy)[:, None]
    within = np.concatenate([scatter, [slope * np.sqrt(lever / sloping)[:, None]]])

    products, dimensions, constant = [], [], 0.0
    spare = (weights > 0).sum() - 1 - bool(lever)
    for index, scale in enumerate(scales):
        fixed, own = harmonics.static_objects == index, harmonics.objects == index
        white = np.vstack([static[fixed], *within[:, own]])
        products.append(scale * white.T @ white)
        dimensions.append(fixed.sum() + (spare + bool(lever)) * own.sum())
        constant += np.log(anatomy[fixed] / scale).sum() + spare * np.log(noise[own] / scale).sum()
        constant += bool(lever) * np.log(sloping[own] / scale).sum()
    gram, count = np.stack(products), len(factors)
    shared = gram[:, 0, 0], -2 * gram[:, 0, 1:], 2 * gram[:, 1:, 1:], np.array(dimensions), constant
    of_slope = weights * measured.offsets / (lever or 1)
    contrasts = np.column_stack([weights / weights.sum(), of_slope])
    return [factors, *(np.repeat([x / count], count, 0) for x in shared), contrasts]
