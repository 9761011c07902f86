"""Rigid registration with no correspondence: symmetric iterative closest points, point to plane."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchlong.data.shape import Shape, carry

if TYPE_CHECKING:
    from torchlong.kernels.surveys import Survey

_SAMPLES = 3000  # per object
_TAGS = 2**24  # that each object has for its landmarks
_COARSE, _FINE = 120, 600  # of them look for their neighbours
_ALONG = 0.01  # the weight of a gap along the shape, beside one across it
_SMALL_TURN = np.radians(35)
_KEPT, _TRIMMED_STEPS = 0.75, 60  # the share of the closest pairs that a trimmed step follows
_CLOSE = 0.04  # an error that no other pose need be tried against
_CLEARLY = 0.8  # of the error, for a large turn to beat a small one


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points spread evenly over a visit's objects.

    ``metrics (n, d, d)`` weigh a gap from each. A point's neighbours have its ``tag``: that of its
    object, or for a landmark one of its own.
    """

    points: np.ndarray
    metrics: np.ndarray
    tags: np.ndarray

    @classmethod
    def of(cls, shapes: Sequence[Shape], landmarks: Sequence[bool]) -> "Cloud":
        parts = []
        for index, (shape, paired) in enumerate(zip(shapes, landmarks, strict=True)):
            if shape:
                points, metrics = _samples(Shape(shape.points) if paired else shape)
                tags = np.arange(len(points)) if paired else np.zeros(len(points), int)
                parts.append((points, metrics, index * _TAGS + tags))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def centre(self) -> np.ndarray:
        return self.points.mean(0)

    @cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The deviations along the principal axes, smallest first, and those axes as a rotation."""
        variances, axes = np.linalg.eigh(np.cov(self.points.T, ddof=0))
        axes[:, 0] *= np.sign(np.linalg.det(axes))
        return np.sqrt(variances.clip(0)), axes

    @cached_property
    def coarse(self) -> "Cloud":
        """Fewer of the points, which are quicker to search, but some of every tag."""
        firsts = np.unique(self.tags, return_index=True)[1]
        kept = np.union1d(_spread(len(self.points), _FINE), firsts)
        return Cloud(self.points[kept], self.metrics[kept], self.tags[kept])

    @cached_property
    def radius(self) -> float:
        return float(np.linalg.norm(self.axes[0]))

    def shared_with(self, other: "Cloud") -> "Cloud":
        """Without the objects that the other lacks."""
        if not (self.tags.any() or other.tags.any()) and len(other.tags):
            return self
        kept = np.isin(self.tags // _TAGS, other.tags // _TAGS)
        return self if kept.all() else Cloud(self.points[kept], self.metrics[kept], self.tags[kept])

    def moved(self, motion: np.ndarray) -> "Cloud":
        linear = motion[:-1, :-1]
        turn = linear / np.linalg.norm(linear[0])
        metrics = self.metrics.reshape(-1, turn.size) @ np.kron(turn, turn).T
        return Cloud(carry(motion, self.points), metrics.reshape(self.metrics.shape), self.tags)

    def nearest(self, points: np.ndarray, tags: np.ndarray) -> np.ndarray:
        return self._search(self._tagged(points, tags))

    @cached_property
    def _search(self) -> Callable[[np.ndarray], np.ndarray]:
        from torchlong.kernels.nearest import Nearest

        return Nearest(self._tagged(self.points, self.tags))

    def _tagged(self, points: np.ndarray, tags: np.ndarray) -> np.ndarray:
        """Along the principal axes, where the search's boxes fit a long shape tightly."""
        local = (points - self.centre) @ (self.axes[1] / (self.radius or 1))
        if not self.tags[-1]:
            return local
        return np.column_stack([local, 1e3 * np.interp(tags, *self._ranks)])

    @cached_property
    def _ranks(self) -> tuple[np.ndarray, np.ndarray]:
        """The tags themselves lie too far apart for the search's boxes, which are in float32."""
        tags = np.unique(self.tags)
        return tags, np.arange(len(tags))


class Match(NamedTuple):
    """``error`` is the root mean square gap that ``motion`` leaves, over the target's radius."""

    motion: np.ndarray
    error: float

    @property
    def angle(self) -> float:
        turn = self.motion[:-1, :-1]
        return float(np.arccos(np.clip((turn.trace() - len(turn) + 2) / 2, -1, 1)))


