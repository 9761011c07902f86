"""The arguments of the views, checked against a fit and given their defaults."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from torchlong.errors import InputError, NotApplicable
from torchlong.inference.results import Result
from torchlong.io.tables.table import text_of
from torchlong.messages import some, warn
from torchlong.shapes import rates
from torchlong.shapes.results import ShapeResult, is_atlas, shapes_of

Ages: TypeAlias = float | Sequence[float] | np.ndarray | None


def channel(result: Result, for_shapes: dict[str, Any], for_charts: dict[str, Any]) -> Result:
    """That which the given options are for, or else any shapes. It refuses the other's options."""
    charted = any(value is not None for value in for_charts.values())
    result = result.of_scores if charted else shapes_of(result) or result
    others = for_charts if result.has_shapes else for_shapes
    if wrong := [name for name, value in others.items() if value is not None]:
        kind = "charts of numbers" if result.has_shapes else "shapes"
        raise InputError(f"{wrong[0]} is for {kind}; this is a {result.name} model.")
    return result


def shapes(result: Result, what: str) -> ShapeResult:
    if not (found := shapes_of(result)):
        raise InputError(f"Only a shape model has {what}; this is a {result.name} model.")
    return found


def need_change(result: Result) -> None:
    if is_atlas(result):
        raise NotApplicable(
            "This fit is an atlas of subjects who were each seen once, so it knows nothing of "
            "change over time. Look at its sources, or map a covariate with --of shape (in "
            'Python, of="shape").'
        )


def scores(result: Result, what: str) -> Result:
    if result.of_scores.has_shapes:
        raise NotApplicable(f"Only a fit of numbers has {what}, and this one has shapes alone.")
    return result.of_scores


def need_stages(result: Result) -> None:
    need_change(result)
    if not result.trajectory.has_stages:
        raise NotApplicable(
            "This model has no onset, pace or disease age, since its subjects do not follow one "
            "trajectory. For those, fit a geodesic one, such as the linear with --slopes same."
        )


def need_classes(result: Result) -> None:
    if "classes" not in result.settings:
        raise NotApplicable(
            "This fit has no latent classes. Fit with --classes (in Python, classes=)."
        )


def volumes(result: Result) -> tuple[ShapeResult, dict[str, pd.DataFrame]]:
    if not ((found := shapes_of(result)) and rates.has_volumes(found)):
        raise NotApplicable(
            "This fit has no volumes. They need closed shapes, and a run of format 2 or later."
        )
    return found, rates.volumes(found)


def with_rates(result: Result) -> ShapeResult:
    need_change(result)
    return volumes(result)[0]


def need_subjects(result: Result) -> None:
    if result.visits.empty:
        raise InputError("This model came without its subjects and its traces.")


def age(result: Result, given: float | None) -> float | None:
    need_change(result)
    return None if given is None else float(ages(result, given, 1)[0])


def ages(result: Result, given: Ages, count: int) -> np.ndarray:
    """By default so many. A count of 0 is for a forecast, which has its own warning."""
    need_change(result)
    if given is None:
        return result.ages(count)
    found = pd.to_numeric(pd.Series(np.ravel(given)), errors="coerce").to_numpy(float, copy=True)
    if not (len(found) and np.isfinite(found).all()):
        raise InputError(f"Ages must be one or more finite numbers, not {given!r}.")
    first, last = result.ages(2)
    if count and (np.maximum(first - found, found - last) > (last - first) / 4).any():
        warn(
            f"The data inform the average from {result.columns.time} {first:.4g} to "
            f"{last:.4g}, so this extrapolates far."
        )
    return found


def fitted_names(result: Result, subjects: object) -> list[str]:
    chosen, known = names(subjects), set(result.individuals["subject"])
    if unknown := [name for name in chosen if name not in known]:
        raise InputError(f"There is no subject {some(map(repr, unknown))} in this fit.")
    return chosen


def names(subjects: object) -> list[str]:
    return list(dict.fromkeys(map(text_of, np.ravel(np.array(subjects, object)))))


def axis(name: str | None) -> str:
    return str(name or "age").replace("-", "_")
