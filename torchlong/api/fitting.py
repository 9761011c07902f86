"""Fit a model to a cohort."""

import os
import warnings
from dataclasses import fields, replace
from importlib.metadata import version
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchlong.api.progress import progress_display
from torchlong.api.results import Fit
from torchlong.data.cohort import Cohort
from torchlong.errors import ConvergenceWarning, DataWarning, InputError
from torchlong.io.cohorts import read_cohort
from torchlong.io.meshes import read_shape
from torchlong.models.shape.defaults import choose
from torchlong.models.shape.options import ShapeModel
from torchlong.models.shape.problem import ShapeProblem
from torchlong.models.shape.result import ShapeResult
from torchlong.models.visits import Visits
from torchlong.sampler.saem import Estimate, estimate
from torchlong.sampler.settings import SAMPLERS, Settings

_MODELS = {"shape": ShapeModel}
_TABLE_OPTIONS = ("subject", "time", "features")


def fit(
    model: ShapeModel | str,
    cohort: Cohort | pd.DataFrame | str | os.PathLike[str],
    *,
    seed: int = 0,
    device: str | torch.device = "auto",
    iterations: int | None = None,
    sampler: str = "fast",
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Estimate a model by MCMC-SAEM.

    Parameters
    ----------
    model
        A model, or its name.
    cohort
        A cohort, or a table for :func:`read_cohort`.
    seed
        On one machine and device, one seed gives one result.
    device
        ``"auto"`` takes CUDA where there is one, and otherwise the CPU.
    iterations
        The most that the fit may take. It stops sooner if its convergence test passes.
    sampler
        ``"fast"``, or ``"plain"`` for the paper's random walks with no gradient start.
    **options
        Those of the model, which replace its own, and those of :func:`read_cohort`.

    Raises
    ------
    InputError
        For any mistake in the data or the options, before the sampling starts.

    Warns
    -----
    ConvergenceWarning
        If the iterations ran out first. The fit is returned all the same.
    """
    table_options = {name: options.pop(name) for name in _TABLE_OPTIONS if name in options}
    model, settings, device = (
        _model(model, options),
        _settings(sampler, iterations),
        _device(device),
    )
    if not (isinstance(seed, Integral) and 0 <= int(seed) < 2**63):
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    if model.backend == "numba" and device.type != "cpu":
        raise InputError("The numba back end runs on the CPU only. Choose another, or that device.")
    if not isinstance(cohort, Cohort):
        cohort = read_cohort(cohort, **table_options)
    elif table_options:
        raise InputError(f"This cohort is read already. Give {[*table_options]} to read_cohort.")

    # A fixed order, so that the order of the rows cannot change the result.
    order = sorted(range(len(cohort)), key=lambda i: (cohort.subjects[i], cohort.times[i]))
    ordered = cohort.select(order)
    visits = Visits.of(ordered, device)
    template = None if model.template is None else read_shape(model.template)
    if template is not None and cohort.shapes[0].points.shape[1] == 3:
        template = template.in_3d()
    choices = choose(replace(model, template=template), ordered)

    generator = torch.Generator(device).manual_seed(int(seed))
    with progress_display(progress) as report, torch.inference_mode(False), torch.enable_grad():
        problem = ShapeProblem(ordered, visits, choices, template)
        report("gradient start" if settings.start_rounds else "burn-in", {})
        found = estimate(
            problem.posterior, problem.latent, problem.parameters, settings, generator, report
        )
        outcome = problem.outcome(found.latent, found.parameters)

    subjects = list(dict.fromkeys(cohort.subjects))
    squared = outcome.squared_distances.numpy()[np.argsort(order)]
    result = ShapeResult(
        outcome.trajectory,
        outcome.parameters,
        outcome.individuals.set_index("subject").loc[subjects].reset_index(),
        pd.DataFrame(
            {"subject": cohort.subjects, "time": cohort.times, "squared_distance": squared}
        ),
        cohort.columns,
        _traces(found),
        {
            "iterations": len(found.history),
            "burn_in": found.burn_in,
            "objections": found.objections,
        },
        choices._asdict()
        | {
            "template": "estimated" if template is None else "given",
            "shooting_steps": outcome.trajectory.steps,
            "sampler": sampler,
            "iterations": settings.iterations,
            "seed": int(seed),
            "device": str(device),
            "versions": {name: version(name) for name in ("torchlong", "torch")},
        },
    )
    finished = Fit(result)
    if not finished.converged:
        warnings.warn(finished.verdict, ConvergenceWarning, stacklevel=2)
    if folds := result.trajectory.folds(result.ages(5)):
        warnings.warn(
            f"The average shape folds back on itself at {folds} places. Look at it; a larger "
            "deformation_width or distance_width makes it smoother.",
            DataWarning,
            stacklevel=2,
        )
    return finished


def _model(model: ShapeModel | str, options: dict[str, Any]) -> ShapeModel:
    if isinstance(model, str) and model in _MODELS:
        model = _MODELS[model]()
    if not isinstance(model, ShapeModel):
        raise InputError(
            f"Unknown model {model!r}. Give a model such as ShapeModel(), or one of the names: "
            f"{', '.join(_MODELS)}."
        )
    known = [field.name for field in fields(model)]
    if unknown := sorted(options.keys() - set(known)):
        raise InputError(f"Unknown option {unknown[0]!r}. This model takes {', '.join(known)}.")
    return replace(model, **options)


def _settings(sampler: str, iterations: int | None) -> Settings:
    if sampler not in SAMPLERS:
        raise InputError(f"Unknown sampler {sampler!r}. Choose {' or '.join(SAMPLERS)}.")
    if iterations is None:
        return SAMPLERS[sampler]
    if not (isinstance(iterations, Integral) and iterations >= 1):
        raise InputError(f"iterations must be a whole number, 1 or more, not {iterations!r}.")
    return replace(SAMPLERS[sampler], iterations=int(iterations))


def _device(device: str | torch.device) -> torch.device:
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise InputError(f"Cannot fit on the device {device!r}. Choose auto, cpu, cuda or cuda:N.")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"The device {device} is not there: torch sees {torch.cuda.device_count()} GPUs. "
            "Choose auto or cpu."
        )
    return chosen


def _traces(found: Estimate) -> pd.DataFrame:
    labels = {"value": "{}", "schedule": "{}", "acceptance": "acceptance_{}", "step": "step_{}"}
    count = len(found.history)
    columns = {
        label.format(name): torch.stack([row[group][name] for row in found.history]).tolist()
        for group, label in labels.items()
        for name in found.history[0][group]
    }
    phases = ["burn-in"] * found.burn_in + ["averaging"] * (count - found.burn_in)
    return pd.DataFrame({"iteration": range(1, count + 1), "phase": phases, **columns})
