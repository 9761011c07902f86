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
    measured: list[Measured]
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
        series = _series(data)
        found = measure(trajectory, cohort, series, [factors.numpy()[x] for x in series])
        found = [
            x._replace(pace=pace)
            for x, pace in zip(found, _paces(trajectory, data, rows), strict=True)
        ]
        return cls(trajectory, data, cohort, found, length or int(data.counts.max()))

    @classmethod
    def at_modes(
        cls, trajectory: AnatomyTrajectory, data: Panel, cohort: Cohort, ages: np.ndarray
    ) -> "Measurement":
        """Measure and climb in turns, until each subject's shapes move less than they miss by.

        The search begins on the average trajectory, about one of those ``ages``.
        """
        series = _series(data)
        found = cls.at(trajectory, data, cohort, _first_factors(trajectory, cohort, series, ages))
        active = list(range(len(series)))
        for _ in range(_MOST_ROUNDS):
            factors, rows = (x.numpy() for x in found.at_likeliest())
            paces = _paces(trajectory, data, tensor(rows))
            active = [k for k in active if found._has_moved(k, factors[series[k]])]
            if not (active and np.isfinite(factors).all()):
                break
            chosen = [series[k] for k in active]
            new = measure(trajectory, cohort, chosen, [factors[x] for x in chosen])
            again = {k: x._replace(pace=paces[k]) for k, x in zip(active, new, strict=True)}
            found = replace(found, measured=[again.get(k, x) for k, x in enumerate(found.measured)])
        return found

    def under(self, trajectory: AnatomyTrajectory) -> "Measurement":
        """With another timing, or other variances along the velocity."""
        return replace(self, trajectory=trajectory, given=self.weighed)

    @cached_property
    def sheets(self) -> Sheets:
        return Sheets.of(self.trajectory, self.data, self.measured, self.length)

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
        return np.concatenate([x.series.poses for x in self.measured])

    @cached_property
    def rows(self) -> Rows:
        return self.sheets.rows(
            self.trajectory.law, self.trajectory.outcome.bands, *self.weighed[:2]
        )

    @cached_property
    def evidence(self) -> Departed:
        own, residuals = self.trajectory, self.sheets.residuals(self.trajectory.law)
        factors, jacobians = (tensor(np.concatenate([x[k] for x in self.measured])) for k in (0, 1))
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

    def _has_moved(self, subject: int, factors: np.ndarray) -> bool:
        own, count = self.measured[subject], len(factors)
        moves = (own.jacobians @ (factors - own.factors)[..., None])[..., 0]
        left = self.sheets.gaps[subject, :count].numpy() - moves
        weights = self.weighed.weights[subject, self.trajectory.ruler.harmonics.objects, :count]
        return np.sum(weights.numpy().T * (moves**2 - (_SETTLED * left) ** 2)) > 0


def _paces(trajectory: AnatomyTrajectory, data: Panel, rows: Tensor | None) -> list[float]:
    place = trajectory.timing.model.clock.pace
    return [1.0] * len(data) if rows is None or place is None else rows[:, place].exp().tolist()


def _series(data: Panel) -> list[np.ndarray]:
    return np.split(np.arange(len(data.times)), data.firsts[1:].numpy())


def _first_factors(
    trajectory: AnatomyTrajectory, cohort: Cohort, series: list[np.ndarray], ages: np.ndarray
) -> Tensor:
    """At the average pace, through the average shape that is nearest to the middle visit."""
    shapes, shifted = trajectory.points(trajectory.on_average(ages)).numpy(), np.array(cohort.times)
    cohort = with_stand_ins(cohort, trajectory.templates())
    for visits in series:
        middle = visits[len(visits) // 2]
        best = ages[trajectory.ruler.distance(shapes, cohort.shapes_of(middle)).argmin()]
        shifted[visits] += best - cohort.times[middle]
    return trajectory.on_average(shifted)
