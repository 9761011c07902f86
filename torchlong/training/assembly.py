"""Put a fit's result together, in the user's order, from each process's part of it."""

import platform
from collections.abc import Callable
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from torchlong.geometry.devices import CPU
from torchlong.io.shapes.writing import object_suffix
from torchlong.messages import counted, some, warn
from torchlong.models.anatomy.history import AnatomyHistory
from torchlong.models.anatomy.recall import DIGESTS, visit_digests
from torchlong.models.catalogue import population_of, shape_channel_of
from torchlong.models.covariates import design, stored
from torchlong.models.event.problem import events_of
from torchlong.models.history import History
from torchlong.models.laws.choice import stored_laws
from torchlong.models.results import CLASS, CLASS_PROBABILITY, Outcome, Result
from torchlong.models.shape.history import ShapeHistory
from torchlong.models.shape.population import shape_trajectory, working_on
from torchlong.models.shape.rates import with_rates
from torchlong.models.shape.segmentations import with_segmentations
from torchlong.models.shifts.design import VISIT_COVARIATES, visit_design
from torchlong.progress import advance, stage
from torchlong.sampler.saem import Estimate
from torchlong.sampler.settings import Settings
from torchlong.sampler.snapshots import stack
from torchlong.training.jobs import Job
from torchlong.version import VERSION


def first_result(
    job: Job,
    rows: np.ndarray,
    found: Estimate,
    outcome: Outcome,
    chosen: dict[str, Any],
    settings: Settings,
) -> Result:
    """Of one process's subjects. ``rows`` are the places of their visits in the job's cohort."""
    cohort, terms = job.cohort, design(job.covariates, job.cohort)
    visits = pd.DataFrame({"subject": cohort.subjects, "time": cohort.times}).iloc[rows]
    shifting = stored(chosen, VISIT_COVARIATES)
    used = {
        "sampler": job.sampler,
        "iterations": settings.iterations,
        "seed": job.seed,
        "device": str(job.device),
        **({"processes": job.workers.size} if job.workers.size > 1 else {}),
        "versions": {"torchlong": VERSION}
        | {name: version(name) for name in ("torch", "numba", "numpy")}
        | {"python": platform.python_version()},
        "covariates": [covariate._asdict() for covariate in job.covariates],
    }
    return Result(
        job.model.name,
        outcome.trajectory,
        outcome.parameters,
        outcome.individuals,
        visits,
        None if cohort.objects else cohort.values,
        cohort.columns,
        _traces(found),
        {
            "iterations": len(found.history),
            "burn_in": found.burn_in,
            "objections": found.objections,
        },
        chosen | used | job.reading,
        outcome.motions,
        design=terms.loc[outcome.individuals["subject"]].to_numpy() if job.covariates else None,
        noise_law=job.model._own_law or stored_laws(chosen),
        censored=cohort.censored,
        visit_design=visit_design(shifting, cohort) if shifting else None,
        events=events_of(chosen, cohort),
    )


def with_shapes_kept(
    job: Job,
    part: Result,
    outcome: Outcome,
    inform: Callable[[Result, ShapeHistory], ShapeHistory] | None,
) -> Result:
    """With what a run keeps in place of the meshes. ``inform`` adds what any scores tell."""
    stage("measuring the fitted shapes", len(part.individuals), "subjects")
    part = working_on(part, job.device)
    channel, shapes = shape_channel_of(part), job.cohort
    history = channel.measured(outcome, job.device)
    if inform:
        history = inform(part, history)
    if (count := job.model._class_count) > 1:
        assert isinstance(history, AnatomyHistory)
        stage("finding the classes", 1, "cohort")
        history = history.with_classes(count, job.seed, job.workers)
        channel = shape_channel_of(history.result)
    elif job.model.classes:
        single = part.individuals.assign(**{CLASS: 1, CLASS_PROBABILITY: 1.0})
        channel = shape_channel_of(replace(part, individuals=single))
    stage("reconstructing the visits", 1, "cohort")
    part, distances = channel.completed(history, outcome, job.device)
    if part.anatomies:
        digests = visit_digests(part, shapes.select(part.visits.index.tolist()))
        part = replace(part, local=part.local | {DIGESTS: digests})
    advance("cohort")
    distances = np.where(shapes.present[part.visits.index], distances, np.nan)
    names = (object_suffix(k, len(shapes.objects)) for k in range(len(shapes.objects)))
    columns = {f"squared_distance{k}": x for k, x in zip(names, distances.T, strict=True)}
    return replace(working_on(part, CPU), visits=part.visits.assign(**columns))


