"""Run a job: sample, and keep checkpoints."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torchlong.errors import InputError
from torchlong.inference.standard_errors import with_standard_errors
from torchlong.io.runs.folder import claimed, read_run
from torchlong.io.runs.format import SUMMARY
from torchlong.io.runs.upgrade import has_shared_spreads
from torchlong.messages import Doubt, Messages, gathering, pooling, warn
from torchlong.models.catalogue import bind
from torchlong.models.results import INTERRUPTED, Problem, Result
from torchlong.models.shape.options import ShapeModel
from torchlong.models.visits import Visits
from torchlong.sampler import saem
from torchlong.sampler.protocol import Latent, Values
from torchlong.sampler.settings import Settings
from torchlong.sampler.snapshots import revive
from torchlong.threads import serial_blas
from torchlong.training.assembly import assemble, first_result, with_shapes_kept
from torchlong.training.checkpointing import Checkpoints
from torchlong.training.clock import Clock
from torchlong.training.finishing import finished
from torchlong.training.interruption import deferred_signals
from torchlong.training.jobs import Job
from torchlong.training.review import review_residuals
from torchlong.training.sampling import settings_for, shown_estimate
from torchlong.viz.report.content import save_run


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
        result = read_run(out, getattr(job.model, "manifold", None), job.model._own_law)
        checkpoints.check(result.fingerprint)
    except InputError:
        if not overwrite:
            raise
        return None
    return None if result.convergence["objections"] == [INTERRUPTED] else result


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
        self._clock = (
            Clock(job) if job.cohort.is_mixed and isinstance(job.model, ShapeModel) else None
        )
        self._whole = job
        job = job.of_shapes() if self._clock else job
        self._job, self._fingerprint, self._checkpoints = job, fingerprint, checkpoints
        # A fixed order, so that the order of the rows cannot change the result.
        order = job.cohort.canonical_order()
        self._cohort = job.cohort.select(order)
        whole = Visits.of(self._cohort, job.device, job.covariates)
        self._visits = whole.share(job.workers, job.own_visits()[order])
        self._rows = np.array(order)[self._visits.rows]
        self._saved = saved and checkpoints.own_part(saved, self._visits)
        self._warnings = list(job.cohort.warnings)
        self._generator = torch.Generator(job.device).manual_seed(job.seed % 2**64)

    def run(self) -> Result:
        job, saved = self._job, self._saved
        with pooling(job.workers) as messages:
            problem = bind(
                job.model, self._cohort, self._visits, saved and saved["start"], job.seed
            )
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

    def _first_progress(self, problem: Problem, settings: Settings) -> saem.Progress:
        job, saved, blocks = self._job, self._saved, problem.density.blocks
        if saved and has_shared_spreads(saved, {block.name: block.rows for block in blocks}):
            warn("This checkpoint has many scores in an older layout. The sampling starts afresh.")
            saved = None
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
        self, problem: Problem, settings: Settings, first: saem.Progress
    ) -> tuple[saem.Progress, list[int]]:
        """Until the end, or until any process gets a signal. Also gives those signals."""
        workers, kept = self._job.workers, (problem.start, self._visits, self._warnings)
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

    def _result(self, problem: Problem, settings: Settings, progress: saem.Progress) -> Result:
        with (
            pooling(self._job.workers) as messages,
            torch.inference_mode(False),
            torch.enable_grad(),
        ):
            found, job, clock = saem.conclude(progress), self._job, self._clock

            def result_at(latent: Latent, parameters: Values) -> Result:
                outcome = problem.outcome(latent, found.parameters | parameters)
                result = first_result(job, self._rows, found, outcome, problem.settings, settings)
                if result.has_shapes:
                    result = with_shapes_kept(job, result, outcome, clock.inform if clock else None)
                return assemble(job, result)

            result = result_at(found.latent, found.parameters)
            if not result.has_shapes:
                result = finished(result, problem, settings, result_at)
            result = clock.joined(result) if clock else result
            review_residuals(self._whole.model, result, self._whole.cohort, self._doubts)
        doubts = self._doubts + [text for text in messages.warnings if isinstance(text, Doubt)]
        warned = self._warnings + self._said.warnings + messages.warnings
        return replace(
            result,
            warnings=(*map(str, dict.fromkeys(warned)),),
            doubts=(*map(str, doubts),),
            notes=self._notes,
            fingerprint=self._fingerprint,
        )
