"""A fit of numbers: its problem, and from the sampler's estimate on to the likelihood's maximum."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchlong.errors import InputError
from torchlong.fitting.canonical import canonical
from torchlong.fitting.class_start import is_surplus
from torchlong.fitting.modes import log_masses
from torchlong.inference.class_doubts import warn_of_classes
from torchlong.inference.marginal import Marginal
from torchlong.inference.maximum import at_maximum, at_point, climb, highest
from torchlong.inference.results import INTERRUPTED, Result
from torchlong.inference.trajectory import Trajectory
from torchlong.messages import warn
from torchlong.recipes.options import NumberOptions
from torchlong.recipes.problem import Problem
from torchlong.recipes.serial import shown_serial
from torchlong.sampler.protocol import Values
from torchlong.sampler.saem import Estimate
from torchlong.sampler.settings import Settings
from torchlong.training.assembly import first_record, in_users_order, kept_data
from torchlong.training.jobs import Job

_DECISIVE = 5.0  # in log-likelihood: a wrong model gains that with a chance under 1%


class NumberFit:
    """Implements :class:`.run.Fitting`."""

    def __init__(self, job: Job, start: Values | None) -> None:
        assert isinstance(job.model, NumberOptions)
        self._job, cohort = job, job.cohort.select(job.cohort.canonical_order())
        members = torch.from_numpy(job.own_subjects()) if job.workers.size > 1 else None
        given = job.covariates, job.seed, start, job.device, job.workers, members
        self._problem = problem = Problem(job.model, cohort, *given)
        if job.model.cluster and problem.model.by_feature:
            raise InputError(
                "This fit has too many features for standard errors by cluster. Fit fewer, or "
                "make the cluster a covariate."
            )
        self.density = problem.density
        self.latent = problem.latent
        self.parameters = problem.parameters
        self.schedule, self.start = problem.schedule, problem.start

    def result(self, found: Estimate, settings: Settings) -> Result:
        """A fit that the user cut short stays where it is, and has not converged."""
        problem, result = self._problem, self._sampled(found, settings)
        if found.objections == [INTERRUPTED] or found.burn_in < settings.shortest_burn_in:
            result = replace(result, individuals=result.kind.fitted_history().individuals())
        else:
            result = self._climbed(result.with_settings({"newton_steps": True}))
        problem.blueprint.family.review(result)
        if result.model.classes > 1:
            history = result.kind.fitted_history()
            chances = history.cases.class_chances(log_masses(history.cases, history.modes))
            warn_of_classes(history.cases.by_owner(chances, 0.0).numpy(), self._is_surplus(result))
        return result

    def _climbed(self, result: Result) -> Result:
        """What the user left open, the likelihood settles: late entry, and serial correlation."""
        problem, event = self._problem, result.settings.get("event", {})
        start, *rivals = ((x.values, problem.effects(x)) for x in problem.starts)
        best = highest(result, start, rivals)
        if "start" in event and self._job.model.late_entry is None:
            simpler = self._with(result, {"event": event | {"start": None}})
            other = highest(simpler, start, rivals)
            if (gain := other.log_likelihood[0] - best.log_likelihood[0]) > _DECISIVE:
                warn(
                    "The event seems to have kept nobody from entering: allowing for late entry "
                    f"lowers the log-likelihood by {gain:.0f}. So the results are of subjects who "
                    "enter. To allow for it anyway, give --late-entry (in Python, late_entry=True)."
                )
                result, best = simpler, other
        if serial := shown_serial(self._job.model, result.columns.features, best):
            best = highest(result := self._with(at_point(result, best), serial))
        return at_maximum(result, best)

    def _with(self, result: Result, changes: dict[str, Any]) -> Result:
        """The same estimate, in the model that has those settings."""
        problem, result = self._problem, result.with_settings(changes)
        model = problem.blueprint.with_settings(result.settings).model(problem.constants)
        return replace(result, model=model).at(model.tree.completed(result.values))

    def _is_surplus(self, result: Result) -> bool:
        """Whether the BIC rejects the last class. The last of any rival starts lacks it."""
        problem, model = self._problem, result.model
        if len(problem.starts) == 1 or not result.statistics:
            return len(problem.starts) > 1
        fewer = problem.starts[-1]
        subjects = result.kind.subjects.under(model.tree.completed(fewer.values))
        without = Marginal(subjects, problem.effects(fewer))
        if model is not problem.model:  # that start lacks a block that was added since
            without = climb(subjects, problem.effects(fewer))[0]
        gain = result.statistics["log_likelihood"] - without.log_likelihood[0]
        added = model.tree.size - model.with_classes(model.classes - 1).tree.size
        return is_surplus(gain, added, len(problem.data))

    def _sampled(self, found: Estimate, settings: Settings) -> Result:
        """Its individuals are only a guess, from the subjects' last draws."""
        job, problem, chosen = self._job, self._problem, self._problem.blueprint.settings
        model, estimate = problem.model, problem.estimate(found.latent, found.parameters)
        values, effects = canonical(model, estimate.values, problem.data, problem.effects(estimate))
        table = Trajectory(model, values, np.zeros(0)).table(effects, estimate.labels)
        individuals = in_users_order(job, table, problem.data.names)
        return Result(
            name=job.model.name,
            model=model,
            values=values,
            parameters={},
            individuals=individuals,
            data=kept_data(job, chosen, individuals["subject"]),
            record=replace(first_record(job, chosen, found, settings), constants=problem.constants),
        ).at(values)