def assemble(job: Job, part: Result) -> Result:
    cohort, terms = job.cohort, design(job.covariates, job.cohort)
    own = part.individuals, part.visits, part.motions, part.local
    tables, visited, motions, locals_ = zip(*job.workers.join([own]), strict=True)
    visits, subjects = pd.concat(visited), [*dict.fromkeys(cohort.subjects)]
    order = np.argsort(visits.index)

    def joined(name: str) -> np.ndarray:
        arrays = [local[name] for local in locals_]
        if name == "point_variances":
            return np.average(arrays, 0, weights=[len(table) for table in visited])
        return np.concatenate(arrays)[order]

    whole = replace(
        part,
        individuals=pd.concat(tables).set_index("subject").loc[subjects].reset_index(),
        visits=visits.iloc[order].reset_index(drop=True),
        motions=None if part.motions is None else np.concatenate(motions)[order],
        design=terms.loc[subjects].to_numpy() if job.covariates else None,
        local={name: joined(name) for name in part.local},
    )
    if part.anatomies:
        whole = replace(whole, anatomies=part.anatomies.joined(whole.individuals, job.workers))
    if suspects := whole.suspect_visits:
        which = some(f"{name} at {cohort.columns.time} {time:g}" for name, time in suspects)
        warn(
            f"The fit left out {counted(len(suspects), 'visit')} that the subject's other visits "
            f"contradict, as they would a failed segmentation: {which}. Look at them."
        )
    if not whole.has_shapes and {"classes", VISIT_COVARIATES, "event"} & whole.settings.keys():
        whole = replace(whole, individuals=job.workers.lead(lambda: _individuals(whole)))
    if whole.has_shapes:
        _warn_of_folded_average(whole)
        whole = with_segmentations(whole, cohort, job.workers)
    return with_rates(whole)


def _warn_of_folded_average(result: Result) -> None:
    """At the stages that most visits lie at, and wherever the run's files show it."""
    trajectory, rows = shape_trajectory(result), result.individuals.set_index("subject")
    reached = trajectory.ages_on_average(rows.loc[result.visits["subject"]], result.times)
    if folds := trajectory.folds([*np.quantile(reached, [0.05, 0.5, 0.95]), *result.ages(5)]):
        warn(
            f"The average shape folds back on itself at {folds} places. Look at it; a larger "
            "deformation_width or distance_width makes it smoother."
        )


def _individuals(result: Result) -> pd.DataFrame:
    """Under all the model's parts, as new subjects get theirs."""
    return History.fitted(population_of(result)).individuals()


def _traces(found: Estimate) -> pd.DataFrame:
    labels = {"value": "{}", "schedule": "{}", "acceptance": "acceptance_{}", "step": "step_{}"}
    series, count = stack(found.history), len(found.history)
    columns = {
        # A vector is traced by its distance from where it ends.
        label.format(name): (
            (values - values[-1]).norm(dim=1) if values.ndim > 1 else values
        ).tolist()
        for group, label in labels.items()
        for name, values in series[group].items()
    }
    phases = ["burn-in"] * found.burn_in + ["averaging"] * (count - found.burn_in)
    return pd.DataFrame({"iteration": range(1, count + 1), "phase": phases, **columns})
