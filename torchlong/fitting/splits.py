"""Promising ways to cut a class in two, by two-means clustering of its members' summaries."""

from typing import NamedTuple

import numpy as np

_RANDOM_STARTS, _ROUNDS = 20, 25
_FAR = 3.0  # standard deviations, beyond which an outlier would found a class of its own
_ALIKE = 0.8  # the share of members on whom two cuts agree, above which they are one
_LEAST_MEMBERS = 4

Cut = tuple[float, np.ndarray]


class Split(NamedTuple):
    """Sorted by its first two fields, each class's best comes before any class's second best."""

    is_later: bool
    loss: float
    number: int
    leaving: np.ndarray


def best_splits(
    summaries: np.ndarray, numbers: np.ndarray, count: int, random: np.random.Generator
) -> list[tuple[int, np.ndarray]]:
    """At most twice so many: a class's number, and which of all the subjects leave it.

    The members are whitened first. A cut then wins by how far apart its halves are, whatever the
    size of the differences along it. Few members in many dimensions fall apart by chance, so the
    best cuts along one summary alone are given too.
    """
    oblique, along_one = list[Split](), list[Split]()
    sizes = np.bincount(numbers)
    for number in np.flatnonzero(sizes >= min(_LEAST_MEMBERS, sizes.max())).tolist():
        members = np.flatnonzero(numbers == number)
        points, each = _whitened(summaries[members]), _standardised(summaries[members])
        axes = random.standard_normal((points.shape[1], _RANDOM_STARTS))
        starts = np.hstack([each - np.median(each, 0), points @ axes]).T > 0
        kept = list[np.ndarray]()
        for found, cuts in (
            (oblique, [_two_means(points, start) for start in starts]),
            (along_one, [*map(_two_means, each.T[..., None], starts)]),
        ):
            for rank, (share, cut) in enumerate(_unlike(cuts, kept, count)):
                # Halves that are nearly apart gain far more than halves that merely differ.
                gain = -len(members) * np.log(max(1e-9, 1 - share) / (1 - 2 / np.pi))
                leaving = np.isin(np.arange(len(numbers)), members[cut])
                found.append(Split(rank > 0, -gain, number, leaving))
    best = (sorted(found, key=lambda x: x[:2])[:count] for found in (oblique, along_one))
    return [(x.number, x.leaving) for found in best for x in found]


def _unlike(cuts: list[Cut], kept: list[np.ndarray], count: int) -> list[Cut]:
    """The best so many that differ from those ``kept``, which they join."""
    found = list[Cut]()
    for share, cut in sorted(cuts, key=lambda x: -x[0]):
        if (
            (share or not kept)
            and len(found) < count
            and all(abs(np.mean(cut == x) - 0.5) < _ALIKE - 0.5 for x in kept)
        ):
            kept.append(cut)
            found.append((share, cut))
    return found


def _standardised(points: np.ndarray) -> np.ndarray:
    return ((points - points.mean(0)) / (points.std(0) + 1e-300)).clip(-_FAR, _FAR)


def _whitened(points: np.ndarray) -> np.ndarray:
    points = _standardised(points)
    left, sizes, _ = np.linalg.svd(points - points.mean(0), full_matrices=False)
    return left[:, sizes >= 0.05 * sizes[0]] * np.sqrt(len(points))


def _two_means(points: np.ndarray, cut: np.ndarray) -> Cut:
    """Lloyd's rounds from a first cut. Also the share that it explains of a unit variance."""
    share = 0.0
    for _ in range(_ROUNDS):
        if cut.all() or not cut.any():
            break
        first, second = points[~cut].mean(0), points[cut].mean(0)
        share = float(cut.mean() * (1 - cut.mean()) * np.square(second - first).sum())
        old, cut = cut, (points - (first + second) / 2) @ (second - first) > 0
        if (old == cut).all():
            break
    return share, cut
