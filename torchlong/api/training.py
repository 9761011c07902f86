"""Run a job: sample, and keep checkpoints."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torchlong.api.assembly import assemble
from torchlong.api.checkpointing import Checkpoints
from torchlong.api.interruption import deferred_signals
from torchlong.api.jobs import Job
from torchlong.api.progress import Report, progress_display
from torchlong.api.reports import save_run
from torchlong.errors import InputError
from torchlong.findings import pooling
from torchlong.inference.precision import with_precision
from torchlong.io.runs.folder import claimed, read_run
from torchlong.io.runs.format import SUMMARY
from torchlong.models.catalogue import bind
from torchlong.models.results import INTERRUPTED, Problem, Result
from torchlong.models.visits import Visits
from torchlong.sampler import saem
from torchlong.sampler.settings import SAMPLERS, Settings
from torchlong.sampler.snapshots import revive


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
    team, checkpoints = job.team, Checkpoints(out, fingerprint, job.device, job.team)
    with ExitStack() as held:
        if out:
            team.lead(lambda: held.enter_context(claimed(out, overwrite, resume)))
        saved = checkpoints.read() if resume else None
        if (
            out
            and resume
            and not saved
            and (finished := _finished(job, out, checkpoints, overwrite))
        ):
            return finished
        with torch.inference_mode(False), torch.enable_grad():
            result = _Training(job, fingerprint, checkpoints, saved).run(progress and team.leads)
        try:
            if out and team.leads:
                save_run(result := with_precision(result), out)
        except OSError as error:
            raise NotSaved(
                f"The fit could not be saved in {out} ({error.strerror or error}). Make room, and "
                "run it again with --resume (in Python, resume=True), which goes on from the last "
                "checkpoint.",
                result,
            ) from error
    return result


def _finished(job: Job, out: Path, checkpoints: Checkpoints, overwrite: bool) -> Result | None:
    if not job.team.lead((out / SUMMARY).exists):
        return None
    try:
        result = read_run(out, getattr(job.model, "manifold", None))
        checkpoints.check(result.fingerprint)
    except InputError:
        if not overwrite:
            raise
        return None
    return None if result.convergence["objections"] == [INTERRUPTED] else result


class _Training:
    def __init__(
        self, job: Job, fingerprint: dict[str, str], checkpoints: Checkpoints, saved: dict | None
    ) -> None:
        self._job, self._fingerprint, self._checkpoints = job, fingerprint, checkpoints
        # A fixed order, so that the order of the rows cannot change the result.
        order = job.cohort.canonical_order()
        self._cohort = job.cohort.select(order)
        whole = Visits.of(self._cohort, job.device, job.covariates)
        self._visits = whole.share(job.team, job.own_visits()[order])
        self._rows = np.array(order)[self._visits.rows]
        self._saved = saved and checkpoints.own_part(saved, self._visits)
        self._warnings = list(job.cohort.warnings)
        self._generator = torch.Generator(job.device).manual_seed(job.seed % 2**64)

    def run(self, shown: bool) -> Result:
        job, saved = self._job, self._saved
        with progress_display(shown, saved["progress"]["count"] if saved else 0) as report:
            with pooling(job.team) as findings:
                problem = bind(job.model, self._cohort, self._visits, saved and saved["start"])
            self._warnings = saved["warnings"] if saved else self._warnings + findings.warnings
            settings = replace(
                SAMPLERS[job.sampler], **problem.schedule if job.sampler == "fast" else {}
            )
            settings = replace(settings, iterations=job.iterations or settings.iterations)
            progress = self._first_progress(problem, settings, report)
            progress, received = self._sample(problem, settings, progress, report)
        if signal.SIGTERM in received:
            signal.raise_signal(signal.SIGTERM)
        if received and not progress.count:
            raise KeyboardInterrupt
        if received:
            if not saem.is_over(progress, settings):
                progress = progress._replace(objections=[INTERRUPTED])
            raise Interrupted(progress.count, lambda: self._result(problem, settings, progress))
        return self._result(problem, settings, progress)

    def _first_progress(
        self, problem: Problem, settings: Settings, report: Report
    ) -> saem.Progress:
        job, saved = self._job, self._saved
        if not saved:
            report("gradient start" if settings.start_rounds else "burn-in", {})
            state = saem.start(problem.posterior, problem.latent, problem.parameters, settings)
            return saem.begin(state, self._generator)
        progress = revive(saved["progress"], problem.posterior, settings)
        if saved["machine"]["device"] == job.device.type:
            self._generator.set_state(progress.random)
        else:  # each kind of device has a generator of its own
            self._generator.manual_seed((job.seed + progress.count) % 2**64)
        return progress

    def _sample(
        self, problem: Problem, settings: Settings, progress: saem.Progress, report: Report
    ) -> tuple[saem.Progress, list[int]]:
        """Until the end, or until any process gets a signal. Also gives those signals."""
        team, kept = self._job.team, (problem.start, self._visits, self._warnings)
        with deferred_signals() as received:
            try:
                while not ((heard := team.join(received)) or saem.is_over(progress, settings)):
                    phase = "burn-in" if progress.burn_in is None else "averaging"
                    progress = saem.advance(progress, settings, self._generator)
                    report(phase, progress.history[-1])
                    self._checkpoints.offer(progress, *kept, now=False)
            except KeyboardInterrupt:
                if team.size > 1:  # the others are in the middle of an exchange
                    raise
                heard = [signal.SIGINT]
            self._checkpoints.offer(progress, *kept, now=True)
        return progress, heard + received * (team.size == 1)

    def _result(self, problem: Problem, settings: Settings, progress: saem.Progress) -> Result:
        with pooling(self._job.team) as findings, torch.inference_mode(False), torch.enable_grad():
            found = saem.conclude(progress)
            outcome = problem.outcome(found.latent, found.parameters)
            result = assemble(self._job, self._rows, found, outcome, problem.settings, settings)
        warnings = tuple(self._warnings + findings.warnings)
        return replace(result, warnings=warnings, fingerprint=self._fingerprint)
