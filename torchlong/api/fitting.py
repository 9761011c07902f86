"""Fit a model to a cohort."""

import os
import warnings
from pathlib import Path
from typing import Any

import torch

from torchlong.api.results import Fit
from torchlong.data.cohort import Cohort
from torchlong.errors import ConvergenceWarning
from torchlong.io.runs.folder import check_destination
from torchlong.io.sources import Data
from torchlong.progress import showing
from torchlong.training.jobs import Job, ModelLike
from torchlong.training.run import Interrupted, NotSaved, train
from torchlong.workers import start_workers


def fit(
    model: ModelLike,
    cohort: Cohort | Data,
    *,
    seed: int | None = None,
    device: str | torch.device = "auto",
    iterations: int | None = None,
    sampler: str = "fast",
    progress: bool = True,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    distributed: bool = False,
    **options: Any,
) -> Fit:
    """Estimate a model by MCMC-SAEM. An interrupt during the sampling returns the fit so far.

    Parameters
    ----------
    model
        A model, its name, or the path of Deformetrica's ``model.xml``.
    cohort
        A cohort, or a table for :func:`read_cohort`.
    seed
        On one machine's CPU, one seed gives one result. By default 0, or that of a ``model.xml``.
    device
        ``"auto"`` takes a GPU for shapes if a fast back end passes a self-test there, and otherwise
        the CPU. Where there is a GPU, ``fit.notes`` says which it took and why.
    iterations
        The most that the sampler may take. It stops sooner once its chain has settled.
    sampler
        ``"fast"``, or ``"plain"`` for the paper's random walks with no gradient start.
    out
        A folder for checkpoints, and then for the run.
    resume
        Go on from the checkpoint in ``out``, if there is one.
    overwrite
        Replace what is in ``out``.
    distributed
        Share the subjects among the processes that torchrun started, which must all make this
        call. Each opens only its own meshes, and each gets the whole fit.
    **options
        Those of the model, which replace its own, and those of :func:`read_cohort`. Also
        ``length_unit`` and ``time_unit``, such as ``"mm"`` and ``"years"``, which label pictures.

    Raises
    ------
    InputError
        For any mistake in the data or the options, before the sampling starts.

    Warns
    -----
    ConvergenceWarning
        If the fit has not converged. It is returned all the same.
    """
    folder = None if out is None else Path(out)
    workers = start_workers(distributed)
    if folder:
        workers.lead(lambda: check_destination(folder, overwrite, resume))
    with showing(progress and workers.leads):
        job = Job.of(model, cohort, seed, device, iterations, sampler, workers, **options)
        try:
            result = train(job, folder, resume, overwrite)
        except Interrupted as stop:
            result = stop.so_far()
        except NotSaved as failure:
            warnings.warn(f"{failure} Or save this fit elsewhere.", RuntimeWarning, stacklevel=2)
            result = failure.result
    return _judged(Fit(result))


def run_job(job: Job, progress: bool) -> Fit:
    """As one step of a larger study, which an interrupt ends."""
    with showing(progress):
        result = train(job)
    return _judged(Fit(result))


def _judged(finished: Fit) -> Fit:
    if not finished.converged:
        warnings.warn(finished.verdict, ConvergenceWarning, stacklevel=3)
    return finished
