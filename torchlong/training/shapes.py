"""A fit of shapes: its problem, and its result from each process's part of it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torchlong.data.covariates import design
from torchlong.fitting.modes import log_masses
from torchlong.geometry.devices import CPU
from torchlong.inference.class_doubts import warn_of_classes
from torchlong.inference.results import INTERRUPTED, Result
from torchlong.io.shapes.writing import object_suffix
from torchlong.messages import warn
from torchlong.model.quantities import CLASS, CLASS_PROBABILITY, as_report
from torchlong.progress import advance, stage
from torchlong.sampler.protocol import Values
from torchlong.sampler.saem import Estimate
from torchlong.sampler.settings import Settings
from torchlong.shapes.anatomy.problem import AnatomyProblem
from torchlong.shapes.anatomy.recall import DIGESTS, visit_digests
from torchlong.shapes.failures import warn_of_suspects
from torchlong.shapes.options import ShapeModel
from torchlong.shapes.problem import Found, ShapeProblem
from torchlong.shapes.rates import with_rates
from torchlong.shapes.results import ShapeResult
from torchlong.shapes.segmentations import with_segmentations
from torchlong.training.assembly import first_record, kept_data
from torchlong.training.clock import Clock
from torchlong.training.jobs import Job


class ShapeFit:
    """Implements :class:`.run.Fitting`. Any scores are fitted once the shapes are measured."""

    def __init__(self, job: Job, start: Values | None) -> None:
        self._clock = Clock(job) if job.has_clock else None
        self._job = job = job.of_shapes() if self._clock else job
        # A fixed order, so that the order of the rows cannot change the result.
        model, order = job.model, job.cohort.canonical_order()
        assert isinstance(model, ShapeModel)
        members = torch.from_numpy(job.own_subjects()) if job.workers.size > 1 else None
        given = job.covariates, job.seed, start, job.device, job.workers, members
        shifting = self._clock.shifting if self._clock else ()
        kind = AnatomyProblem if model.anatomy == "own" else ShapeProblem
        self._problem = problem = kind(model, job.cohort.select(order), *given, shifting)
        self._rows = np.array(order)[problem.binding.study.visits.rows.numpy()]
        self.density = problem.density
        self.latent = problem.latent
        self.parameters = problem.parameters
        self.schedule, self.start = problem.schedule, problem.start

    def result(self, sampled: Estimate, settings: Settings) -> Result:
        """A fit that the user cut short stays where it is, and has not converged."""
        job, chosen = self._job, self._problem.settings
        climbs = (
            sampled.objections != [INTERRUPTED] and sampled.burn_in >= settings.shortest_burn_in
        )
        found = self._problem.found(sampled.latent, sampled.parameters, climbs)
        sampled = sampled._replace(objections=sampled.objections + found.objections)
        chosen = chosen | ({"newton_steps": True} if climbs else {})
        names, table = self._problem.binding.study.visits.data.names, found.individuals
        if job.model.classes == 1:
            table = table.assign(**{CLASS: 1, CLASS_PROBABILITY: 1.0})
        data = kept_data(job, chosen, names, self._rows)
        part = ShapeResult(
            name=job.model.name,
            parameters={},
            individuals=table[table["subject"].isin(names)],
            data=data,
            record=replace(first_record(job, chosen, sampled, settings), constants=found.constants),
            shapes=found.trajectory,
            motions=found.motions,
        )
        part = replace(part, parameters=as_report(part.kind.quantities(part.values)))
        whole = self._assembled(self._measured(part, found))
        return self._clock.joined(whole) if self._clock else whole

    def _measured(self, part: ShapeResult, found: Found) -> ShapeResult:
        """Of one process's subjects, with what a run keeps in place of the meshes."""
        cohort, history = self._job.cohort, part.kind.measured(found.measured, found.motions)
        if self._clock:
            history = self._clock.inform(part, history)
        stage("reconstructing the visits", 1, "cohort")
        part, distances = part.kind.measured_result(history)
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
        mine = part.individuals, part.visits, part.motions, part.local
        tables, visited, motions, locals_ = zip(*job.workers.join([mine]), strict=True)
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
        if own := part.anatomies:
            sharing = self._problem.binding.study.visits
            places = pd.Index(sharing.whole.names).get_indexer(subjects)
            own = replace(
                own, names=pd.Index(subjects), own=sharing.by_subject(own.own).take(places)
            )
            whole = replace(whole, anatomies=own)
            if "onset" in whole.individuals:
                whole = whole.with_settings({"hidden_onset": own.hidden_onset})
        if whole.suspects.any():
            warn_of_suspects(whole)
        if whole.model.classes > 1:
            history = whole.kind.fitted_history()
            chances = history.cases.class_chances(log_masses(history.cases, history.modes))
            warn_of_classes(history.cases.by_owner(chances, 0.0).numpy(), self._problem.has_surplus)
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
