"""Align visits to their baseline, and baselines to the cohort's mean shape (Bône 2018, §5.2)."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
import torch

from torchlong.chunks import Chunks
from torchlong.data.clouds import Clouds
from torchlong.data.cohort import Cohort
from torchlong.data.rigid import Pairs, mean_cloud
from torchlong.data.shape import Shape
from torchlong.data.sides import Sides
from torchlong.errors import InputError
from torchlong.geometry.devices import CPU
from torchlong.geometry.motions import carried
from torchlong.messages import doubt, some
from torchlong.progress import advance, stage
from torchlong.workers import ALONE, Workers

ALIGNMENTS = ("none", "rigid", "similarity")

_MEAN_OF = 24  # baselines
_SUSPECTS = 5  # baselines, and as many later visits, that lie worst are tried in other poses
_APART = 1.5
_OBJECT_BYTES = 2**21  # that one object of one visit needs while it is aligned


class Poses:
    """How a cohort's shapes lie. ``landmarks`` says of each object whether its points correspond.

    The ``template``, a shape per object, is what baselines are aligned to in place of their mean.
    """

    def __init__(
        self,
        cohort: Cohort,
        landmarks: Sequence[bool],
        template: Sequence[Shape] | None = None,
        device: torch.device = CPU,
    ) -> None:
        self._cohort, self._landmarks, self._device = cohort, landmarks, device
        self._template = Clouds.of([template], landmarks) if template else None
        self._present = cohort.present
        self._visits: dict[str, list[int]] = {}
        # A subject's baseline is the first of the visits that have the most objects.
        for visit in sorted(cohort.canonical_order(), key=lambda x: -self._present[x].sum()):
            self._visits.setdefault(cohort.subjects[visit], []).append(visit)
        self._sides = Sides(cohort, landmarks, self._visits, self._template)

    def align(self, scale: bool, workers: Workers = ALONE) -> np.ndarray:
        """``(visits, d + 1, d + 1)``: each visit's motion into the common frame.

        Any scale is the baseline's, for all of a subject's visits, so that atrophy stays.
        """
        stage("aligning", len(self._visits), "subjects")
        mean = self._template or workers.lead(lambda: self._mean(scale))
        motions, firsts, laters = dict[int, np.ndarray](), dict[int, float](), dict[int, float]()
        partners, target = self._partners(), mean.to(self._device)

        def place(series: list[list[int]], clouds: Clouds, places: dict[int, int]) -> None:
            baselines = [own[0] for own in series]
            found = Pairs.of(clouds.take([places[x] for x in baselines]), target).onto(scale)
            motions.update(zip(baselines, found.motions.cpu().numpy(), strict=True))
            firsts.update(zip(baselines, found.errors.tolist(), strict=True))
            if later := [x for x in places if x in partners]:
                found = _within(clouds, places, later, partners).match()
                motions.update(zip(later, found.motions.cpu().numpy(), strict=True))
                laters.update(zip(later, found.errors.tolist(), strict=True))
            for first, visit in ((own[0], x) for own in series for x in own[1:]):
                if visit in partners:
                    motions[visit] = motions[partners[visit]] @ motions[visit]
                else:  # it keeps the baseline's scale
                    scaled = self._cloud(visit).moved(torch.from_numpy(motions[first])[None])
                    motion = Pairs.of(scaled, mean).onto(False).motions[0]
                    motions[visit] = motion.numpy() @ motions[first]

        self._in_batches([*self._visits.values()], place)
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
        firsts, laters, partners = dict[int, float](), dict[int, float](), self._partners(True)

        def compare(some: list[list[int]], clouds: Clouds, places: dict[int, int]) -> None:
            baselines = [own[0] for own in some]
            pairs = Pairs.of(clouds.take([places[x] for x in baselines]), usual.to(self._device))
            firsts.update(zip(baselines, pairs.gaps().tolist(), strict=True))
            if later := [x for x in places if x in partners]:
                gaps = _within(clouds, places, later, partners).gaps()
                laters.update(zip(later, gaps.tolist(), strict=True))

        stage("checking the alignment", len(series), "subjects")
        self._in_batches(series, compare)

        def is_astray(visit: int, other: Clouds) -> bool:
            """Subjects differ, and a rigid motion explains some of any difference, but not most."""
            pair = Pairs.of(cloud := self._cloud(visit), other)
            motions, radius = pair.match(fine=False).motions, pair.of_target.radii
            points = torch.cat([x.points for x in cloud.objects.values()], 1)
            travel = (carried(motions, points) - points).norm(dim=-1).mean() / radius
            apart = (pair.of_source.centres - pair.of_target.centres).norm() > 0.5 * radius
            left = Pairs.of(cloud.moved(motions), other).gaps()
            return bool(travel > 0.15 and left < pair.gaps() * (0.6 if apart else 0.33))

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

    def _partners(self, latest: bool = False) -> dict[int, int]:
        """For each later visit, the first or the latest before it that shares an object, if any."""
        found = {}
        for own in self._visits.values():
            shares = np.tril(self._present[own] @ self._present[own].T, -1)
            for place in np.flatnonzero(shares.any(1)):
                found[own[place]] = own[np.flatnonzero(shares[place])[-1 if latest else 0]]
        return found

    def _in_batches(
        self,
        series: list[list[int]],
        work: Callable[[list[list[int]], Clouds, dict[int, int]], None],
    ) -> None:
        """The work takes some subjects' visits, their clouds, and each visit's place in those."""

        def one(span: slice) -> None:
            visits = [x for own in series[span] for x in own]
            work(series[span], self._clouds(visits), {x: k for k, x in enumerate(visits)})
            advance("subjects", steps=len(series[span]))

        costs = _OBJECT_BYTES * len(self._landmarks) * np.array([*map(len, series)])
        Chunks(costs, self._device, fixed=True).map(one)

    def _cloud(self, visit: int) -> Clouds:
        return Clouds.of([self._cohort.shapes_of(visit)], self._landmarks)

    def _clouds(self, visits: list[int]) -> Clouds:
        return Clouds.of([*map(self._cohort.shapes_of, visits)], self._landmarks, self._device)

    def _most_central(self, visits: list[int]) -> Clouds:
        clouds, places = self._clouds(visits), [*range(len(visits))]
        own, their = clouds.like.new_tensor([*product(places, _evenly(places, 7))]).long().T
        gaps = Pairs(clouds, clouds, own, their).gaps().view(len(visits), -1).cpu()
        return self._cloud(visits[np.median(gaps.numpy(), 1).argmin()])

    def _mean(self, scale: bool, count: int = _MEAN_OF, rounds: int = 2) -> Clouds:
        whole = [first for first, *_ in self._visits.values() if self._present[first].all()]
        if not whole:
            raise InputError(
                f"No visit has all of the objects {some(self._cohort.objects)}, so nothing shows "
                "how they lie together. Fit each by itself."
            )
        return mean_cloud(self._clouds(_evenly(whole, count)), scale, rounds).to(CPU)

    def _worst(self, errors: dict[int, float]) -> list[int]:
        return sorted(errors, key=lambda visit: (-errors[visit], visit))[:_SUSPECTS]

    def _named(self, visits: list[int]) -> str:
        return some(map(self._cohort.describe, sorted(visits)))


def _within(
    clouds: Clouds, places: dict[int, int], visits: list[int], partners: dict[int, int]
) -> Pairs:
    own, their = clouds.like.new_tensor([(places[x], places[partners[x]]) for x in visits]).long().T
    return Pairs(clouds, clouds, own, their)


def _evenly(items: list, most: int) -> list:
    count = min(most, len(items))
    return [items[k * len(items) // count] for k in range(count)]