def match(source: Cloud, target: Cloud, fine: bool = True) -> Match:
    """From any pose. Where a shape is all but symmetric, the pose that it came in is kept."""
    source, target = source.shared_with(target), target.shared_with(source)

    def attempt(turn: np.ndarray, steps: int) -> Match:
        motion = homogeneous(turn, target.centre - turn @ source.centre)
        return _descend(source.coarse, target.coarse, motion, _COARSE, steps)

    best = attempt(np.eye(len(source.centre)), 8)
    if best.angle > _SMALL_TURN or best.error > _CLOSE:
        starts = sorted((attempt(turn, 2) for turn in _turns(source, target)), key=_error)
        ends = (_descend(source.coarse, target.coarse, x.motion, _COARSE, 6) for x in starts[:3])
        other = min(ends, key=_error)
        if other.error < best.error * (_CLEARLY if best.angle < _SMALL_TURN else 1):
            best = other
    return _descend(source, target, best.motion, _FINE, 20 if fine else 2)


def match_part(source: Cloud, target: Cloud, starts: Sequence[np.ndarray]) -> np.ndarray:
    """The motion that lays most of the source on the target, even if either has a part too many.

    It is the best that trimmed closest points reach from some ``starts``, whose scale it keeps.
    """
    source, found = source.shared_with(target).coarse, []
    for motion in starts:
        for _ in range(_TRIMMED_STEPS):
            points = carry(motion, source.points)
            partners = target.points[target.nearest(points, source.tags)]
            errors = np.square(partners - points).sum(1)
            kept = errors <= np.quantile(errors, _KEPT)
            own, their = points[kept].mean(0), partners[kept].mean(0)
            left, _, right = np.linalg.svd((partners[kept] - their).T @ (points[kept] - own))
            left[:, -1] *= np.linalg.det(left @ right)
            motion = homogeneous(left @ right, their - left @ right @ own) @ motion
        found.append(Match(motion, errors[kept].mean()))
    return min(found, key=_error).motion


def onto(cloud: Cloud, mean: Cloud, scale: bool) -> tuple[np.ndarray, float]:
    """Matched at equal size, since a small shape would otherwise settle against one side."""
    scaling = resized(cloud, mean.shared_with(cloud).radius)
    motion, error = match(cloud.moved(scaling), mean)
    return motion @ scaling if scale else motion, error


def mean_cloud(clouds: list[Cloud], scale: bool, rounds: int, start: Cloud | None = None) -> Cloud:
    """That of the most usual proportions, or the ``start``, moved point by point to their mean."""
    lengths = np.stack([cloud.axes[0] for cloud in clouds])
    mean = start or clouds[np.abs(lengths - np.median(lengths, 0)).sum(1).argmin()]
    for _ in range(rounds):
        clouds = [cloud.moved(onto(cloud, mean, scale)[0]) for cloud in clouds]
        radius = mean.radius
        near = [c.points[c.nearest(mean.points, mean.tags)] for c in clouds]
        pulls = mean.metrics @ (np.median(near, 0) - mean.points)[..., None]
        mean = Cloud(mean.points + pulls[..., 0], mean.metrics, mean.tags)
        if scale:
            mean = mean.moved(resized(mean, radius))
    return mean


def resized(cloud: Cloud, radius: float) -> np.ndarray:
    factor = radius / cloud.radius
    return homogeneous(factor * np.eye(len(cloud.centre)), (1 - factor) * cloud.centre)


def gap(source: Cloud, target: Cloud) -> float:
    """The error of the two as they lie."""
    return _descend(source.coarse, target.coarse, np.eye(len(source.centre) + 1), _COARSE, 0).error


def homogeneous(linear: np.ndarray, shift: np.ndarray) -> np.ndarray:
    motion = np.eye(len(shift) + 1)
    motion[:-1, :-1], motion[:-1, -1] = linear, shift
    return motion


