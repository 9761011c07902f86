"""What a fit's result keeps of its job, and of its chain."""

import platform
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from torchlong.data.clusters import clusters_of
from torchlong.data.covariates import design
from torchlong.data.events import EventColumns
from torchlong.data.visit_covariates import by_visit, visit_design
from torchlong.inference.results import Data, Record
from torchlong.sampler.saem import Estimate
from torchlong.sampler.settings import Settings
from torchlong.sampler.snapshots import stack
from torchlong.training.jobs import Job
from torchlong.version import VERSION


def kept_data(job: Job, chosen: dict[str, Any], subjects: Any, rows: Any = slice(None)) -> Data:
    """Under the ``chosen`` settings, of those subjects in that order, and of some visits."""
    cohort, read, cluster = job.cohort, by_visit(chosen), job.model.cluster
    return Data(
        cohort.columns,
        pd.DataFrame({"subject": cohort.subjects, "time": cohort.times}).iloc[rows],
        None if cohort.objects else cohort.values,
        cohort.censored,
        design(job.covariates, cohort).loc[subjects].to_numpy() if job.covariates else None,
        visit_design(read, cohort) if read else None,
        EventColumns(*chosen["event"]["columns"]).read(cohort) if "event" in chosen else None,
        pd.factorize(clusters_of(cohort, cluster).loc[subjects], sort=True)[0] if cluster else None,
    )


def first_record(job: Job, chosen: dict[str, Any], found: Estimate, settings: Settings) -> Record:
    count = {"iterations": len(found.history), "burn_in": found.burn_in}
    chosen = chosen | used_settings(job, settings.iterations)
    return Record(chosen, _traces(found), count | {"objections": found.objections})


def used_settings(job: Job, iterations: int) -> dict[str, Any]:
    """Those that every kind of model has."""
    used = {
        "sampler": job.sampler,
        "iterations": iterations,
        "seed": job.seed,
        "device": str(job.device),
        **({"processes": job.workers.size} if job.workers.size > 1 else {}),
        **({"cluster": job.model.cluster} if job.model.cluster else {}),
        "versions": {"torchlong": VERSION}
        | {name: version(name) for name in ("torch", "numba", "numpy")}
        | {"python": platform.python_version()},
        "covariates": [covariate._asdict() for covariate in job.covariates],
    }
    return used | job.reading


def in_users_order(job: Job, table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A table with a row for each of those subjects, as a fit's ``individuals``."""
    order = [*dict.fromkeys(job.cohort.subjects)]
    return table.set_axis(np.array(names, object)).loc[order].reset_index(names="subject")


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
    return pd.DataFrame(columns | {"iteration": range(1, count + 1), "phase": phases})[
        [*dict.fromkeys(["iteration", "phase", *columns])]
    ]
