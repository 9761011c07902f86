"""A subject's visits, measured against that subject's own anatomy.

The population's shapes for the subject are deformed onto one of its visits. What is left between
that anatomy and each visit is small, so its components are linear in the model's points.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from torchlong.data.rigid import homogeneous, spins
from torchlong.data.shape import Shape, carry
from torchlong.shapes.anatomy.harmonics import Harmonics, similarities
from torchlong.shapes.anatomy.matching import Observed
from torchlong.shapes.anatomy.topology import Layout

SMOOTH_BANDS = 1  # up to which a change is not taken for a pose
_LARGE_CHANGE = 0.1  # in radii; beyond it, a change is not smooth along the normals
_LARGE_MOTION = 0.03  # in radii; beyond it, the gaps are measured again


class Series(NamedTuple):
    """One subject's ``n`` visits.

    Attributes
    ----------
    anchor, remainder
        The visit that agrees best with the others, and ``(m, d)`` the way from the population's
        shape to it. At other visits that way is in proportion to the population's size.
    gaps
        ``(n, r)``: from the population's shapes plus that remainder to the visits.
    turns
        ``(n, r)``: how much further the population's change since the anchor goes along the
        subject's normals than along its own.
    changes
        ``(n, r)``: the subject's change since the anchor.
    level, sizes
        ``(k,)``: the harmonics of the remainder; and ``(objects,)`` how much larger than the
        population's shapes the subject is, as a share.
    poses
        ``(n, d + 1, d + 1)``: the motions of the visits that all this is measured after.
    present
        ``(n, objects)``. What is measured of any other object is that of its stand-in.
    """

    anchor: int
    remainder: np.ndarray
    gaps: np.ndarray
    turns: np.ndarray
    changes: np.ndarray
    level: np.ndarray
    sizes: np.ndarray
    poses: np.ndarray
    present: np.ndarray


class Ruler:
    """With ``aligned``, each visit's pose is a nuisance to be estimated too."""

    def __init__(
        self, layout: Layout, harmonics: Harmonics, template: np.ndarray, aligned: bool
    ) -> None:
        self.layout, self.harmonics = layout, harmonics
        self.radius = float(np.sqrt(template.var(0).sum()))
        self.aligned = aligned
        self._posed = aligned and all(x.closed for x in layout.each)
        self._scalings = [similarities(x, template[own])[0] for x, own, _ in layout]

    def measure(
        self, predicted: np.ndarray, visits: Sequence[Sequence[Shape]], present: np.ndarray
    ) -> Series:
        """``predicted (n, m, d)`` are the population's shapes, and each visit has its objects."""
        layout, weights = self.layout, self.harmonics.weights
        seen = [self._observed(shapes) for shapes in visits]
        anchor = self._medoid(predicted, seen, present)
        pairs = zip(seen[anchor], layout.points, strict=True)
        remainder = np.concatenate([x.register(predicted[anchor, own]) for x, own in pairs])
        remainder = remainder - predicted[anchor]

        growth = self.growth(predicted, predicted[anchor])
        shapes = predicted + growth * remainder
        changes = (predicted - predicted[anchor])[:, layout.vertex]

        def across(surfaces: Iterable[np.ndarray]) -> np.ndarray:
            pairs = zip(surfaces, changes, strict=True)
            return np.stack([(layout.directions(x) * change).sum(1) for x, change in pairs])

        own, common = across(shapes), across(predicted)
        gaps = np.stack(list(map(self._gaps, shapes, seen)))
        poses = np.tile(np.eye(predicted.shape[2] + 1), (len(visits), 1, 1))
        for j in set(range(len(visits) * self._posed)) - {anchor}:
            size = np.sqrt(np.square(changes[j]).sum(1).mean()) / self.radius
            shown = own[j] / (1 + (size / _LARGE_CHANGE) ** 4) - gaps[anchor]
            for again in (True, True, False):
                motion, effect = self._pose(shapes[j], gaps[j] + shown, present[j])
                poses[j], gaps[j] = motion @ poses[j], gaps[j] - effect
                if not (again and weights @ effect**2 > (_LARGE_MOTION * self.radius) ** 2):
                    break
                gaps[j] = self._gaps(carry(np.linalg.inv(poses[j]), shapes[j]), seen[j])
        areas = [layout.sizes(x) for x in shapes]
        each = zip(own, areas, common, predicted, strict=True)
        turns = [
            layout.reweighted(a, area, weights) - layout.reweighted(b, layout.sizes(x), weights)
            for a, area, b, x in each
        ]
        grown = ((growth - 1) * remainder)[:, layout.vertex]
        moved = gaps + own + (grown * np.stack([*map(layout.directions, shapes)])).sum(-1)
        gaps = np.stack([layout.reweighted(*x, weights) for x in zip(gaps, areas, strict=True)])
        level = self._level(predicted[anchor], remainder)
        return Series(anchor, remainder, gaps, np.stack(turns), moved, *level, poses, present)

    def growth(self, points: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """``(n, m, 1)``: the radius of each point's object, over its radius in ``origin``."""
        both = np.concatenate([points, origin[None]])
        radii = np.stack([both[:, own].var(1).sum(1) ** 0.5 for own in self.layout.points], 1)
        radii += 1e-6 * self.radius + 1e-100  # a lone landmark has none
        return (radii[:-1] / radii[-1])[:, self.layout.point_objects, None]

    def displaced(self, points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Along their own normals, by those harmonics."""
        if not coefficients.any():
            return points
        layout, field = self.layout, self.harmonics.patterns @ coefficients
        field = layout.reweighted(field, self.harmonics.weights, layout.sizes(points))
        return points + layout.displacement(points, field)

    def volume_slopes(self, points: np.ndarray, index: int) -> np.ndarray:
        """``(k,)``: how each harmonic changes the volume that this object of a shape encloses."""
        topology, vertices, own = [*self.layout][index]
        outward = topology.volume_gradient(points[vertices])[topology.vertex]
        gradient = (outward * topology.directions(points[vertices])).sum(1)
        if topology.closed:  # the uniform harmonic is the change of volume over the area
            gradient = gradient.sum() * self.harmonics.weights[own]
        return gradient @ self.harmonics.patterns[own]

    def _level(self, points: np.ndarray, remainder: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        layout = self.layout
        static, sizes = (layout.directions(points) * remainder[layout.vertex]).sum(1), []
        # A subject's own scaling is counted as the template's, so that none of it looks like shape.
        for (topology, vertices, own), usual in zip(layout, self._scalings, strict=True):
            motions = similarities(topology, points[vertices])
            roots = np.sqrt(self.harmonics.weights[own])
            size = np.linalg.lstsq((motions * roots).T, static[own] * roots, rcond=1e-6)[0][0]
            static[own] -= size * (motions[0] - usual)
            sizes.append(size)
        return self.harmonics.coefficients(static), np.array(sizes)

    def distance(self, points: np.ndarray, shapes: Sequence[Shape]) -> np.ndarray:
        """The mean square gap from each of ``points (n, m, d)`` to one visit."""
        seen = self._observed(shapes)
        return np.array([self.harmonics.weights @ self._gaps(x, seen) ** 2 for x in points])

    def _observed(self, shapes: Sequence[Shape]) -> list[Observed]:
        return list(map(Observed, shapes, self.layout.each))

    def _gaps(self, points: np.ndarray, seen: list[Observed]) -> np.ndarray:
        pairs = zip(seen, self.layout.points, strict=True)
        return np.concatenate([x.gaps(points[own]) for x, own in pairs])

    def _medoid(
        self, predicted: np.ndarray, seen: list[list[Observed]], present: np.ndarray
    ) -> int:
        """The population has a vote too, which decides between two visits."""
        if len(seen) == 1:
            return 0
        gaps = np.stack(list(map(self._gaps, predicted, seen)))
        gaps = np.vstack([gaps, 0 * gaps[0]])
        had = np.vstack([present, np.ones_like(present[0])])[:, self.layout.objects]
        weights = (had[:-1, None] & had) * self.harmonics.weights
        with np.errstate(invalid="ignore"):  # two visits may share no object
            squares = (weights * (gaps[:-1, None] - gaps) ** 2).sum(-1) / weights.sum(-1)
        np.fill_diagonal(squares, np.nan)
        return int(np.nanmean(np.sqrt(squares), 1).argmin())

    def _pose(
        self, points: np.ndarray, change: np.ndarray, present: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The motion that leaves the change smoothest, and the components that it takes from it.

        Least squares would take part of any uneven atrophy for a shift. But atrophy is smooth over
        the surface, whereas a shift follows every turn of the normal.
        """
        centre, harmonics = points.mean(0), self.harmonics
        rigid = np.hstack([similarities(x, points[own], centre)[1:] for x, own, _ in self.layout]).T
        smooth = harmonics.patterns[
            :, (harmonics.bands <= SMOOTH_BANDS) & present[harmonics.objects]
        ]
        seen = present[self.layout.objects]
        design, weights = np.column_stack([rigid, smooth]), harmonics.weights * seen
        # The ridge keeps the alignment that was given, along whatever a smooth change can mimic.
        ridge = np.diag(np.append(0.002 * weights @ rigid**2 + 1e-12, np.zeros(smooth.shape[1])))
        for _ in range(3):  # with Huber's weights
            found = np.linalg.solve(design.T * weights @ design + ridge, weights * change @ design)
            errors = np.abs(change - design @ found)
            usual = np.median(errors[seen]) + 1e-300
            weights = harmonics.weights * seen / np.maximum(1, errors / (3 * usual))
        shift, angles = np.split(found[: rigid.shape[1]], [len(centre)])
        turn = expm(-np.tensordot(angles, spins(len(centre)), 1))
        return homogeneous(turn, centre - turn @ (centre + shift)), rigid @ found[: rigid.shape[1]]
