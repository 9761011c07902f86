"""How fast the subjects' volumes change, each over their own visits and at their own size."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchlong.data.visit_covariates import effect_of
from torchlong.errors import InputError
from torchlong.messages import warn
from torchlong.model.parameters import tensor
from torchlong.model.quantities import Report
from torchlong.shapes.defaults import alone
from torchlong.shapes.maps.questions import shifting_questions
from torchlong.shapes.maps.series import Question, Series, own_rate_variance
from torchlong.shapes.results import ShapeResult

RATE, PERCENT = "volume_change_rate", "volume_change_percent"
MEAN_RATE, MEAN_PERCENT = f"mean_{RATE}", f"mean_{PERCENT}"

SHARE_OF_RATE = "visit_effect_over_rate"
_DISAGREEMENT = 0.1  # of the observed rate, that is not worth a warning however certain


def has_volumes(result: ShapeResult) -> bool:
    return bool(np.isfinite(result.local.get("fitted_volumes", np.nan)).any())


def volumes(result: ShapeResult) -> dict[str, pd.DataFrame]:
    """By closed object: each visit's ``observed`` and ``fitted`` volume, and its ``weight``.

    ``net`` is the fitted one with all visit covariates at their reference.
    """
    growth = 1 if result.motions is None else np.linalg.det(result.motions)
    kinds = (result.local[x].T / growth for x in ("volumes", "fitted_volumes", "net_volumes"))
    columns = result.settings["objects"], *kinds, result.weights.T
    visits = result.visits[["subject", "time"]]
    return {
        name: visits.assign(observed=seen, fitted=fitted, net=net, weight=weights)
        for name, seen, fitted, net, weights in zip(*columns, strict=True)
        if np.isfinite(fitted).all()
    }


def with_subject_rates(
    result: ShapeResult,
    individuals: pd.DataFrame,
    objects: dict[str, pd.DataFrame],
    observe: Callable[[Any, np.ndarray], Any],
) -> pd.DataFrame:
    """From each object's ``fitted`` volumes. The percentage is of that at the first visit.

    A subject who was seen at one time has the rate of their curve there, which ``observe`` gives.
    """
    individuals = individuals.copy()
    for name, visits in objects.items():
        once = visits[visits.groupby("subject")["time"].transform("nunique") == 1]
        if len(once):
            later = once["time"].to_numpy() + 0.1 * result.visits["time"].std()
            before, after = (
                np.array([x.volume().item() for x in observe(once["subject"], times)[name]])
                for times in (once["time"].to_numpy(copy=True), later)
            )
            extra = once.assign(time=later, fitted=once["fitted"] * after / before)
            visits = pd.concat([visits, extra], ignore_index=True)
        rates = own_slopes(visits.assign(weight=1.0), "fitted")["slope"]
        firsts = visits.sort_values("time", kind="stable").groupby("subject")["fitted"].first()
        for column, values in {RATE: rates, PERCENT: 100 * rates / firsts}.items():
            individuals[column_for(result, column, name)] = individuals["subject"].map(values)
    return individuals


def with_rates(result: ShapeResult) -> ShapeResult:
    """With each subject's rate, their mean, and the visit covariates' effects on the volumes.

    It warns if the observed volumes say otherwise than that mean.
    """
    if not has_volumes(result):
        return result
    objects, found = volumes(result), {}
    net = {name: visits.assign(fitted=visits["net"]) for name, visits in objects.items()}
    individuals = with_subject_rates(result, result.individuals, net, result.observe)
    for name, visits in objects.items():
        followed = individuals["subject"].map(own_slopes(visits, "fitted")["lever"] > 0)
        rate, percent = (
            individuals[column_for(result, x, name)][followed].mean() for x in (RATE, PERCENT)
        )
        observed = _observed(result, name, visits)
        found[name] = {k: x for k, (x, _) in observed.items()} | {
            MEAN_RATE: rate,
            MEAN_PERCENT: percent,
        }
        seen, error = observed[MEAN_RATE]
        if abs(rate - seen) > max(_DISAGREEMENT * abs(seen), 2 * error):
            remedy = "The sources may miss too much of the anatomy: fit with --anatomy own."
            if result.anatomies:
                remedy = "Try a smaller deformation_width, and check the alignment."
            warn(
                f"The fit disagrees with the volumes of {name!r}: its subjects change by "
                f"{rate:.3g} per unit of {result.columns.time} on average, and their observed "
                f"volumes by {seen:.3g}. Do not trust its rates. {remedy}"
            )
    parameters = result.parameters | _by_object(result, found)
    return replace(result, individuals=individuals, parameters=parameters)


def rate_errors(result: ShapeResult) -> Report:
    """Of the mean rates, and of the visit covariates' effects."""
    if not has_volumes(result):
        return {}
    each = ((name, _observed(result, name, visits)) for name, visits in volumes(result).items())
    return _by_object(result, {name: {k: x for k, (_, x) in own.items()} for name, own in each})


