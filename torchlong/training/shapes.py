"""A fit of shapes: its problem, and its result from each process's part of it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchlong.data.covariates import design
from torchlong.data.events import EventColumns
from torchlong.geometry.devices import CPU
from torchlong.inference.class_doubts import check_enough
from torchlong.inference.results import Result
from torchlong.io.shapes.writing import object_suffix
from torchlong.messages import counted, some, warn
from torchlong.model.quantities import CLASS, CLASS_PROBABILITY
from torchlong.progress import advance, stage
from torchlong.sampler.protocol import Values
from torchlong.sampler.saem import Estimate
from torchlong.sampler.settings import Settings
from torchlong.shapes.anatomy.history import AnatomyHistory
from torchlong.shapes.anatomy.problem import AnatomyProblem
from torchlong.shapes.anatomy.recall import DIGESTS, visit_digests
from torchlong.shapes.options import ShapeModel
from torchlong.shapes.problem import ShapeProblem
from torchlong.shapes.rates import with_rates
from torchlong.shapes.results import Estimated, ShapeResult
from torchlong.shapes.sampling.event import JointDensity, follow_up_of
from torchlong.shapes.sampling.mixed import MixedDensity
from torchlong.shapes.sampling.modes import subject_modes
from torchlong.shapes.sampling.visits import Visits
from torchlong.shapes.segmentations import with_segmentations
from torchlong.training.assembly import first_record, kept_data
from torchlong.training.clock import Clock
from torchlong.training.jobs import Job


class ShapeFit:
    """Implements :class:`.run.Fitting`. Any scores are fitted once the shapes are measured."""

    density: MixedDensity | JointDensity

    def __init__(self, job: Job, start: Values | None) -> None:
        self._clock = Clock(job) if job.has_clock else None
        self._job = job = job.of_shapes() if self._clock else job
        # A fixed order, so that the order of the rows cannot change the result.
        model, order = job.model, job.cohort.canonical_order()
        assert isinstance(model, ShapeModel)
        cohort = job.cohort.select(order)
        visits = Visits.of(cohort, job.device, job.covariates).share(
            job.workers, job.own_visits()[order]
        )
        self._rows = np.array(order)[visits.rows]
        columns = EventColumns.of(model.event) if model.event else None
        follow_up = columns and follow_up_of(columns, cohort, visits)
        if model._class_count > 1:
            check_enough(visits.size, model._class_count)
        kind = AnatomyProblem if model.anatomy == "own" else ShapeProblem
        self._problem = problem = kind(model, cohort, visits, start)
        self.density = problem.density
        self.latent = problem.latent
        self.parameters = problem.parameters
        self.schedule, self.start = problem.schedule, problem.start
        self._settings = problem.settings | (
            {"classes": model._class_count} if model.classes else {}
        )
        if columns and follow_up:
            self.density = joint = JointDensity(
                problem.density, columns, follow_up, self.latent.individual
            )
            self.parameters = self.parameters | joint.start
            self._settings = self._settings | joint.settings

    def result(self, found: Estimate, settings: Settings) -> Result:
        job, density = self._job, self.density
        latent = subject_modes(density.as_reported(), found.latent, found.parameters)
        estimated = self._problem.estimated(latent, found.parameters)
        of_event = density.report(found.parameters) if isinstance(density, JointDensity) else {}
        part = ShapeResult(
            name=job.model.name,
            parameters=estimated.parameters | of_event,
            individuals=estimated.individuals,
            data=kept_data(job, self._settings, estimated.individuals["subject"], self._rows),
            record=first_record(job, self._settings, found, settings),
            shapes=estimated.shapes,
            motions=estimated.motions,
        )
        whole = self._assembled(self._measured(part, estimated))
        return self._clock.joined(whole) if self._clock else whole

    def _measured(self, part: ShapeResult, estimated: Estimated) -> ShapeResult:
        """Of one process's subjects, with what a run keeps in place of the meshes."""
        job, cohort = self._job, self._job.cohort
        stage("measuring the fitted shapes", len(part.individuals), "subjects")
        part = part.working_on(job.device)
        history = part.kind.measured(estimated, job.device)
        if self._clock:
            history = self._clock.inform(part, history)
        if (count := job.model._class_count) > 1:
            assert isinstance(history, AnatomyHistory)
            stage("finding the classes", 1, "cohort")
            history = history.with_classes(count, job.seed, job.workers)
            part = history.result
        elif job.model.classes:
            single = part.individuals.assign(**{CLASS: 1, CLASS_PROBABILITY: 1.0})
            part = replace(part, individuals=single)
        stage("reconstructing the visits", 1, "cohort")
        part, distances = part.kind.measured_result(history, estimated, job.device)
        if part.anatomies:
            digests = visit_digests(part, cohort.select(part.visits.index.tolist()))
            part = replace(part, local=part.local | {DIGESTS: digests})
        advance("cohort")
        distances = np.where(cohort.present[part.visits.index], distances, np.nan)
        names = (object_suffix(k, len(cohort.objects)) for k in range(len(cohort.objects)))
        columns = {f"squared_distance{k}": x for k, x in zip(names, distances.T, strict=True)}
        return replace(
            part.working_on(CPU), data=replace(part.data, visits=part.visits.assign(**columns))
        )

    def _assembled(self, part: ShapeResult) -> ShapeResult:
        """Of all processes' subjects, in the user's order."""
        job, cohort = self._job, self._job.cohort
        own = part.individuals, part.visits, part.motions, part.local
        tables, visited, motions, locals_ = zip(*job.workers.join([own]), strict=True)
        visits, subjects = pd.concat(visited), [*dict.fromkeys(cohort.subjects)]
        order = np.argsort(visits.index)

        def joined(name: str) -> np.ndarray:
            arrays = [local[name] for local in locals_]
            if name == "point_variances":
                return np.average(arrays, 0, weights=[len(table) for table in visited])
            return np.concatenate(arrays)[order]

        terms = design(job.covariates, cohort).loc[subjects].to_numpy() if job.covariates else None
        whole = replace(
            part,
            individuals=pd.concat(tables).set_index("subject").loc[subjects].reset_index(),
            data=replace(part.data, visits=visits.iloc[order].reset_index(drop=True), design=terms),
            motions=None if part.motions is None else np.concatenate(motions)[order],
            local={name: joined(name) for name in part.local},
        )
        if part.anatomies:
            whole = replace(whole, anatomies=part.anatomies.joined(whole.individuals, job.workers))
        if suspects := whole.suspect_visits:
            which = some(f"{name} at {cohort.columns.time} {time:g}" for name, time in suspects)
            warn(
                f"The fit left out {counted(len(suspects), 'visit')} that the subject's other "
                f"visits contradict, as they would a failed segmentation: {which}. Look at them."
            )
        _warn_of_folded_average(whole)
        return with_rates(with_segmentations(whole, cohort, job.workers))


def _warn_of_folded_average(result: ShapeResult) -> None:
    """At the stages that most visits lie at, and wherever the run's files show it."""
    rows = result.individuals.set_index("subject").loc[result.visits["subject"]]
    reached = result.trajectory.ages_on_average(rows, result.times)
    if folds := result.shapes.folds([*np.quantile(reached, [0.05, 0.5, 0.95]), *result.ages(5)]):
        warn(
            f"The average shape folds back on itself at {folds} places. Look at it; a larger "
            "deformation_width or distance_width makes it smoother."
        )
