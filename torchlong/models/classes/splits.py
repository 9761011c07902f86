"""Promising ways to cut a class in two, by two-means clustering of its members' summaries."""

import numpy as np

_RANDOM_STARTS, _ROUNDS = 20, 25
_FAR = 3.0  # deviations, beyond which an outlier would found a class of its own
_ALIKE = 0.8  # the share of members on whom two cuts agree, above which they are one
_LEAST_MEMBERS = 4


def best_splits(
    summaries: np.ndarray, numbers: np.ndarray, count: int, random: np.random.Generator
) -> list[tuple[int, np.ndarray]]:
    """At most so many: a class's number, and which of all the subjects leave it.

    The members are whitened first. A cut then wins by how far apart its halves are, whatever the
    size of the differences along it.
    """
    found = []
    sizes = np.bincount(numbers)
    for number in np.flatnonzero(sizes >= min(_LEAST_MEMBERS, sizes.max())).tolist():
        members = np.flatnonzero(numbers == number)
        points = _whitened(summaries[members])
        axes = random.standard_normal((points.shape[1], _RANDOM_STARTS))
        starts = (
            np.hstack([summaries[members] - np.median(summaries[members], 0), points @ axes]) > 0
        )
        cuts, kept = (
            sorted((_two_means(points, x) for x in starts.T), key=lambda x: -x[0]),
            list[np.ndarray](),
        )
        for share, cut in cuts:
            if len(kept) < count and all(1 - _ALIKE < np.mean(cut == x) < _ALIKE for x in kept):
                kept.append(cut)
                # Halves that are nearly apart gain far more than halves that merely differ.
                gain = -len(members) * np.log(max(1e-9, 1 - share) / (1 - 2 / np.pi))
                found.append(
                    (len(kept) > 1, -gain, number, np.isin(np.arange(len(numbers)), members[cut]))
                )
    return [(number, leaving) for *_, number, leaving in sorted(found, key=lambda x: x[:2])[:count]]


def _whitened(points: np.ndarray) -> np.ndarray:
    points = ((points - points.mean(0)) / (points.std(0) + 1e-300)).clip(-_FAR, _FAR)
    left, sizes, _ = np.linalg.svd(points - points.mean(0), full_matrices=False)
    return left[:, sizes >= 0.05 * sizes[0]] * np.sqrt(len(points))


def _two_means(points: np.ndarray, cut: np.ndarray) -> tuple[float, np.ndarray]:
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
