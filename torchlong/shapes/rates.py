"""How fast the subjects' volumes change, each over their own visits and at their own size."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlong.messages import warn
from torchlong.model.quantities import Report
from torchlong.shapes.defaults import alone
from torchlong.shapes.results import ShapeResult

RATE, PERCENT = "volume_change_rate", "volume_change_percent"
MEAN_RATE, MEAN_PERCENT = f"mean_{RATE}", f"mean_{PERCENT}"

_DISAGREEMENT = 0.1  # of the observed rate, that is not worth a warning however certain


class Slopes(NamedTuple):
    """The observed volumes' own: their mean, and its standard errors.

    ``error`` is that of the fit's mean, and ``noise`` is the part that repeated scans would have.
    """

    mean: float
    error: float
    noise: float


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
    """With each subject's rate and their mean. It warns if the observed slopes say otherwise."""
    if not has_volumes(result):
        return result
    objects, means = _net(result), {}
    individuals = with_subject_rates(result, result.individuals, objects, result.observe)
    for name, visits in objects.items():
        followed = individuals["subject"].map(own_slopes(visits, "fitted")["lever"] > 0)
        means[name] = {
            x: individuals[column_for(result, x, name)][followed].mean() for x in (RATE, PERCENT)
        }
        fitted, (seen, _, noise) = means[name][RATE], observed_slopes(visits)
        if abs(fitted - seen) > max(_DISAGREEMENT * abs(seen), 2 * noise):
            remedy = "The sources may miss too much of the anatomy: fit with --anatomy own."
            if result.anatomies:
                remedy = "Try a smaller deformation_width, and check the alignment."
            warn(
                f"The fit disagrees with the volumes of {name!r}: its subjects change by "
                f"{fitted:.3g} per unit of {result.columns.time} on average, and their observed "
                f"volumes by {seen:.3g}. Do not trust its rates. {remedy}"
            )
    parameters = result.parameters | _by_object(result, means)
    return replace(result, individuals=individuals, parameters=parameters)


def rate_errors(result: ShapeResult) -> Report:
    """Of the mean rates, from how the subjects' observed slopes scatter about them."""
    if not has_volumes(result):
        return {}
    errors = {}
    for name, visits in _net(result).items():
        firsts = visits.sort_values("time", kind="stable").groupby("subject")["fitted"]
        shares = 100 / firsts.transform("first")
        fitted = shares * visits["fitted"]
        relative = visits.assign(observed=shares * visits["observed"], fitted=fitted)
        errors[name] = {RATE: observed_slopes(visits).error}
        errors[name][PERCENT] = observed_slopes(relative).error
    return _by_object(result, errors)


def observed_slopes(visits: pd.DataFrame) -> Slopes:
    """Each subject counts as in a mixed model, by how well their visits tell their slope."""
    visits = visits.dropna()
    seen, fitted = (own_slopes(visits, x).query("lever > 0") for x in ("observed", "fitted"))
    if len(seen) < 2:
        return Slopes(np.nan, np.nan, np.nan)
    squares = visits["weight"] @ (visits["observed"] - visits["fitted"]) ** 2
    noises = squares / ((visits["weight"] > 0).sum() - visits["subject"].nunique()) / seen["lever"]
    excess = np.average((seen["slope"] - fitted["slope"].mean()) ** 2 - noises, 0, seen["lever"])
    shares = 1 / (max(excess, fitted["slope"].var()) + noises + 1e-100)
    shares /= shares.sum()
    # A subject who counts for much draws the mean towards themselves.
    variance = shares**2 / (1 - shares + 1e-100) @ (seen["slope"] - fitted["slope"].mean()) ** 2
    # The error of an efficient mean is uncorrelated with its gap from another.
    mean = shares @ seen["slope"]
    error = np.hypot(variance**0.5, fitted["slope"].mean() - mean)
    return Slopes(mean, error, (shares**2 @ noises) ** 0.5)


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
        known = name in found and np.isfinite(found[name][column])
        return float(found[name][column]) if known else None

    return {
        f"mean_{column}": alone([number(name, column) for name in result.settings["objects"]])
        for column in (RATE, PERCENT)
    }


def _net(result: ShapeResult) -> dict[str, pd.DataFrame]:
    return {
        name: x.assign(observed=x["observed"] - x["fitted"] + x["net"], fitted=x["net"])
        for name, x in volumes(result).items()
    }
