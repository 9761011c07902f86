"""The end of a fit of shapes with scores: Newton's steps on the likelihood of their clock."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlong.fitting.canonical import canonical
from torchlong.inference.maximum import climb
from torchlong.inference.results import Result
from torchlong.inference.trajectory import Trajectory
from torchlong.model.model import HAZARD
from torchlong.model.quantities import Report, as_report
from torchlong.model.subjects import Subjects
from torchlong.progress import stage
from torchlong.recipes.geodesic_models import GeodesicModel
from torchlong.recipes.serial import SERIAL, shown_serial
from torchlong.shapes.clock.evidence import ShapeEvidence
from torchlong.shapes.clock.history import ClockHistory, with_shape_columns
from torchlong.shapes.clock.link import SCORES
from torchlong.shapes.clock.problem import ClockProblem
from torchlong.shapes.clock.results import ClockResult, ClockTrajectory, Ties
from torchlong.shapes.history import ShapeHistory
from torchlong.shapes.options import ShapeModel
from torchlong.shapes.results import ShapeResult
from torchlong.training.assembly import in_users_order, kept_data, used_settings
from torchlong.training.jobs import Job

_OF_THE_CLOCK = ("range", "covariates", "laws", "linked", SERIAL, "visit_covariates", "event")


class _Fitted(NamedTuple):
    """One fit of the clock. Its values are in ``scores``, ``ties`` and any ``hazard``.

    ``serial`` has the settings of any serial correlation that its residuals call for.
    """

    criterion: float
    scores: Result
    ties: Ties
    individuals: pd.DataFrame
    event: dict[str, Any]
    hazard: Report
    serial: dict[str, Any]


class Clock:
    """It is made first, so that scores that cannot be fitted are refused at once.

    It takes seconds, so it keeps no checkpoint. ``shifting`` are the shapes' visit covariates.
    """

    _result: ClockResult

    def __init__(self, job: Job) -> None:
        assert isinstance(job.model, ShapeModel)
        self._whole, self._job = job.cohort, replace(job, cohort=job.cohort.scores_alone())
        self._scores = self._job.cohort.select(self._job.cohort.canonical_order())
        self._problem = ClockProblem(job.model, self._scores, job.covariates)
        self.shifting = self._problem.shifting(job.cohort.shapes_alone())

    def inform(self, shapes: ShapeResult, history: ShapeHistory) -> ShapeHistory:
        """Fit the clock. Gives the history of this process's shapes, with what the scores add."""
        workers, own = self._job.workers, ShapeEvidence.of(history.subjects, history.rows)
        evidence = ShapeEvidence.joined(workers.join([own]))
        _, scores, ties, individuals, event, hazard, _ = workers.lead(
            lambda: self._best(evidence, shapes)
        )
        chosen = scores.settings | event
        data = kept_data(self._job, chosen, individuals["subject"])
        self._result = ClockResult(
            name=shapes.name,
            parameters=hazard,
            individuals=individuals,
            data=replace(data, columns=self._whole.columns),
            record=replace(scores.record, settings=chosen, constants={}),
            shapes=shapes,
            scores=scores,
            scanned=np.flatnonzero(self._whole.present.any(1)),
            ties=ties,
        )
        visits = np.flatnonzero(pd.Index(self._scores.subjects).isin(own.names)).tolist()
        informed = ClockHistory.of(self._result, self._scores.select(visits), history).informed
        assert informed
        return informed

    def joined(self, shapes: ShapeResult) -> ClockResult:
        """The whole fit, from that of the shapes."""
        clock, convergence = self._result, shapes.record.convergence
        objections = convergence["objections"] or [
            f"for the clock, {text}" for text in clock.record.convergence["objections"]
        ]
        clock = replace(clock, shapes=shapes).recording(
            settings=shapes.settings
            | {k: x for k, x in clock.settings.items() if k in _OF_THE_CLOCK},
            convergence=convergence | {"objections": objections},
        )
        own = as_report(clock.kind.quantities(clock.values))
        return replace(
            clock,
            parameters=clock.kind.with_shapes(own, shapes.parameters),
            individuals=with_shape_columns(clock.individuals, shapes.individuals),
        )

    def _best(self, evidence: ShapeEvidence, shapes: ShapeResult) -> _Fitted:
        """Studies often recruit at one stage whatever the age. Where they do not, an effect of age
        would only blur the onsets. So the clock is fitted with it and without, and the BIC chooses.
        """
        choices = [False, True] if self._problem.tells_ages_apart else [False]
        stage("climbing to the clock's maximum", 20 * len(choices), "rounds")
        fits = (self._fit(evidence, shapes, by_age) for by_age in choices)
        best = min(fits, key=lambda fit: fit.criterion)
        if not best.serial:
            return best
        self._problem.extend(best.serial)
        return self._best(evidence, shapes)

    def _fit(self, evidence: ShapeEvidence, shapes: ShapeResult, by_age: bool) -> _Fitted:
        job, problem, spread = self._job, self._problem, shapes.parameters["time_shift_std"]
        model, data, (values, rows, _), event = problem.linked(evidence, spread, by_age)
        effects = model.coordinates(values, data.middles, None).effects(rows)
        values, effects = canonical(model, values, data, effects)
        best, objections = climb(Subjects(model, values, data), effects)
        values, effects = best.subjects.values, best.effects
        own, ties = problem.apart(values)
        individuals, of_scores = (
            in_users_order(job, table, data.names)
            for table in (
                ClockTrajectory(model, values, np.zeros(0)).table(effects),
                Trajectory(problem.scores, own, np.zeros(0)).table(effects[:, SCORES]),
            )
        )
        chosen = problem.blueprint.settings
        record = replace(
            shapes.record,
            settings=chosen | used_settings(job, shapes.settings["iterations"]),
            convergence=shapes.record.convergence | {"objections": objections},
            constants=problem.constants,
        )
        scores = Result(
            name=GeodesicModel.name,
            model=problem.scores,
            values=own,
            parameters={},
            individuals=of_scores,
            data=kept_data(job, chosen, of_scores["subject"]),
            record=record,
        ).at(own)
        hazard = as_report(model.hazard.report(values[HAZARD])) if model.hazard else {}
        criterion = model.tree.size * np.log(len(data)) - 2 * best.log_likelihood[0]
        serial = shown_serial(job.model, scores.columns.features, best)
        return _Fitted(criterion, scores, ties, individuals, event, hazard, serial)
