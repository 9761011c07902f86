"""Align visits to their baseline, and baselines to the cohort's mean shape (Bône 2018, §5.2)."""

from collections.abc import Sequence

import numpy as np

from torchlong.data.cohort import Cohort
from torchlong.data.rigid import Cloud, gap, match, mean_cloud, onto
from torchlong.data.shape import Shape
from torchlong.data.sides import Sides
from torchlong.errors import InputError
from torchlong.messages import doubt, some
from torchlong.progress import advance, stage, tracked
from torchlong.threads import side_by_side
from torchlong.workers import ALONE, Workers

ALIGNMENTS = ("none", "rigid", "similarity")

_MEAN_OF = 24  # baselines
_SUSPECTS = 5  # baselines, and as many later visits, that lie worst are tried in other poses
_APART = 1.5


class Poses:
    """How a cohort's shapes lie. ``landmarks`` says of each object whether its points correspond.

    The ``template``, a shape per object, is what baselines are aligned to in place of their mean.
    """

    def __init__(
        self, cohort: Cohort, landmarks: Sequence[bool], template: Sequence[Shape] | None = None
    ) -> None:
        self._cohort, self._landmarks = cohort, landmarks
        self._template = template and Cloud.of(template, landmarks)
        self._present = cohort.present
        self._visits: dict[str, list[int]] = {}
        # A subject's baseline is the first of the visits that have the most objects.
        for visit in sorted(cohort.canonical_order(), key=lambda x: -self._present[x].sum()):
            self._visits.setdefault(cohort.subjects[visit], []).append(visit)
        self._sides = Sides(cohort, landmarks, self._visits, self._template or None)

    def align(self, scale: bool, workers: Workers = ALONE) -> np.ndarray:
        """``(visits, d + 1, d + 1)``: each visit's motion into the common frame.

        Any scale is the baseline's, for all of a subject's visits, so that atrophy stays.
        """
        stage("aligning", len(self._visits), "subjects")
        mean = self._template or workers.lead(lambda: self._mean(scale))
        motions, firsts, laters, partners = {}, {}, {}, {}

        def place(visits: list[int]) -> None:
            first, *later = visits
            baseline = self._cloud(first)
            motions[first], firsts[first] = onto(baseline, mean, scale)
            placed = [first]
            for visit in later:
                sharing = (x for x in placed if (self._present[visit] & self._present[x]).any())
                if (partner := next(sharing, None)) is None:  # it keeps the baseline's scale
                    scaled = self._cloud(visit).moved(motions[first])
                    motions[visit] = onto(scaled, mean, False)[0] @ motions[first]
                else:
                    target = baseline if partner == first else self._cloud(partner)
                    motion, laters[visit] = match(self._cloud(visit), target)
                    motions[visit], partners[visit] = motions[partner] @ motion, partner
                placed.append(visit)

        for _ in side_by_side(place, [*self._visits.values()]):
            advance("subjects")
        suspects = dict.fromkeys(self._worst(firsts), mean)
        for visit in self._worst(laters):
            suspects[visit] = self._cloud(partners[visit])
        self._sides.review(suspects, mean)
        return np.stack([motions[visit] for visit in range(len(motions))])

    def review(self) -> None:
        """Warn of shapes, left as they lie, that look unaligned or mirrored.

        A baseline is held against a central one, and a later visit against the one before it.
        """
        series = _evenly(list(self._visits.values()), 200)
        usual = self._most_central([visits[0] for visits in _evenly(series, _MEAN_OF)])
        firsts, laters, partners = {}, {}, {}
        for visits in tracked(series, "checking the alignment", "subjects"):
            clouds = [self._cloud(visit) for visit in visits]
            firsts[visits[0]] = gap(clouds[0], usual)
            for k, visit in enumerate(visits[1:]):
                laters[visit], partners[visit] = gap(clouds[k + 1], clouds[k]), visits[k]

        def is_astray(visit: int, other: Cloud) -> bool:
            """Subjects differ, and a rigid motion explains some of any difference, but not most."""
            cloud = self._cloud(visit)
            moved = cloud.moved(match(cloud, other, fine=False).motion)
            travel = np.linalg.norm(moved.points - cloud.points, axis=1).mean() / other.radius
            apart = np.linalg.norm(cloud.centre - other.centre) > 0.5 * other.radius
            share = 0.6 if apart else 0.33
            return travel > 0.15 and gap(moved, other) < gap(cloud, other) * share

        suspects = dict.fromkeys(self._worst(firsts), usual)
        suspects |= {visit: self._cloud(partners[visit]) for visit in self._worst(laters)}
        astray = [visit for visit, other in suspects.items() if is_astray(visit, other)]
        # By chance, the most extreme anatomy may fit better when turned. It then lies only a little
        # worse than the next.
        for gaps in (firsts, laters):
            if len(own := set(astray) & gaps.keys()) <= 2 and len(gaps) > 2 * _SUSPECTS:
                next_worst = max(x for visit, x in gaps.items() if visit not in own)
                astray = [x for x in astray if x not in own or gaps[x] > _APART * next_worst]
        if astray:
            doubt(
                f"The cohort looks unaligned: the shapes of {self._named(astray)}, at least, lie "
                "apart from the others, and the model would describe their positions. Align them "
                "with --align rigid (in Python, align='rigid')."
            )
        # One subject's own anatomy would hide the difference that a mirror makes.
        mean = self._mean(scale=True, count=8, rounds=1)
        self._sides.review(suspects | dict.fromkeys(self._worst(firsts), mean), mean)

    def _cloud(self, visit: int) -> Cloud:
        return Cloud.of(self._cohort.shapes_of(visit), self._landmarks)

    def _most_central(self, visits: list[int]) -> Cloud:
        clouds = [self._cloud(visit) for visit in visits]
        others = _evenly(clouds, 7)
        return min(clouds, key=lambda cloud: np.median([gap(cloud, other) for other in others]))

    def _mean(self, scale: bool, count: int = _MEAN_OF, rounds: int = 2) -> Cloud:
        whole = [first for first, *_ in self._visits.values() if self._present[first].all()]
        if not whole:
            raise InputError(
                f"No visit has all of the objects {some(self._cohort.objects)}, so nothing shows "
                "how they lie together. Fit each by itself."
            )
        clouds = [self._cloud(visit) for visit in _evenly(whole, count)]
        return mean_cloud(clouds, scale, rounds)

    def _worst(self, errors: dict[int, float]) -> list[int]:
        return sorted(errors, key=lambda visit: (-errors[visit], visit))[:_SUSPECTS]

    def _named(self, visits: list[int]) -> str:
        return some(map(self._cohort.describe, sorted(visits)))


def _evenly(items: list, most: int) -> list:
    count = min(most, len(items))
    return [items[k * len(items) // count] for k in range(count)]
