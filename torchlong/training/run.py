"""Run a job: sample, and keep checkpoints."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol

import torch

from torchlong.errors import InputError
from torchlong.inference.results import INTERRUPTED, Result
from torchlong.inference.standard_errors import with_standard_errors
from torchlong.io.runs.folder import claimed, read_run
from torchlong.io.runs.format import SUMMARY
from torchlong.messages import Doubt, Messages, gathering, pooling
from torchlong.sampler import saem
from torchlong.sampler.protocol import Latent, Model, Values
from torchlong.sampler.settings import Settings
from torchlong.sampler.snapshots import revive
from torchlong.shapes.options import ShapeModel
from torchlong.threads import serial_blas
from torchlong.training.checkpointing import Checkpoints
from torchlong.training.interruption import deferred_signals
from torchlong.training.jobs import Job
from torchlong.training.numbers import NumberFit
from torchlong.training.review import review_residuals
from torchlong.training.sampling import settings_for, shown_estimate
from torchlong.training.shapes import ShapeFit
from torchlong.viz.report.content import save_run


class Fitting(Protocol):
    """A job that is ready for the sampler, with its starting values.

    ``schedule`` holds the changes that it asks for to the fast sampler's settings. ``start`` holds
    whatever was costly to find: given that, the same job is made ready again at once.
    """

    latent: Latent
    parameters: Values
    schedule: dict[str, Any]
    start: Values

    @property
    def density(self) -> Model: ...

    def result(self, found: saem.Estimate, settings: Settings) -> Result: ...


class Interrupted(KeyboardInterrupt):
    """After ``count`` iterations. ``so_far`` gives the result that they reached."""

    def __init__(self, count: int, so_far: Callable[[], Result]) -> None:
        self.count, self.so_far = count, so_far


class NotSaved(OSError):
    """The fit ended, but its folder could not be written."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result


@serial_blas()
def train(
    job: Job, out: Path | None = None, resume: bool = False, overwrite: bool = False
) -> Result:
    """With ``resume``, a finished run is only opened, and an empty folder starts afresh."""
    if resume and out is None:
        raise InputError("resume needs the folder of the fit to go on with, as out=.")
    fingerprint = job.fingerprint()
    workers, checkpoints = job.workers, Checkpoints(out, fingerprint, job.device, job.workers)
    with ExitStack() as held, gathering() as said:
        if out:
            workers.lead(lambda: held.enter_context(claimed(out, overwrite, resume)))
        saved = checkpoints.read() if resume else None
        earlier = out and resume and not saved and _finished(job, out, checkpoints, overwrite)
        if earlier:
            return earlier
        with torch.inference_mode(False), torch.enable_grad():
            result = _Training(job, fingerprint, checkpoints, saved, said).run()
        try:
            if out and workers.leads:
                save_run(result := with_standard_errors(result), out)
        except OSError as error:
            raise NotSaved(
                f"The fit could not be saved in {out} ({error.strerror or error}). Make room, or "
                "close any of its files that are open. Then run it again with --resume (in Python, "
                "resume=True), which goes on from where it was.",
                result,
            ) from error
    return result


def _finished(job: Job, out: Path, checkpoints: Checkpoints, overwrite: bool) -> Result | None:
    if not job.workers.lead((out / SUMMARY).exists):
        return None
    try:
        result = read_run(out, job.model._code)
        checkpoints.check(result.record.fingerprint)
    except InputError:
        if not overwrite:
            raise
        return None
    return None if result.record.convergence["objections"] == [INTERRUPTED] else result


class _Training:
    def __init__(
        self,
        job: Job,
        fingerprint: dict[str, str],
        checkpoints: Checkpoints,
        saved: dict | None,
        said: Messages,
    ) -> None:
        """``said`` gathers all that the fit warns of."""
        self._said = said
        self._job, self._fingerprint, self._checkpoints = job, fingerprint, checkpoints
        self._members = (job.of_shapes() if job.has_clock else job).own_subjects()
        self._saved = saved and checkpoints.own_part(saved, self._members)
        self._warnings = list(job.cohort.warnings)
        self._generator = torch.Generator(job.device).manual_seed(job.seed % 2**64)

    def run(self) -> Result:
        job, saved = self._job, self._saved
        with pooling(job.workers) as messages:
            kind = ShapeFit if isinstance(job.model, ShapeModel) else NumberFit
            problem: Fitting = kind(job, saved["start"] if saved else None)
        self._warnings += messages.warnings
        self._doubts = [text for text in self._warnings if isinstance(text, Doubt)]
        self._notes = (*job.cohort.notes, *messages.notes)
        self._warnings = saved["warnings"] if saved else self._warnings
        settings = settings_for(job.sampler, problem.schedule, job.iterations)
        progress, received = self._sample(
            problem, settings, self._first_progress(problem, settings)
        )
        if signal.SIGTERM in received:
            signal.raise_signal(signal.SIGTERM)
        if received and not progress.count:
            raise KeyboardInterrupt
        if received:
            if not saem.is_over(progress, settings):
                progress = progress._replace(objections=[INTERRUPTED])
            raise Interrupted(progress.count, lambda: self._result(problem, settings, progress))
        try:
            return self._result(problem, settings, progress)
        except KeyboardInterrupt:
            if job.cohort.objects or job.workers.size > 1:  # no result can be had any sooner
                raise
            stopped = progress._replace(objections=[INTERRUPTED])
            raise Interrupted(
                stopped.count, lambda: self._result(problem, settings, stopped)
            ) from None

    def _first_progress(self, problem: Fitting, settings: Settings) -> saem.Progress:
        job, saved = self._job, self._saved
        if not saved:
            state = saem.start(problem.density, problem.latent, problem.parameters, settings)
            return saem.begin(state, self._generator)
        progress = revive(saved["progress"], problem.density, settings)
        if saved["machine"]["device"] == job.device.type:
            self._generator.set_state(progress.random)
        else:  # each kind of device has a generator of its own
            self._generator.manual_seed((job.seed + progress.count) % 2**64)
        return progress

    def _sample(
        self, problem: Fitting, settings: Settings, first: saem.Progress
    ) -> tuple[saem.Progress, list[int]]:
        """Until the end, or until any process gets a signal. Also gives those signals."""
        workers, kept = self._job.workers, (problem.start, self._members, self._warnings)
        progress, heard = first, list[int]()
        with deferred_signals() as received:
            try:
                for progress in shown_estimate("sampling", first, settings, self._generator):
                    self._checkpoints.offer(progress, *kept, now=False)
                    if heard := workers.join(received):
                        break
            except KeyboardInterrupt:
                if workers.size > 1:  # the others are in the middle of an exchange
                    raise
                heard = [signal.SIGINT]
            self._checkpoints.offer(progress, *kept, now=True)
        return progress, heard + received * (workers.size == 1)

    def _result(self, problem: Fitting, settings: Settings, progress: saem.Progress) -> Result:
        with (
            pooling(self._job.workers) as messages,
            torch.inference_mode(False),
            torch.enable_grad(),
        ):
            result = problem.result(saem.conclude(progress), settings)
            review_residuals(self._job.model, result, self._job.cohort, self._doubts)
        doubts = self._doubts + [text for text in messages.warnings if isinstance(text, Doubt)]
        warned = self._warnings + self._said.warnings + messages.warnings
        return result.recording(
            warnings=(*map(str, dict.fromkeys(warned)),),
            doubts=(*map(str, doubts),),
            notes=self._notes,
            fingerprint=self._fingerprint,
        )
