"""The second half of a fit of shapes with scores: their clock, once the shapes are measured."""

from collections import deque
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torchlong.inference.importance import log_marginal
from torchlong.models.clock.evidence import ShapeEvidence
from torchlong.models.clock.history import ClockHistory, clocked_subjects, with_shape_columns
from torchlong.models.clock.population import ClockPopulation
from torchlong.models.clock.problem import ClockProblem, tells_ages_apart
from torchlong.models.event.hazard import HAZARD
from torchlong.models.event.problem import STAGE, Event, event_settings, events_of
from torchlong.models.geodesic.options import GeodesicModel
from torchlong.models.modes import find_modes
from torchlong.models.results import Channels, Result
from torchlong.models.shape.history import ShapeHistory
from torchlong.models.shape.options import ShapeModel
from torchlong.models.visits import Visits
from torchlong.sampler import saem
from torchlong.training.assembly import first_result
from torchlong.training.jobs import Job
from torchlong.training.sampling import settings_for, shown_estimate

_OF_THE_CLOCK = ("range", "covariates", "laws", "linked", "visit_covariates", "event")
_DRAWS = 512  # per subject, for the BIC
_QUICKER = 20  # its iterations for each that the shapes are allowed


class Clock:
    """It is made first, so that scores that cannot be fitted are refused at once.

    Its iterations take milliseconds. So it keeps no checkpoint, and runs on one process's CPU.
    """

    _result: Result

    def __init__(self, job: Job) -> None:
        assert isinstance(job.model, ShapeModel)
        self._job, scores = job, job.cohort.scores_alone()
        self._scores = scores.select(scores.canonical_order())
        visits = Visits.of(self._scores, torch.device("cpu"), job.covariates)
        markers, event = [*scores.columns.features, STAGE], job.model.event
        self._event = None if event is None else Event(event, self._scores, visits, markers)
        # Studies often recruit at one stage whatever the age. Where they do not, the effect of age
        # would only blur the onsets. So the clock is fitted with it and without.
        self._problems = {"sampling the clock": ClockProblem(job.model, self._scores, visits)}
        if tells_ages_apart(visits):
            by_age = ClockProblem(job.model, self._scores, visits, by_age=True)
            self._problems["sampling it with an effect of age"] = by_age

    def inform(self, shapes: Result, history: ShapeHistory) -> ShapeHistory:
        """Fit the clock. Gives the history of this process's shapes, with what the scores add."""
        workers, own = self._job.workers, ShapeEvidence.of(history.subjects, history.modes.rows[0])
        evidence = ShapeEvidence.joined(workers.join([own]))
        clock, scores = workers.lead(lambda: self._best(evidence, shapes))
        self._result = self._with_channels(clock, shapes, scores)
        visits = np.flatnonzero(pd.Index(self._scores.subjects).isin(own.names)).tolist()
        population = ClockPopulation(self._result)
        informed = ClockHistory.of(population, self._scores.select(visits), history).informed
        assert informed
        return informed

    def joined(self, shapes: Result) -> Result:
        """The whole fit, from that of the shapes."""
        clock = self._result
        assert clock.channels
        settings = shapes.settings | {k: x for k, x in clock.settings.items() if k in _OF_THE_CLOCK}
        clock = replace(clock, settings=settings, channels=clock.channels._replace(shapes=shapes))
        population = ClockPopulation(clock)
        objections = shapes.convergence["objections"] or [
            f"for the clock, {text}" for text in clock.convergence["objections"]
        ]
        return replace(
            clock,
            parameters=population.with_shapes(population.report(), shapes.parameters),
            individuals=with_shape_columns(clock.individuals, shapes.individuals),
            convergence=shapes.convergence | {"objections": objections},
        )

    def _with_channels(self, clock: Result, shapes: Result, scores: Result) -> Result:
        scanned = np.flatnonzero(self._job.cohort.present.any(1))
        return replace(clock, channels=Channels(shapes, scores, scanned))

    def _best(self, evidence: ShapeEvidence, shapes: Result) -> tuple[Result, Result]:
        """The fit that the BIC prefers."""

        def criterion(fit: tuple[Result, Result]) -> float:
            population = ClockPopulation(self._with_channels(fit[0], shapes, fit[1]))
            subjects = clocked_subjects(population, self._scores, evidence)
            subjects = subjects.with_events(events_of(fit[0].settings, self._scores))
            value = log_marginal(subjects, find_modes(subjects), _DRAWS, np.random.default_rng(0))
            return population.size * np.log(len(subjects)) - 2 * value

        fits = [
            self._fit(name, problem, evidence, shapes) for name, problem in self._problems.items()
        ]
        return min(fits, key=criterion) if len(fits) > 1 else fits[0]

    def _fit(
        self, name: str, problem: ClockProblem, evidence: ShapeEvidence, shapes: Result
    ) -> tuple[Result, Result]:
        """Of the clock, and of the scores."""
        job, most = self._job, self._job.iterations and _QUICKER * self._job.iterations
        latent, parameters = problem.linked(evidence, shapes.parameters["time_shift_std"])
        settings = settings_for(job.sampler, problem.schedule, most)
        generator = torch.Generator().manual_seed(job.seed % 2**64)
        joint = self._event and self._event.joined(problem.density, latent)
        parameters |= joint.start() if joint else {}
        first = saem.begin(
            saem.start(joint or problem.density, latent, parameters, settings), generator
        )
        found = saem.conclude(deque(shown_estimate(name, first, settings, generator), 1).pop())

        of_scores, rows = replace(job, cohort=job.cohort.scores_alone()), np.arange(len(job.cohort))
        subjects = [*dict.fromkeys(job.cohort.subjects)]
        results = []
        for outcome in problem.outcome(found.latent, found.parameters):
            ordered = outcome.individuals.set_index("subject").loc[subjects].reset_index()
            outcome = outcome._replace(individuals=ordered)
            results.append(
                first_result(of_scores, rows, found, outcome, problem.settings, settings)
            )
        clock, scores = results
        clock = replace(clock, columns=job.cohort.columns, traces=shapes.traces)
        if joint:
            chosen = clock.settings | event_settings(joint.hazard)
            numbers, events = (
                joint.hazard.report(found.parameters[HAZARD]),
                events_of(chosen, job.cohort),
            )
            clock = replace(clock, settings=chosen, parameters=numbers, events=events)
        return clock, replace(scores, model=GeodesicModel.name)
