"""Shapes of the other side: a left among rights, or a visit's left and right exchanged."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import torch

from torchlong.data.clouds import Clouds
from torchlong.data.cohort import Cohort
from torchlong.data.rigid import Pairs, mean_cloud
from torchlong.data.shape import ABSENT, Shape
from torchlong.geometry.samples import sizes_of
from torchlong.messages import doubt, some
from torchlong.progress import tracked

# The error of the mirror image over the shape's own: worth a closer look, and plain.
_SUSPECT, _PLAIN = 0.85, 0.7
_EITHER = 0.25  # its logarithm, for a shape that could be of either side
_CLOSE = 0.03  # an error that needs no other explanation
_MEAN_OF = 12


class Sides:
    """``series`` are each subject's visits. A ``template`` says which side is the right one."""

    def __init__(
        self,
        cohort: Cohort,
        landmarks: Sequence[bool],
        series: Mapping[str, list[int]],
        template: Clouds | None,
    ) -> None:
        self._cohort, self._landmarks, self._series = cohort, landmarks, series
        self._template, self._present = template, cohort.present

    def review(self, suspects: Mapping[int, Clouds], mean: Clouds) -> None:
        """Only if one of the ``suspects`` looks mirrored against its cloud are all looked at."""
        exchanged = self._exchanged(suspects, mean)
        suspects = {visit: x for visit, x in suspects.items() if visit not in exchanged}
        for k, name in enumerate(self._cohort.objects):
            own = {x: cloud for x, cloud in suspects.items() if self._present[x, k]}
            ratios = {x: _ratios(self._alone(x, k), cloud).item() for x, cloud in own.items()}
            if min(ratios.values(), default=1) < _SUSPECT:
                self._doubt_mirrors(name, self._mirrored(k, ratios, exchanged))

    def _alone(self, visit: int, k: int) -> Clouds:
        return Clouds.of([self._only(visit, k)], self._landmarks)

    def _only(self, visit: int, k: int) -> list[Shape]:
        return [x if j == k else ABSENT for j, x in enumerate(self._cohort.shapes_of(visit))]

    def _mirrored(self, k: int, suspects: Mapping[int, float], exchanged: set[int]) -> list[int]:
        """The visits of the smaller group."""
        series = [[x for x in own if self._present[x, k]] for own in self._series.values()]
        series = [own for own in series if own and not exchanged & set(own)]
        firsts = [own[0] for own in series]
        if not firsts:
            return []
        some_firsts = firsts[:: max(1, len(firsts) // _MEAN_OF)]
        sample = [self._only(x, k) for x in some_firsts]
        usual = self._template or _mean_of_one_side(Clouds.of(sample, self._landmarks))
        ratio = cache(lambda visit: _ratios(self._alone(visit, k), usual).item())
        logs = np.log([ratio(x) for x in tracked(firsts, "comparing sides", "subjects")])
        sign = -1 if not self._template and (logs < 0).sum() > (logs > 0).sum() else 1
        # Where anatomy runs smoothly from one hand to the other, no subject is on the wrong side.
        is_divided = (np.abs(logs) < _EITHER).mean() <= 0.1
        found, is_plain = list[int](), False
        for own, first in zip(series, sign * logs, strict=True):
            if first < np.log(_SUSPECT) or any(suspects.get(x, 1) < _PLAIN for x in own):
                # A subject may pass through the mirror image of the usual, but not at one stroke.
                clouds = [self._alone(x, k) for x in own]
                turns = [_ratios(b, a).item() < _PLAIN for a, b in itertools.pairwise(clouds)]
                hands = np.cumprod([1, *np.where(turns, -1, 1)])
                lean = sign * np.mean(hands * np.log([ratio(x) for x in own]))
                if any(turns) or (is_divided and lean < np.log(_SUSPECT)):
                    found += [
                        x for x, hand in zip(own, hands, strict=True) if hand * (lean or 1) < 0
                    ]
                    is_plain |= any(turns) or lean < np.log(_PLAIN)
        return found if is_plain else []

    def _doubt_mirrors(self, name: str, visits: list[int]) -> None:
        cohort, found = self._cohort, set(visits)
        whole = [x for x, own in self._series.items() if found >= set(own)]
        if single := sorted(x for x in found if cohort.subjects[x] not in whole):
            doubt(
                f"In {name!r}, the shapes of {some(map(cohort.describe, single))} look mirrored "
                "against the others, as a left structure is among right ones. Check those files."
            )
        if whole:
            rest = [x for x in self._series if x not in whole]
            firsts = some(cohort.describe(self._series[x][0]) for x in whole)
            groups = f"the shapes of {firsts}, and of their other visits, look mirrored against "
            groups += "the template" if self._template else f"those of {some(rest)}"
            rule = self._rule(found) or ",".join(whole)
            remedy = f" Reflect them with --mirror {rule} (in Python, mirror=)."
            doubt(
                f"In {name!r}, the subjects fall into two groups, as left and right structures do: "
                f"{groups}. No alignment mends that.{remedy * (len(cohort.objects) == 1)}"
            )

    def _rule(self, visits: set[int]) -> str | None:
        """A value in the table that marks all of those visits, and few others."""
        others = {} if self._cohort.others is None else self._cohort.others
        for name, cells in others.items():
            values = cells.iloc[sorted(visits)].unique()
            if cells.nunique() == 2 and len(values) == 1 and isinstance(values[0], str):
                count = (cells == values[0]).sum()
                if len({self._cohort.subjects[x] for x in visits}) > 2 and count < 1.3 * len(
                    visits
                ):
                    return f"{name}={values[0]}"
        return None

    def _exchanged(self, suspects: Mapping[int, Clouds], mean: Clouds) -> set[int]:
        """Those that fit better with two objects the other way round, or as well and lie so."""
        cohort, names, found = self._cohort, list(self._cohort.objects), set[int]()
        examples = cohort.examples()
        for a, b in itertools.combinations(range(len(names)), 2):
            alike = [(self._landmarks[k], examples[k].order) for k in (a, b)]
            if alike[0] != alike[1] or (
                alike[0][0] and len(examples[a].points) != len(examples[b].points)
            ):
                continue
            both = np.flatnonzero(self._present[:, a] & self._present[:, b]).tolist()
            reverse = self._reversed(both, a, b)
            suspected = {cohort.subjects[x] for x in suspects if x in both}
            tried = reverse or [x for x in both if cohort.subjects[x] in suspected]
            if not reverse and not any(
                self._gain(x, a, b, c) < _PLAIN for x, c in suspects.items() if x in both
            ):
                continue
            visits = [
                x for x in tried if self._gain(x, a, b, mean) < (1.1 if reverse else _SUSPECT)
            ]
            if visits:
                doubt(
                    f"{names[a]!r} and {names[b]!r} look exchanged for "
                    f"{some(map(cohort.describe, visits))}: each has the other's shape or place. "
                    "Check those files."
                )
            found |= set(visits)
        return found

    def _gain(self, visit: int, a: int, b: int, usual: Clouds) -> float:
        shapes = self._cohort.shapes_of(visit)
        own = _errors(Clouds.of([shapes], self._landmarks), usual).item()
        shapes[a], shapes[b] = shapes[b], shapes[a]
        return (_errors(Clouds.of([shapes], self._landmarks), usual).item() + 1e-3) / (own + 1e-3)

    def _reversed(self, visits: list[int], a: int, b: int) -> list[int]:
        """If the two lie along one line throughout, those where they lie the rarer way round."""
        if len(visits) < 3:
            return []
        first, second = (sizes_of([self._cohort.shapes_of(x)[k] for x in visits]) for k in (a, b))
        reach = first.radii + second.radii + 1e-300
        arms = ((second.centres - first.centres) / reach[:, None]).numpy()
        along = arms @ np.linalg.svd(arms, full_matrices=False)[2][0]
        lined = (np.abs(along) > 0.7 * np.linalg.norm(arms, axis=1)) & (np.abs(along) > 0.25)
        rarer = lined & (along * (np.sign(along).sum() or along[0]) < 0)
        return np.array(visits)[rarer].tolist() if lined.mean() > 0.9 else []


def _errors(clouds: Clouds, usual: Clouds) -> torch.Tensor:
    return Pairs.of(clouds, usual).onto(False, fine=False).errors


def _flipped(clouds: Clouds, which: torch.Tensor) -> Clouds:
    signs = clouds.like.new_ones(len(clouds), clouds.like.shape[-1] + 1)
    signs[which, 0] = -1
    return clouds.moved(signs.diag_embed())


def _ratios(clouds: Clouds, usual: Clouds) -> torch.Tensor:
    """Of one object."""
    (index, own), ones = next(iter(clouds.objects.items())), clouds.like.new_ones(len(clouds))
    if own.points.shape[1] <= own.points.shape[2] or index not in usual.objects:
        return ones
    mirrored, plain = (
        _errors(x, usual).clamp(min=_CLOSE / 2) for x in (_flipped(clouds, ones > 0), clouds)
    )
    return mirrored / plain


def _mean_of_one_side(clouds: Clouds) -> Clouds:
    usual = mean_cloud(clouds, True, 0)
    for _ in range(2):
        clouds = _flipped(clouds, _ratios(clouds, usual) < 1)
        usual = mean_cloud(clouds, True, 1, usual)
    return usual
