"""Hold out last visits, and judge forecasts of them against carrying the last value forward."""

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.data.repair import repair
from torchlong.data.rigid import Cloud, match
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.geometry.distances import Distance
from torchlong.inference.anatomy import volume
from torchlong.inference.shape_forecasts import volume_column
from torchlong.models.results import Result
from torchlong.models.shape.population import shape_trajectory

_LEAST_VISITS = 3


def last_visits(cohort: Cohort) -> tuple[list[int], list[int]]:
    """The rows to keep, and those to hold out."""
    times = pd.Series(cohort.times).groupby(np.array(cohort.subjects, dtype=object))
    held = (times.transform("nunique") >= _LEAST_VISITS) & (times.transform("max") == cohort.times)
    if not held.any():
        raise InputError(f"No subject has the {_LEAST_VISITS} visits that holding one out needs.")
    return np.flatnonzero(~held).tolist(), np.flatnonzero(held).tolist()


def errors(
    result: Result, cohort: Cohort, kept: list[int], held: list[int], forecasts: pd.DataFrame
) -> pd.DataFrame:
    """A row per feature or object. Both methods are judged on the same values."""
    past, future = cohort.select(kept), cohort.select(held)
    past = past.select(past.canonical_order())
    rows = (_of_shapes if result.observed is None else _of_scores)(result, past, future, forecasts)
    table = {
        name: (len(own), np.sqrt(np.mean(own)), np.sqrt(np.mean(naive)), np.mean(covered))
        for name, (own, naive, covered) in rows.items()
        if len(own)
    }
    columns = ["count", "rmse", "carried_forward", "coverage"]
    return pd.DataFrame.from_dict(table, orient="index", columns=columns).rename_axis("feature")


def _of_scores(
    result: Result, past: Cohort, future: Cohort, forecasts: pd.DataFrame
) -> dict[str, np.ndarray]:
    assert future.values is not None
    lasts = (
        pd.DataFrame(past.values)
        .groupby(np.array(past.subjects, object))
        .last()
        .loc[list(future.subjects)]
    )
    rows = {}
    for name, seen, last in zip(
        result.columns.features, future.values.T, lasts.to_numpy().T, strict=True
    ):
        mean, lower, upper = (forecasts[name + end].to_numpy() for end in ("", "_lower", "_upper"))
        measures = np.stack(
            [(mean - seen) ** 2, (last - seen) ** 2, (lower <= seen) & (seen <= upper)]
        )
        rows[name] = measures[:, np.isfinite(seen + last)]
    spans = {abs(end - start) for start, end in result.settings.get("range", {}).values()}
    if len(rows) > 1 and len(spans) == 1:  # only then are they in one unit
        rows["all features"] = np.hstack(list(rows.values()))
    return rows


def _of_shapes(
    result: Result, past: Cohort, future: Cohort, forecasts: pd.DataFrame
) -> dict[str, np.ndarray]:
    parts, lasts = (
        shape_trajectory(result).parts,
        {name: visit for visit, name in enumerate(past.subjects)},
    )
    paired, rows = [part.paired for part in parts], {part.name: list[tuple]() for part in parts}
    for visit, subject in enumerate(future.subjects):
        seen, last = (
            [shape if x else repair(shape)[0] for shape, x in zip(shapes, paired, strict=True)]
            for shapes in (future.shapes_of(visit), past.shapes_of(lasts[subject]))
        )
        if result.motions is not None:  # the forecast is in the pose of the last visit
            motion = match(Cloud.of(seen, paired), Cloud.of(last, paired)).motion
            seen = [shape.moved(motion) for shape in seen]
        row = forecasts.iloc[visit]
        for part, now, before in zip(parts, seen, last, strict=True):
            if part.name in row:
                guess, size = row[part.name], volume_column(result, part.name)
                covered = (
                    row[f"{size}_lower"] <= volume(now) <= row[f"{size}_upper"]
                    if size in row
                    else np.nan
                )
            else:  # landmarks that came as columns
                mean, lower, upper = (
                    row[[name + end for name in result.columns.features]]
                    .to_numpy(float)
                    .reshape(now.points.shape)
                    for end in ("", "_lower", "_upper")
                )
                guess, covered = (
                    Shape(mean),
                    np.mean((lower <= now.points.numpy()) & (now.points.numpy() <= upper)),
                )
            rows[part.name].append(
                (*(_gap(part.distance, x, now) for x in (guess, before)), covered)
            )
    return {name: np.array(measures, dtype=float).T for name, measures in rows.items()}


def _gap(distance: Distance, first: Shape, second: Shape) -> float:
    """An open shape may face either way, and a fit would have turned it."""
    ways = (second, second.turned()) if distance.kind == "current" else (second,)
    return max(0.0, min(distance(first, way).item() for way in ways))
