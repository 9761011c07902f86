"""Fit a model to a cohort."""

import os
import warnings
from dataclasses import fields, replace
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchlong.api.progress import progress_display
from torchlong.api.results import Fit
from torchlong.data.cohort import Cohort
from torchlong.data.landmarks import with_landmarks
from torchlong.errors import ConvergenceWarning, InputError
from torchlong.io.cohorts import read_cohort
from torchlong.io.meshes import read_shape
from torchlong.models.catalogue import MODELS, AnyModel, bind
from torchlong.models.results import Result
from torchlong.models.shape.options import ShapeModel
from torchlong.models.validation import check_choice, check_count
from torchlong.models.visits import Visits
from torchlong.sampler.saem import Estimate, estimate
from torchlong.sampler.settings import SAMPLERS

_TABLE_OPTIONS = ("subject", "time", "features")


def fit(
    model: AnyModel | str,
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
        On one machine's CPU, one seed gives one result.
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
    model, device = _model(model, options), _device(device)
    check_choice("sampler", sampler, SAMPLERS)
    check_count("iterations", iterations, 1)
    check_count("seed", seed, 0)
    if not isinstance(cohort, Cohort):
        cohort = read_cohort(cohort, **table_options)
    elif table_options:
        raise InputError(f"This cohort is read already. Give {[*table_options]} to read_cohort.")
    if isinstance(model, ShapeModel):
        cohort = with_landmarks(cohort)
        if model.template is not None:
            model = replace(model, template=read_shape(model.template))

    # A fixed order, so that the order of the rows cannot change the result.
    order = sorted(range(len(cohort)), key=lambda i: (cohort.subjects[i], cohort.times[i]))
    ordered = cohort.select(order)
    generator = torch.Generator(device).manual_seed(int(seed) % 2**64)
    with progress_display(progress) as report, torch.inference_mode(False), torch.enable_grad():
        problem = bind(model, ordered, Visits.of(ordered, device))
        settings = replace(SAMPLERS[sampler], **(problem.schedule if sampler == "fast" else {}))
        settings = replace(settings, iterations=int(iterations or settings.iterations))
        report("gradient start" if settings.start_rounds else "burn-in", {})
        found = estimate(
            problem.posterior, problem.latent, problem.parameters, settings, generator, report
        )
        outcome = problem.outcome(found.latent, found.parameters)

    visits = pd.DataFrame({"subject": cohort.subjects, "time": cohort.times})
    if outcome.squared_distances is not None:
        visits["squared_distance"] = outcome.squared_distances[np.argsort(order)]
    used = {"sampler": sampler, "iterations": settings.iterations, "seed": int(seed)}
    used |= {"device": str(device), "versions": {n: version(n) for n in ("torchlong", "torch")}}
    result = Result(
        model.name,
        outcome.trajectory,
        outcome.parameters,
        outcome.individuals.set_index("subject")
        .loc[list(dict.fromkeys(cohort.subjects))]
        .reset_index(),
        visits,
        None if cohort.shapes else cohort.values,
        cohort.columns,
        _traces(found),
        {
            "iterations": len(found.history),
            "burn_in": found.burn_in,
            "objections": found.objections,
        },
        problem.settings | used,
    )
    finished = Fit(result)
    if not finished.converged:
        warnings.warn(finished.verdict, ConvergenceWarning, stacklevel=2)
    return finished


def _model(model: AnyModel | str, options: dict[str, Any]) -> AnyModel:
    if isinstance(model, str):
        check_choice("model", model, MODELS)
        model = MODELS[model]()
    if not isinstance(model, AnyModel):
        raise InputError(f"{model!r} is not a model. Give one such as ShapeModel(), or its name.")
    known = [field.name for field in fields(model) if field.init]
    if unknown := sorted(options.keys() - set(known)):
        raise InputError(
            f"The {model.name} model has no option {unknown[0]!r}. It takes {', '.join(known)}."
        )
    return replace(model, **options)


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
