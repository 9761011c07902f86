"""How far forecasts of shapes lie from the visits that were held out."""

import numpy as np
import pandas as pd

from torchlong.data.clouds import Clouds
from torchlong.data.cohort import Cohort
from torchlong.data.repair import repair
from torchlong.data.rigid import Pairs
from torchlong.data.shape import Shape
from torchlong.geometry.distances import Distance
from torchlong.shapes.history import volume_column
from torchlong.shapes.residuals import volume
from torchlong.shapes.results import ShapeResult


def forecast_errors(
    result: ShapeResult, past: Cohort, future: Cohort, forecasts: pd.DataFrame
) -> dict[str, np.ndarray]:
    parts = result.shapes.parts
    paired, rows = [part.paired for part in parts], {part.name: list[tuple]() for part in parts}
    lasts = {name: visit for visit, name in enumerate(past.subjects)}
    now_present, last_present = future.present, past.present
    for visit, subject in enumerate(future.subjects):
        if subject not in lasts:
            continue
        if not (now_present[visit] & last_present[lasts[subject]]).any():
            continue
        seen, last = (
            [x if pairs or not x else repair(x)[0] for x, pairs in zip(shapes, paired, strict=True)]
            for shapes in (future.shapes_of(visit), past.shapes_of(lasts[subject]))
        )
        if result.motions is not None:  # the forecast is in the pose of the last visit
            pair = Pairs.of(*(Clouds.of([x], paired) for x in (seen, last)))
            motion = pair.match().motions[0].numpy()
            seen = [shape.moved(motion) for shape in seen]
        row = forecasts.iloc[visit]
        for part, now, before in zip(parts, seen, last, strict=True):
            if not (now and before):
                continue
            if part.name in row:
                guess, size = row[part.name], volume_column(result, part.name)
                covered = np.nan
                if size in row:
                    covered = row[f"{size}_lower"] <= volume(now) <= row[f"{size}_upper"]
            else:  # landmarks that came as columns
                features = result.columns.features
                names = [x + end for end in ("", "_lower", "_upper") for x in features]
                points = now.points.numpy()
                mean, lower, upper = row[names].to_numpy(float).reshape(3, *points.shape)
                guess, covered = Shape(mean), np.mean((lower <= points) & (points <= upper))
            gaps = (_gap(part.distance, x, now) for x in (guess, before))
            rows[part.name].append((*gaps, covered))
    return {name: np.reshape(measures, (-1, 3)).T for name, measures in rows.items()}


def _gap(distance: Distance, first: Shape, second: Shape) -> float:
    """An open shape may face either way, and a fit would have turned it."""
    ways = (second, second.turned()) if distance.kind == "current" else (second,)
    return max(0.0, min(distance(first, way).item() for way in ways))
