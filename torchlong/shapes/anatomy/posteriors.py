"""Subjects' meshes under a model with own anatomies: their weights, evidence, modes and shapes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from torchlong.blocks.outcomes.departures import Rows
from torchlong.data.cohort import Cohort
from torchlong.data.stand_ins import with_stand_ins
from torchlong.fitting.modes import Modes, find_cases, likeliest
from torchlong.model.panel import Panel
from torchlong.model.parameters import tensor
from torchlong.model.subjects import Subjects
from torchlong.shapes.anatomy.law import AnatomyTrajectory
from torchlong.shapes.anatomy.sheets import Measured, Sheets, measure
from torchlong.shapes.anatomy.weights import Weights, find_weights
from torchlong.shapes.evidence import Departed
from torchlong.workers import Workers

_MOST_ROUNDS = 8
_SETTLED = 0.5  # the last move of a subject's shapes, over the gap that they left


@dataclass(frozen=True, eq=False)
class Measurement:
    """Of a prepared cohort in canonical order, whose ``data`` observe nothing yet.

    Arrays by subject are padded to ``length`` visits. The weights are those that are ``given``, or
    else the most probable ones. If the velocity was estimated from these subjects, ``sample``
    has the processes that share them.
    """

    trajectory: AnatomyTrajectory
    data: Panel
    cohort: Cohort
    measured: Measured
    length: int
    given: Weights | None = None
    sample: Workers | None = None

    @classmethod
    def at(
        cls,
        trajectory: AnatomyTrajectory,
        data: Panel,
        cohort: Cohort,
        factors: Tensor,
        rows: Tensor | None = None,
        length: int = 0,
    ) -> "Measurement":
        """``rows`` are the subjects' coordinates there. With none, all go at the average pace."""
        found = measure(trajectory, cohort, data.counts, factors, _paces(trajectory, data, rows))
        return cls(trajectory, data, cohort, found, length or int(data.counts.max()))

    @classmethod
    def at_modes(
        cls, trajectory: AnatomyTrajectory, data: Panel, cohort: Cohort, ages: np.ndarray
    ) -> "Measurement":
        """Measure and climb in turns, until each subject's shapes move less than they miss by.

        The search begins on the average trajectory, about one of those ``ages``.
        """
        found = cls.at(trajectory, data, cohort, _first_factors(trajectory, data, cohort, ages))
        active = data.counts > 0
        for _ in range(_MOST_ROUNDS):
            factors, rows = found.at_likeliest()
            active = active & found._has_moved(factors)
            if not (active.any() and factors.isfinite().all()):
                break
            subjects, visits = active.nonzero()[:, 0], active[data.subject].nonzero()[:, 0]
            given = data.counts[subjects], factors[visits], _paces(trajectory, data, rows)[subjects]
            new = measure(trajectory, cohort.select(visits.tolist()), *given)
            found = replace(found, measured=found.measured.updated(subjects, visits, new))
        return found

    def under(self, trajectory: AnatomyTrajectory) -> "Measurement":
        """With another timing, or other variances along the velocity."""
        return replace(self, trajectory=trajectory, given=self.weighed)

    @cached_property
    def sheets(self) -> Sheets:
        present = tensor(self.cohort.present)
        return Sheets.of(self.trajectory, self.data, self.measured, present, self.length)

    @cached_property
    def weighed(self) -> Weights:
        own = self.trajectory
        return self.given or find_weights(own.outcome, own.departures, own.law, self.sheets)

    @property
    def weights(self) -> np.ndarray:
        """``(visits, objects)``."""
        return self.weighed.weights.mT[self.sheets.filled].numpy()

    @property
    def suspects(self) -> np.ndarray:
        """``(visits,)``: whether each has failed."""
        own = self.trajectory
        noise = own.outcome.noise_stds(own.departures)
        return self.weighed.suspects(own.law, noise, own.ruler.radius)[self.sheets.filled].numpy()

    @property
    def poses(self) -> np.ndarray:
        return self.measured.series.poses.numpy()

    @cached_property
    def rows(self) -> Rows:
        return self.sheets.rows(
            self.trajectory.law, self.trajectory.outcome.bands, *self.weighed[:2]
        )

    @cached_property
    def evidence(self) -> Departed:
        own, residuals = self.trajectory, self.sheets.residuals(self.trajectory.law)
        factors, jacobians = self.measured.curves[:2]
        given = self.rows, factors, residuals[self.sheets.filled], jacobians
        return own.outcome.evidence(own.departures, *given)

    @cached_property
    def cases(self) -> tuple[Subjects, Modes]:
        timing = self.trajectory.timing
        data = replace(self.data, observed=(self.evidence,))
        return find_cases(Subjects(timing.model, timing.values, data))

    def at_likeliest(self) -> tuple[Tensor, Tensor]:
        """The factors and the rows at the mode, in each subject's most probable class."""
        cases, modes = self.cases
        best = likeliest(cases, modes)[0]
        return cases.select(best).predict(modes.rows[:1, best])[0], modes.rows[0, best]

    def _has_moved(self, factors: Tensor) -> Tensor:
        own, filled = self.measured.curves, self.sheets.filled
        moves = (own.jacobians @ (factors - own.factors)[..., None])[..., 0]
        left = self.sheets.gaps[filled] - moves
        weights = self.weighed.weights.mT[filled][:, self.trajectory.ruler.harmonics.objects]
        return self.data.total((weights * (moves**2 - (_SETTLED * left) ** 2)).sum(1)) > 0


def _paces(trajectory: AnatomyTrajectory, data: Panel, rows: Tensor | None) -> Tensor:
    place = trajectory.timing.model.clock.pace
    return data.times.new_ones(len(data)) if rows is None or place is None else rows[:, place].exp()


def _first_factors(
    trajectory: AnatomyTrajectory, data: Panel, cohort: Cohort, ages: np.ndarray
) -> Tensor:
    """At the average pace, through the average shape that is nearest to the middle visit."""
    shapes = trajectory.points(trajectory.on_average(ages)).to(trajectory.device)
    cohort, middles = with_stand_ins(cohort, trajectory.templates()), data.firsts + data.counts // 2

    def nearest(visits: Tensor) -> Tensor:
        return trajectory.ruler.distances(shapes, [*map(cohort.shapes_of, visits.tolist())]).argmin(
            0
        )

    shifts = tensor(ages)[trajectory.batched(nearest, middles)] - data.times[middles]
    return trajectory.on_average((data.times + shifts[data.subject]).numpy())