def _descend(source: Cloud, target: Cloud, motion: np.ndarray, count: int, steps: int) -> Match:
    from torchlong.kernels.surveys import rigid_sums  # numba is slow to import

    dimension, radius = len(target.centre), target.radius or 1
    axes, turns = np.eye(dimension), spins(dimension).reshape(-1, dimension**2)
    free = [0, 1, 3] if dimension == 2 else [*range(6)]
    own, their = (_spread(len(cloud.points), count) for cloud in (source, target))
    going, coming = source.points[own], target.points[their]
    settled = False
    for step in range(steps + 1):
        moved, turn = carry(motion, going), motion[:-1, :-1].copy()
        ahead = target.nearest(moved, source.tags[own])
        back = source.nearest((coming - motion[:-1, -1]) @ turn, target.tags[their])
        partners, sums = carry(motion, source.points.take(back, 0)), np.zeros((7, 7))
        gaps = target.points.take(ahead, 0) - moved
        rigid_sums(moved - target.centre, gaps, target.metrics, ahead, axes, sums)
        rigid_sums(partners - target.centre, coming - partners, source.metrics, back, turn, sums)
        sums[3:] /= radius
        sums[:, 3:] /= radius
        if settled or step == steps:
            break
        change = np.linalg.lstsq(sums[free][:, free], sums[free, -1], rcond=1e-10)[0]
        half = (change[dimension:] @ turns).reshape(axes.shape) / 2
        turn = np.linalg.solve(axes - half, axes + half)  # Cayley's map keeps it a rotation
        shift = target.centre - turn @ target.centre + radius * change[:dimension]
        motion, settled = homogeneous(turn, shift) @ motion, np.abs(change).max() < 5e-4
    return Match(motion, float(np.sqrt(max(0, sums[-1, -1] / (len(own) + len(their))))))


@cache
def spins(dimension: int) -> np.ndarray:
    """``(turns, d, d)``: the generators of rotations."""
    pairs = itertools.combinations(np.eye(dimension), 2)
    return np.stack([np.outer(b, a) - np.outer(a, b) for a, b in pairs])


def _error(found: Match) -> float:
    return found.error


def _turns(source: Cloud, target: Cloud) -> list[np.ndarray]:
    """Rotations that lay the principal axes on each other, in each way that may be right."""
    (lengths, own), (_, their) = source.axes, target.axes
    return [*their @ _ways(len(lengths), lengths[-1] > 1.3 * lengths[-2]) @ own.T]


@cache
def _ways(dimension: int, long: bool) -> np.ndarray:
    if dimension == 2:
        turns = np.exp(1j * np.pi / 6 * np.arange(12))
        return np.array([[[z.real, -z.imag], [z.imag, z.real]] for z in turns])
    signs = itertools.product((1, -1), repeat=3)
    ways = [np.array(p) * s for s in signs for p in itertools.permutations(np.eye(3))]
    return np.array([way for way in ways if np.linalg.det(way) > 0 and (way[2, 2] or not long)])


@lru_cache(maxsize=64)
def _spread(total: int, count: int) -> np.ndarray:
    return np.linspace(0, total - 1, min(total, count)).astype(int)


def _samples(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """At even steps of area or length, so that the meshing does not matter."""
    points, identity = shape.points.numpy(), np.eye(shape.points.shape[1])
    if shape.cells is None:
        points = points[_spread(len(points), _SAMPLES)]
        return points, np.tile(identity, (len(points), 1, 1))
    spots, units, _ = spread_over(shape)
    if len(identity) == 2:  # tangents, as in space
        units = units[:, ::-1] * [-1, 1]
    outer = np.einsum("ni,nj->nij", units, units if shape.order == 3 else -units)
    return spots, outer + (_ALONG + (shape.order < 3)) * identity


def spread_over(shape: Shape) -> tuple[np.ndarray, np.ndarray, "Survey"]:
    """Points at even steps of the cells' sizes, and the direction of each one's cell."""
    from torchlong.kernels.surveys import spots_on, survey

    assert shape.cells is not None
    given = shape.points.numpy(), shape.cells.numpy()
    return *spots_on(*given, found := survey(*given), _mixtures(shape.order)), found


@cache
def _mixtures(order: int) -> np.ndarray:
    """Of a cell's corners for each sample, from a sequence of low discrepancy."""
    counts = np.arange(_SAMPLES) + 0.5
    cuts = np.sort(counts[:, None] * [0.7548776662, 0.5698402910][: order - 1] % 1)
    return np.diff(cuts, prepend=0, append=1)
