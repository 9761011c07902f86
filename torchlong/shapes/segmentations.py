"""What label volumes tell of a fit's shapes: their unit, how they lie, and their regions."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import polar
from scipy.spatial import KDTree

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Elsewhere, Segmented, carry
from torchlong.shapes.results import ShapeResult
from torchlong.workers import Workers

_ALIKE = 0.8  # the least mean cosine between the visits' axes and the cohort's


def with_segmentations(result: ShapeResult, cohort: Cohort, workers: Workers) -> ShapeResult:
    """``cohort`` is as it was read, in the order of the result's visits."""
    own = [
        x for shapes in cohort.objects.values() for x in shapes if x and type(x) is not Elsewhere
    ]
    volumes = [shape for shape in own if isinstance(shape, Segmented)]
    if not any(workers.join([bool(volumes)])):
        return result
    settings = {"length_unit": "mm"} | result.settings
    if all(workers.join([all(x.header.oriented for x in volumes)])) and (axes := _axes(result)):
        settings["anatomical_axes"] = axes
    labels, regions = [], {}
    for name in cohort.objects:
        votes, sizes = zip(*workers.join([_votes(result, cohort, name)]), strict=True)
        tally, means = pd.concat(votes).groupby(level=0).sum(), pd.concat(sizes).fillna(0).mean()
        labels.append(tally.idxmax(axis=1) if len(means) > 1 else np.zeros(len(tally), int))
        if len(means) > 1:
            regions[name] = {str(label): size for label, size in means.sort_index().items()}
    if not regions:
        return result.with_settings(settings)
    local = result.local | {"point_labels": np.concatenate(labels).astype(np.int64)}
    return replace(result, local=local).with_settings(settings | {"label_volumes": regions})


def _axes(result: ShapeResult) -> list[list[float]] | None:
    """Right, anterior and superior in the model's frame, if the visits agree on them."""
    if result.motions is None:
        return np.eye(3).tolist()
    turns = result.motions[:, :3, :3]
    turn, spread = polar((turns / np.cbrt(np.linalg.det(turns))[:, None, None]).mean(0))
    return turn.T.tolist() if np.linalg.eigvalsh(spread).min() > _ALIKE else None


def _votes(result: ShapeResult, cohort: Cohort, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By label: how many subjects have it at each vertex, and each subject's volume of it.

    A subject votes with their first sound visit, under the shape that was fitted to it.
    """
    shapes, suspects = cohort.objects[name], result.suspects
    firsts: dict[str, tuple[int, Segmented]] = {}
    for visit in cohort.canonical_order():
        if isinstance(shape := shapes[visit], Segmented) and not suspects[visit]:
            firsts.setdefault(cohort.subjects[visit], (visit, shape))
    sizes = pd.DataFrame([shape.label_volumes for _, shape in firsts.values()])
    count = next(x.size for x in result.shapes.parts if x.name == name)
    votes = np.zeros((count, sizes.shape[1]))
    if sizes.shape[1] > 1:
        visits = [visit for visit, _ in firsts.values()]
        fitted = result.observe([*firsts], cohort.times[visits])
        assert isinstance(fitted, dict)
        for (visit, shape), own in zip(firsts.values(), fitted[name], strict=True):
            points = shape.points.numpy()
            points = points if result.motions is None else carry(result.motions[visit], points)
            nearest = KDTree(points).query(own.points.numpy())[1]
            votes += shape.labels[nearest, None] == sizes.columns.to_numpy()
    return pd.DataFrame(votes, columns=sizes.columns), sizes
