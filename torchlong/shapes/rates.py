"""How fast the subjects' volumes change, each over their own visits and at their own size."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchlong.data.visit_covariates import effect_of
from torchlong.errors import InputError
from torchlong.inference.lines import Lines
from torchlong.messages import warn
from torchlong.model.quantities import Report
from torchlong.shapes.anatomy.reconstruction import rate_variances
from torchlong.shapes.anatomy.subjects import OwnAnatomies
from torchlong.shapes.defaults import alone
from torchlong.shapes.maps.questions import shifting_questions
from torchlong.shapes.maps.series import Question, Series, own_rate_variance
from torchlong.shapes.results import ShapeResult, is_atlas

RATE, PERCENT = "volume_change_rate", "volume_change_percent"
MEAN_RATE, MEAN_PERCENT = f"mean_{RATE}", f"mean_{PERCENT}"
OBSERVED_RATE = f"observed_{RATE}"

SHARE_OF_RATE = "visit_effect_over_rate"
_REACH = 1.96  # standard deviations, of a subject's bounds
_DISAGREEMENT = 0.1  # of the observed rate, that is not worth a warning however certain


def has_volumes(result: ShapeResult) -> bool:
    return bool(np.isfinite(result.local.get("fitted_volumes", np.nan)).any())


def has_rates(result: ShapeResult) -> bool:
    return has_volumes(result) and not is_atlas(result)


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


def sound_volumes(result: ShapeResult) -> dict[str, pd.DataFrame]:
    """Less the visit covariates' effects, and with none observed at a failed visit."""
    return {name: net_of_shifts(x, result.suspects) for name, x in volumes(result).items()}


def net_of_shifts(visits: pd.DataFrame, suspects: np.ndarray) -> pd.DataFrame:
    observed = (visits["observed"] - visits["fitted"] + visits["net"]).mask(suspects)
    return visits.assign(observed=observed, fitted=visits["net"])


def lines_of(subjects: pd.Series, visits: pd.DataFrame, values: Any) -> Lines:
    """For those ``subjects``, of values by visit."""
    places = pd.Index(subjects).get_indexer(visits["subject"])
    return Lines.of(places, visits["time"].to_numpy(float), np.asarray(values), len(subjects))


def with_subject_rates(
    result: ShapeResult,
    individuals: pd.DataFrame,
    objects: dict[str, pd.DataFrame],
    observe: Callable[[Any, np.ndarray], Any],
    anatomies: OwnAnatomies | None,
) -> pd.DataFrame:
    """From each object's :func:`sound_volumes`. The percentage is of that at the first visit.

    A subject who was seen at one time has the rate of their curve there, which ``observe`` gives.
    With their ``anatomies``, the rates have 95% bounds.
    """
    individuals, subjects = individuals.copy(), individuals["subject"]
    for name, visits in objects.items():
        own = lines_of(subjects, visits, visits["observed"])
        once = visits[visits.groupby("subject")["time"].transform("nunique") == 1]
        if len(once):
            later = once["time"].to_numpy() + 0.1 * result.visits["time"].std()
            before, after = (
                np.array([x.volume().item() for x in observe(once["subject"], times)[name]])
                for times in (once["time"].to_numpy(copy=True), later)
            )
            extra = once.assign(time=later, fitted=once["fitted"] * after / before)
            visits = pd.concat([visits, extra], ignore_index=True)
        rates = lines_of(subjects, visits, visits["fitted"]).slopes[:, 0]
        firsts = first_volumes(visits, "fitted")[subjects].to_numpy()
        found = {"": rates}
        if anatomies:
            reach = _REACH * _rate_stds(result, anatomies, name, subjects, visits)
            found |= {"_lower": rates - reach, "_upper": rates + reach}
        columns = {RATE + end: x for end, x in found.items()}
        columns |= {PERCENT + end: 100 * x / firsts for end, x in found.items()}
        columns[OBSERVED_RATE] = np.where(own.followed, own.slopes[:, 0], np.nan)
        for column, values in columns.items():
            individuals[column_for(result, column, name)] = values
    return individuals


def first_volumes(visits: pd.DataFrame, column: str) -> pd.Series:
    return visits.sort_values("time", kind="stable").groupby("subject")[column].first()


def _rate_stds(
    result: ShapeResult,
    anatomies: OwnAnatomies,
    name: str,
    subjects: pd.Series,
    visits: pd.DataFrame,
) -> np.ndarray:
    """Those of the subjects' posteriors, with the standard error of the population's mean added."""
    trajectory, index = anatomies.trajectory, result.settings["objects"].index(name)
    template, places = trajectory.deformation.template, anatomies.places(subjects).numpy()
    slopes = trajectory.ruler.volume_slopes(template, index)[None]
    stds = rate_variances(anatomies, slopes)[:, 0].sqrt().numpy()[places]
    # A subject's area is taken to be the template's, scaled to their size in the model's frame.
    framed = anatomies.mean_volumes[places, index].numpy()
    usual = trajectory.ruler.layout.volumes(template)[index].item()
    sizes = visits.groupby("subject")["fitted"].mean()[subjects].to_numpy()
    stds = stds * (framed / usual) ** (1 - 1 / template.shape[1]) * sizes / framed
    shared = _observed(result, name, volumes(result)[name])[MEAN_RATE][1]
    return np.hypot(stds, np.nan_to_num(shared))


def with_rates(result: ShapeResult) -> ShapeResult:
    """With each subject's rate, their mean, and the visit covariates' effects on the volumes.

    It warns if the observed volumes say otherwise than that mean.
    """
    if not has_rates(result):
        return result
    objects, found = volumes(result), {}
    given = sound_volumes(result), result.observe, result.anatomies
    individuals = with_subject_rates(result, result.individuals, *given)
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
    if not has_rates(result):
        return {}
    each = ((name, _observed(result, name, visits)) for name, visits in volumes(result).items())
    return _by_object(result, {name: {k: x for k, (_, x) in own.items()} for name, own in each})


def volume_rows(
    result: ShapeResult, name: str, visits: pd.DataFrame
) -> tuple[Series, np.ndarray, float]:
    """What a regression of one object's observed volumes takes: their series, rows and variance.

    The rows' two columns are in units of volume, and in percent of that at the first visit.
    """
    index = result.settings["objects"].index(name)
    series, firsts = Series(result, index), first_volumes(visits, "net")
    shares = np.column_stack([np.ones(len(visits)), 100 / firsts[visits["subject"]]])
    seen, left = (
        series.padded(shares * x.to_numpy()[:, None])
        for x in (visits["observed"], visits["observed"] - visits["net"])
    )
    return series, series.rows(series.slopes(seen), left), _between(result, index, visits)


def _observed(
    result: ShapeResult, name: str, visits: pd.DataFrame
) -> dict[str, tuple[float, float]]:
    """Estimates and their errors, by generalised least squares of one object's observed volumes."""
    series, rows, between = volume_rows(result, name, visits)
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
        ruler = own.trajectory.ruler
        return own_rate_variance(result, index, ruler.volume_slopes(ruler.template, index))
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