def _observed(
    result: ShapeResult, name: str, visits: pd.DataFrame
) -> dict[str, tuple[float, float]]:
    """Estimates and their errors, by generalised least squares of one object's observed volumes."""
    index = result.settings["objects"].index(name)
    series, firsts = (
        Series(result, index),
        visits.sort_values("time").groupby("subject")["net"].first(),
    )
    shares = np.column_stack([np.ones(len(visits)), 100 / firsts[visits["subject"]]])
    seen, left = (
        series.padded(shares * x.to_numpy()[:, None])
        for x in (visits["observed"], visits["observed"] - visits["net"])
    )
    rows, between = series.rows(series.slopes(seen), left), _between(result, index, visits)
    try:
        of_rates = series.regression(Question.of_population(result), between, spare=1)
        shifts = {str(x.term): series.regression(x, between) for x in shifting_questions(result)}
    except InputError:  # too few subjects
        return dict.fromkeys((MEAN_RATE, MEAN_PERCENT), (np.nan, np.nan))
    rates, errors, _ = of_rates.fit(rows)
    found = {MEAN_RATE: (rates[0], errors[0]), MEAN_PERCENT: (rates[1], errors[1])}
    for term, regression in shifts.items():
        (effect, _), (error, _), _ = regression.fit(rows)
        ratio = effect / rates[0]
        pulls = (regression.influences(rows) - ratio * of_rates.influences(rows))[:, 0] / rates[0]
        found[effect_of(term)] = effect, error
        found[f"{SHARE_OF_RATE}[{term}]"] = ratio, float(np.linalg.norm(pulls))
    return found


def _between(result: ShapeResult, index: int, visits: pd.DataFrame) -> float:
    """The variance of the subjects' rates, over that of a visit's error."""
    if own := result.anatomies:
        template = own.trajectory.deformation.template.numpy()
        return own_rate_variance(
            result, index, tensor(own.trajectory.ruler.volume_slopes(template, index))
        )
    left = visits["observed"] - visits["fitted"]
    noise = (left - left.groupby(visits["subject"]).transform("mean")).var()
    return float(np.nan_to_num(own_slopes(visits, "fitted")["slope"].var() / (noise + 1e-100)))


def column_for(result: ShapeResult, column: str, name: str) -> str:
    return column if len(result.settings["objects"]) == 1 else f"{column}[{name}]"


def own_slopes(visits: pd.DataFrame, column: str) -> pd.DataFrame:
    """By subject: the weighted ``slope`` of a column, and the sum of squared times."""
    subject, weight = visits["subject"], visits["weight"]

    def centred(values: pd.Series) -> pd.Series:
        values = values - values.where(weight > 0).groupby(subject).transform("first")
        totals = (x.groupby(subject).transform("sum") for x in (weight * values, weight))
        return values - next(totals) / next(totals)

    offsets = centred(visits["time"])
    lever = (weight * offsets**2).groupby(subject).sum()
    slope = (weight * offsets * centred(visits[column])).groupby(subject).sum() / lever
    return pd.DataFrame({"slope": slope, "lever": lever})


def _by_object(result: ShapeResult, found: dict) -> Report:
    def number(name: str, column: str) -> float | None:
        known = np.isfinite(found.get(name, {}).get(column, np.nan))
        return float(found[name][column]) if known else None

    columns = dict.fromkeys([MEAN_RATE, MEAN_PERCENT, *(k for own in found.values() for k in own)])
    return {k: alone([number(name, k) for name in result.settings["objects"]]) for k in columns}
