"""Shapes that are one scan twice, and landmarks that do not correspond."""

from collections import defaultdict
from itertools import combinations

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.data.slips import driving
from torchlong.messages import doubt, some

_ANCHORS = 12
_UNRELATED = 0.3  # of the radius: more than anatomy moves corresponding points


def doubt_copies(cohort: Cohort) -> None:
    for name, shapes in cohort.objects.items():
        visits = defaultdict[bytes, dict[str, None]](dict)
        for visit in cohort.canonical_order():
            if shapes[visit]:
                visits[shapes[visit]._digest()][cohort.describe(visit)] = None
        if copies := [some(own, 4) for own in visits.values() if len(own) > 1]:
            doubt(
                f"In {name!r}, the very same shape stands at different visits: "
                f"{'; '.join(copies[:4])}{'; and more' * (len(copies) > 4)}. Is a file used twice?"
            )
    for (name, these), (other, those) in combinations(cohort.objects.items(), 2):
        pairs = enumerate(zip(these, those, strict=True))
        if same := [k for k, (a, b) in pairs if a and b and a._digest() == b._digest()]:
            doubt(
                f"{name!r} and {other!r} are the very same shape for "
                f"{some(map(cohort.describe, same), 4)}. Is a file used twice?"
            )


def doubt_order(cohort: Cohort, name: str) -> None:
    """By the distances from each point to a few, which no motion or change of size alters."""
    visits = [visit for visit in cohort.canonical_order() if cohort.objects[name][visit]]
    points = np.stack([cohort.objects[name][visit].points.numpy() for visit in visits])
    if len(visits) < 3 or points.shape[1] < 3:
        return
    points = points[:, :: 1 + points.shape[1] // 2000]
    points = points - points.mean(1, keepdims=True)
    points /= np.sqrt((points**2).sum(2).mean(1))[:, None, None] + 1e-300
    anchors = np.unique(np.linspace(0, points.shape[1] - 1, _ANCHORS).astype(int))
    lengths = np.hstack([np.linalg.norm(points - points[:, [k]], axis=2) for k in anchors])
    overall = np.sqrt(((lengths - np.median(lengths, 0)) ** 2).mean(1))
    if np.median(overall) > _UNRELATED:
        doubt(
            f"The points of {name!r} do not seem to correspond from shape to shape, as the "
            "landmark distance needs. Use the varifold or the current distance."
        )
        return
    # Anatomy could hide a few exchanged points, but not from the subject's own other visits.
    within = np.full(len(visits), np.nan)
    for own in pd.Series(visits).groupby(np.array(cohort.subjects)[visits]).indices.values():
        if len(own) > 2:
            gaps = np.sqrt([((lengths[own] - lengths[k]) ** 2).mean(1) for k in own])
            within[own] = np.sort(gaps, 1)[:, 1]
    odd = np.union1d(driving(overall)[0], driving(within)[0])
    odd = np.union1d(odd, np.flatnonzero(overall > max(_UNRELATED, 3 * np.median(overall))))
    if len(odd):
        doubt(
            f"In {name!r}, the points of {some(cohort.describe(visits[k]) for k in odd)} are in "
            "another order than the others', or misplaced. The landmark distance pairs points by "
            "their order: correct that, or use the varifold or the current distance."
        )
