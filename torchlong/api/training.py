"""Run a job: sample, keep checkpoints, and put the result together."""

import signal
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchlong.api.checkpointing import Checkpoints
from torchlong.api.interruption import deferred_signals
from torchlong.api.jobs import Job
from torchlong.api.progress import progress_display
from torchlong.errors import InputError
from torchlong.findings import gathering
from torchlong.inference.anatomy import with_residuals
from torchlong.inference.precision import with_precision
from torchlong.io.runs.folder import claimed, read_run, write_run
from torchlong.io.runs.format import SUMMARY
from torchlong.io.shapes.writing import object_suffix
from torchlong.models.catalogue import bind
from torchlong.models.covariates import design
from torchlong.models.results import INTERRUPTED, Problem, Result
from torchlong.models.visits import Visits
from torchlong.sampler import saem
from torchlong.sampler.settings import SAMPLERS, Settings
from torchlong.sampler.snapshots import revive, stack


class Interrupted(KeyboardInterrupt):
    """After ``count`` iterations. ``so_far`` gives the result that they reached."""

    def __init__(self, count: int, so_far: Callable[[], Result]) -> None:
        self.count, self.so_far = count, so_far


class NotSaved(OSError):
    """The fit ended, but its folder could not be written."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result


def train(
    job: Job, progress: bool, out: Path | None = None, resume: bool = False, overwrite: bool = False
) -> Result:
    """With ``resume``, a finished run is only opened, and an empty folder starts afresh."""
    if resume and out is None:
        raise InputError("resume needs the folder of the fit to go on with, as out=.")
    fingerprint = job.fingerprint()
    checkpoints = Checkpoints(out, fingerprint, job.device)
    with claimed(out, overwrite, resume) if out else nullcontext():
        saved = checkpoints.read() if resume else None
        if out and resume and not saved and (out / SUMMARY).exists():
            try:
                finished = read_run(out, getattr(job.model, "manifold", None))
                checkpoints.check(finished.fingerprint)
                if finished.convergence["objections"] != [INTERRUPTED]:
                    return finished
            except InputError:
                if not overwrite:
                    raise
        with torch.inference_mode(False), torch.enable_grad():
            result = _Training(job, fingerprint, checkpoints).run(saved, progress)
        try:
            if out:
                write_run(result := with_precision(result), out)
        except OSError as error:
            raise NotSaved(
                f"The fit could not be saved in {out} ({error.strerror or error}). Make room, and "
                "run it again with --resume (in Python, resume=True), which goes on from the last "
                "checkpoint.",
                result,
            ) from error
    return result


class _Training:
    def __init__(self, job: Job, fingerprint: dict[str, str], checkpoints: Checkpoints) -> None:
        self._job, self._fingerprint, self._checkpoints = job, fingerprint, checkpoints
        # A fixed order, so that the order of the rows cannot change the result.
        self._order = job.cohort.canonical_order()
        self._warnings = list(job.cohort.warnings)

    def run(self, saved: dict | None, shown: bool) -> Result:
        job, cohort = self._job, self._job.cohort.select(self._order)
        generator = torch.Generator(job.device).manual_seed(job.seed % 2**64)
        with progress_display(shown, saved["progress"]["count"] if saved else 0) as report:
            with gathering() as findings:
                problem = bind(
                    job.model,
                    cohort,
                    Visits.of(cohort, job.device, job.covariates),
                    saved and saved["start"],
                )
            self._warnings = saved["warnings"] if saved else self._warnings + findings.warnings
            settings = replace(
                SAMPLERS[job.sampler], **problem.schedule if job.sampler == "fast" else {}
            )
            settings = replace(settings, iterations=job.iterations or settings.iterations)
            if saved:
                progress = revive(saved["progress"], problem.posterior, settings)
                if saved["machine"]["device"] == job.device.type:
                    generator.set_state(progress.random)
                else:  # each kind of device has a generator of its own
                    generator.manual_seed((job.seed + progress.count) % 2**64)
            else:
                report("gradient start" if settings.start_rounds else "burn-in", {})
                state = saem.start(problem.posterior, problem.latent, problem.parameters, settings)
                progress = saem.begin(state, generator)

            with deferred_signals() as received:
                try:
                    while not (received or saem.is_over(progress, settings)):
                        phase = "burn-in" if progress.burn_in is None else "averaging"
                        progress = saem.advance(progress, settings, generator)
                        report(phase, progress.history[-1])
                        self._checkpoints.offer(progress, problem.start, self._warnings, now=False)
                except KeyboardInterrupt:
                    received.append(signal.SIGINT)
                self._checkpoints.offer(progress, problem.start, self._warnings, now=True)
        if signal.SIGTERM in received:
            signal.raise_signal(signal.SIGTERM)
        if received and not progress.count:
            raise KeyboardInterrupt
        if received:
            if not saem.is_over(progress, settings):
                progress = progress._replace(objections=[INTERRUPTED])
            raise Interrupted(progress.count, lambda: self._result(problem, settings, progress))
        return self._result(problem, settings, progress)

    def _result(self, problem: Problem, settings: Settings, progress: saem.Progress) -> Result:
        job, cohort, rows = self._job, self._job.cohort, np.argsort(self._order)
        with gathering() as findings, torch.inference_mode(False), torch.enable_grad():
            found = saem.conclude(progress)
            outcome = problem.outcome(found.latent, found.parameters)
        visits = pd.DataFrame({"subject": cohort.subjects, "time": cohort.times})
        if outcome.squared_distances is not None:
            for index, column in enumerate(outcome.squared_distances[rows].T):
                visits[f"squared_distance{object_suffix(index, len(cohort.objects))}"] = column
        individuals = outcome.individuals.set_index("subject").loc[
            [*dict.fromkeys(cohort.subjects)]
        ]
        used: dict[str, Any] = {
            "sampler": job.sampler,
            "iterations": settings.iterations,
            "seed": job.seed,
        }
        used |= {
            "device": str(job.device),
            "versions": {n: version(n) for n in ("torchlong", "torch")},
        }
        used["covariates"] = [covariate._asdict() for covariate in job.covariates]
        used |= job.reading
        result = Result(
            job.model.name,
            outcome.trajectory,
            outcome.parameters,
            individuals.reset_index(),
            visits,
            None if cohort.objects else cohort.values,
            cohort.columns,
            _traces(found),
            {
                "iterations": len(found.history),
                "burn_in": found.burn_in,
                "objections": found.objections,
            },
            problem.settings | used,
            None if outcome.motions is None else outcome.motions[rows],
            tuple(self._warnings + findings.warnings),
            self._fingerprint,
            design(job.covariates, cohort).loc[individuals.index].to_numpy()
            if job.covariates
            else None,
        )
        return (
            with_residuals(result, outcome.prepared, rows, job.device)
            if outcome.prepared
            else result
        )


def _traces(found: saem.Estimate) -> pd.DataFrame:
    labels = {"value": "{}", "schedule": "{}", "acceptance": "acceptance_{}", "step": "step_{}"}
    series, count = stack(found.history), len(found.history)
    columns = {
        label.format(name): values.tolist()
        for group, label in labels.items()
        for name, values in series[group].items()
    }
    phases = ["burn-in"] * found.burn_in + ["averaging"] * (count - found.burn_in)
    return pd.DataFrame({"iteration": range(1, count + 1), "phase": phases, **columns})
