"""The contact sheet of suspect visits: each as it was observed, beside what the fit expected."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from torchlong.data.clouds import Clouds
from torchlong.data.cohort import Cohort
from torchlong.data.rigid import Pairs
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.messages import counted, some
from torchlong.model.parameters import tensor
from torchlong.shapes.results import ShapeResult
from torchlong.viz import labels
from torchlong.viz.pictures import Gallery, Picture, Scale, outward, sizes
from torchlong.viz.sides import anatomical_axes

_ACROSS, _MOST, _WORST = 3, 18, 3  # visits


def chosen_visits(result: ShapeResult) -> tuple[np.ndarray, str]:
    """The suspect ones, or if there are none the worst fitted; and a title that says which."""
    squares = result.visits.iloc[:, 2:]
    worst = np.argsort(-(squares / squares.median()).max(axis=1).to_numpy(), kind="stable")
    suspects = worst[result.suspects[worst]]
    if not len(suspects):
        return worst[:_WORST], "No visit is suspect. These are the worst fitted"
    title = f"{counted(len(suspects), 'suspect visit')}, all but left out of the fit"
    return suspects[:_MOST], title + f"; these are the worst {_MOST}" * (len(suspects) > _MOST)


def contact_sheet(result: ShapeResult, cohort: Cohort) -> Gallery:
    """In the model's frame. The colour is the gap from the expected shape."""
    visits, title = chosen_visits(result)
    subjects, times = result.visits["subject"].iloc[visits], result.times[visits]
    expected, pictures = result.observe(subjects, times), []
    assert isinstance(expected, dict)
    rows = _rows_in(cohort, result)[visits]
    if len(lost := np.flatnonzero(rows < 0)):
        which = some(f"{subjects.iloc[k]} at {result.columns.time} {times[k]:g}" for k in lost)
        raise InputError(
            f"These data lack visits of the fit: {which}. Give the table that was fitted."
        )
    signed = all(shapes[0].order == shapes[0].points.shape[1] for shapes in expected.values())
    digits = labels.decimals(np.ptp(result.times) / 10)  # enough to tell a subject's visits apart
    for place, (visit, row) in enumerate(zip(visits, rows, strict=True)):
        fitted, seen = [shapes[place] for shapes in expected.values()], cohort.shapes_of(row)
        motion = _motion(result, visit, seen, fitted)
        own = fitted if motion is None else [x.moved(np.linalg.inv(motion)) for x in fitted]
        moved = seen if motion is None else [x.moved(motion) for x in seen]
        gaps = [_gaps(x, usual, signed) for x, usual in zip(moved, fitted, strict=True) if x]
        when = labels.when(result, times[place], digits)
        who = f"{labels.short(subjects.iloc[place], 14)}\n{when}"
        pictures += [
            Picture([*filter(None, moved)], gaps, "\n".join([who, *sizes(result, seen)])),
            Picture(fitted, caption="\n".join(["expected\n", *sizes(result, own)])),
        ]
    most = max(np.abs(x).max() for one in pictures for x in one.values or ()) or 1.0
    words = f"gap from the expected shape ({labels.length(result)})"
    scale = Scale.signed(f"outward {words}", most) if signed else Scale(words, "viridis", 0, most)
    lines = [
        pictures[first : first + 2 * _ACROSS] for first in range(0, len(pictures), 2 * _ACROSS)
    ]
    return Gallery(
        lines, scale, unit=labels.length(result), anatomical=anatomical_axes(result), title=title
    )


def _motion(
    result: ShapeResult, visit: int, seen: list[Shape], fitted: list[Shape]
) -> np.ndarray | None:
    """A failed segmentation misleads the fit's alignment, so its sound part is aligned again."""
    if result.motions is None or result.settings["align"] == "none":
        return None if result.motions is None else result.motions[visit]
    paired = [part.paired for part in result.shapes.parts]
    same = result.visits["subject"] == result.visits["subject"].iloc[visit]
    pair = Pairs.of(*(Clouds.of([x], paired) for x in (seen, fitted)))
    return pair.match_part(tensor(result.motions[same])).numpy()


def _rows_in(cohort: Cohort, result: ShapeResult) -> np.ndarray:
    """The cohort's row for each fitted visit, or −1. Repeats at one time pair off in order."""

    def keys(visits: pd.DataFrame) -> pd.MultiIndex:
        repeat = visits.groupby(["subject", "time"]).cumcount()
        return pd.MultiIndex.from_arrays([visits["subject"], visits["time"], repeat])

    given = pd.DataFrame({"subject": cohort.subjects, "time": cohort.times})
    return keys(given).get_indexer(keys(result.visits))


def _gaps(seen: Shape, expected: Shape, signed: bool) -> np.ndarray:
    points, usual = seen.points.numpy(), expected.points.numpy()
    distances, nearest = KDTree(usual).query(points)
    if not signed:
        return distances
    normals = np.column_stack([outward(expected, axis) for axis in np.eye(points.shape[1])])
    return ((points - usual[nearest]) * normals[nearest]).sum(1)
