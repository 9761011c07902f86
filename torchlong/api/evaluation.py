"""Comparisons of several fits, and validation on held-out visits."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchlong.api.fitting import run_job
from torchlong.api.results import Fit
from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.inference import analyses, holdout
from torchlong.io.new_data import matching_cohort, reading_of
from torchlong.io.sources import Data
from torchlong.messages import gathering, warn
from torchlong.training.jobs import Job, ModelLike
from torchlong.validation import check_count, check_level


@dataclass(frozen=True, repr=False)
class Starts:
    """What :func:`compare_starts` found.

    Attributes
    ----------
    fits
        By seed.
    parameters
        Each seed's estimates, and their ``spread``: the range, in standard errors.
    individuals
        For each effect, the lowest correlation between two seeds' subjects.
    """

    fits: dict[int, Fit]
    parameters: pd.DataFrame
    individuals: pd.Series

    @property
    def agree(self) -> bool:
        """Whether all converged, and no estimate ranges over more than one standard error."""
        converged = all(fit.converged for fit in self.fits.values())
        return converged and not (self.parameters["spread"] > 1).any()

    def __repr__(self) -> str:
        likelihoods = ", ".join(f"{fit.log_likelihood:.1f}" for fit in self.fits.values())
        converged = sum(fit.converged for fit in self.fits.values())
        lines = [
            f"The starts {'agree' if self.agree else 'do not agree'}. {converged} of "
            f"{len(self.fits)} converged, at the log-likelihoods {likelihoods}.",
            self.parameters.to_string(float_format="%.4g"),
            "Lowest correlation between two seeds' subjects:",
            self.individuals.to_string(float_format="%.3f"),
        ]
        return "\n".join(lines)


@dataclass(frozen=True, repr=False)
class Validation:
    """What :func:`validate` found.

    Attributes
    ----------
    errors
        By feature: the ``rmse`` of the forecasts, that of the last value ``carried_forward``, and
        the intervals' ``coverage``. For shapes the first two are root mean squared distances, and
        the last is that of the volume.
    forecasts
        Of the visits that were held out.
    fit
        The model that made them.
    """

    errors: pd.DataFrame
    forecasts: pd.DataFrame
    fit: Fit

    def __repr__(self) -> str:
        table = self.errors.to_string(float_format="%.4g")
        return f"{len(self.forecasts)} last visits were held out.\n{table}"


def compare_starts(
    model: ModelLike, data: Cohort | Data, starts: int = 3, *, progress: bool = True, **options: Any
) -> Starts:
    """Fit with several seeds, from ``seed`` upward. The options are those of :func:`fit`."""
    check_count("starts", starts, 2)
    job = Job.of(model, data, **options)
    seeds = range(job.seed, job.seed + starts)
    fits = {seed: run_job(replace(job, seed=seed), progress) for seed in seeds}
    table = pd.DataFrame({f"seed {seed}": fit.summary()["estimate"] for seed, fit in fits.items()})
    each = [fit.summary()["standard_error"] for fit in fits.values()]
    errors = pd.concat(each, axis=1).median(axis=1)
    table["spread"] = (table.max(axis=1) - table.min(axis=1)) / errors.where(errors > 0)
    effects = (fit.individuals.set_index("subject") for fit in fits.values())
    pairs = itertools.combinations(effects, 2)
    return Starts(fits, table, pd.concat([a.corrwith(b) for a, b in pairs], axis=1).min(axis=1))


def compare_sources(
    model: ModelLike,
    data: Cohort | Data,
    sources: Iterable[int],
    *,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Fit with each number of sources: the criteria, and the share of variance that each explains.

    The lowest ``bic`` is the most economical. The options are those of :func:`fit`.
    """
    rows = {
        count: {"converged": fit.converged, **fit.criteria(), **fit.variance_explained()}
        for count, fit in _fits(model, data, "sources", sources, progress, options).items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("sources")


def compare_classes(
    model: ModelLike,
    data: Cohort | Data,
    classes: Iterable[int] = (1, 2, 3),
    *,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Fit with each number of latent classes. The options are those of :func:`fit`.

    Beside the criteria are the ``smallest`` class's members, and the ``certainty``: the mean
    probability of each subject's own class. ``chosen`` marks the lowest ``bic``.
    """
    with gathering(quiet=True, alone=True):  # too many classes are asked for on purpose
        fits, rows = _fits(model, data, "classes", classes, progress, options), {}
        for count, fit in fits.items():
            members = np.bincount(fit.individuals["class"], minlength=count + 1)[1:]
            sizes = {
                "smallest": members.min(),
                "certainty": fit.individuals["class_probability"].mean(),
            }
            rows[count] = {"converged": fit.converged, **fit.criteria(), **sizes}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("classes")
    for text in fits[best := int(table["bic"].idxmin())].warnings:
        warn(text)
    return table.assign(chosen=table.index == best)


def _fits(
    model: ModelLike,
    data: Cohort | Data,
    option: str,
    given: Iterable[int],
    progress: bool,
    options: dict[str, Any],
) -> dict[int, Fit]:
    """For each of some values of an option, in their order."""
    counts = list(given) if isinstance(given, Iterable) else []
    if not counts:
        raise InputError(
            f"{option} must be some numbers to compare, such as [1, 2, 3]; not {given!r}."
        )
    # The largest comes first, since it is the one that the data may refuse.
    options = options | {option: max(counts)}
    job, fits = Job.of(model, data, **options), {}
    for count in sorted(set(counts), reverse=True):
        changes: dict[str, Any] = {option: count}
        fits[count] = run_job(replace(job, model=replace(job.model, **changes)), progress)
    return {count: fits[count] for count in counts}


def validate(
    model: ModelLike | Fit,
    data: Cohort | Data,
    *,
    level: float = 0.95,
    progress: bool = True,
    **options: Any,
) -> Validation:
    """Forecast the last visit of each subject who has three or more, from the earlier ones.

    A model is fitted without those visits, with the options of :func:`fit`. A :class:`Fit` is used
    as it is, so give it subjects that it has not seen.
    """
    check_level(level)
    if isinstance(model, Fit):
        fit, cohort = model, matching_cohort(model._result, data, reading_of(options))
        kept, held = holdout.last_visits(cohort)
    else:
        job = Job.of(model, data, **options)
        cohort, (kept, held) = job.cohort, holdout.last_visits(job.cohort)
        fit = run_job(replace(job, cohort=cohort.select(kept)), progress)
    forecasts = fit.predict(cohort.select(kept), cohort.select(held), level=level)
    return Validation(holdout.errors(fit._result, cohort, kept, held, forecasts), forecasts, fit)


def classifier_features(
    first: Fit, second: Fit, data: Cohort | Data, **options: Any
) -> pd.DataFrame:
    """Each subject's effects under one model less those under another (Bône 2018, table 3).

    Effects are in their own model's deviations. The index is the subject, so the table is ready
    for scikit-learn. The options are those of :func:`read_cohort`.
    """
    effects = [fit._result.effects for fit in (first, second)]
    if effects[0] != effects[1]:
        raise InputError(
            f"The two fits need the same effects, but have {', '.join(effects[0])} and "
            f"{', '.join(effects[1])}. Fit one kind of model, with as many sources."
        )
    a, b = (
        analyses.scaled_effects(fit._result, fit.personalize(data, **options))
        for fit in (first, second)
    )
    return a - b
