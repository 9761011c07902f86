"""Subjects' visits, measured against each subject's own anatomy.

The population's shapes for the subject are deformed onto one of its visits. What is left between
that anatomy and each visit is small, so its components are linear in the model's points.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.data.shape import Shape
from torchlong.geometry.indexing import every
from torchlong.geometry.motions import carried, identities, motions_of, spins
from torchlong.geometry.surveys import dot
from torchlong.shapes.anatomy.harmonics import Harmonics
from torchlong.shapes.anatomy.layout import Layout
from torchlong.shapes.anatomy.matching import Observed

SMOOTH_BANDS = 1  # up to which a change is not taken for a pose
_LARGE_CHANGE = 0.1  # in radii; beyond it, a change is not smooth along the normals
_LARGE_MOTION = 0.03  # in radii; beyond it, the gaps are measured again


class Anchors(NamedTuple):
    """By subject.

    Attributes
    ----------
    places, remainders
        The visit that agrees best with their others, and ``(m, d)`` the way from the population's
        shape to it. At other visits that way is in proportion to the population's size.
    levels, sizes
        ``(k,)``: the harmonics of the remainder; and ``(objects,)`` how much larger than the
        population's shapes the subject is, as a share.
    """

    places: Tensor
    remainders: Tensor
    levels: Tensor
    sizes: Tensor


class Series(NamedTuple):
    """By visit. What is measured of an object that a visit lacks is that of its stand-in.

    Attributes
    ----------
    gaps
        ``(r,)``: from the population's shapes plus the subject's remainder to the visit.
    turns
        ``(r,)``: how much further the population's change since the anchor goes along the
        subject's normals than along its own.
    changes
        ``(r,)``: the subject's change since the anchor.
    poses
        ``(d + 1, d + 1)``: the motion of the visit that all this is measured after.
    """

    gaps: Tensor
    turns: Tensor
    changes: Tensor
    poses: Tensor


class Ruler:
    """It works on the device of the points it is given.

    With ``aligned``, each visit's pose is a nuisance to be estimated too.
    """

    def __init__(
        self, layout: Layout, harmonics: Harmonics, template: Tensor, aligned: bool
    ) -> None:
        self.layout, self.harmonics, self.template = layout, harmonics, template
        self.radius = template.var(0, correction=0).sum().sqrt().item()
        self.aligned = aligned
        self._posed = aligned and all(x.closed for x in layout.each)

    def measure(
        self, predicted: Tensor, visits: Sequence[Sequence[Shape]], present: Tensor, counts: Tensor
    ) -> tuple[Anchors, Series]:
        """``predicted (visits, m, d)`` are the population's shapes, and each visit has its objects.

        The visits are those of one subject after another, of whom each has one of the ``counts``.
        """
        layout, weights, everyone = self.layout, self.weights(predicted), every(predicted)
        seen, subject = self._observed(visits, predicted), torch.repeat_interleave(counts)
        places = self._medoids(predicted, seen, present, counts)
        origins = predicted[anchors := counts.cumsum(0) - counts + places]
        pairs = zip(seen, layout.points, strict=True)
        remainders = (
            torch.cat([x.register(origins[:, own], anchors) for x, own in pairs], 1) - origins
        )

        grown = (self.growth(predicted, origins[subject]) - 1) * remainders[subject]
        shapes, changes = predicted + remainders[subject] + grown, predicted - origins[subject]
        own, common = (layout.across(x, changes) for x in (shapes, predicted))
        gaps = self._gaps(shapes, seen, everyone)
        poses = identities(torch.nn.functional.pad(predicted[:, :1], (0, 1)))
        if self._posed:
            sizes = dot(changes, changes).mean(1, keepdim=True) / (self.radius * _LARGE_CHANGE) ** 2
            shown = own / (1 + sizes**2) - gaps[anchors[subject]]
            active = (everyone != anchors[subject]).nonzero()[:, 0]
            for again in (True, True, False):
                if not len(active):
                    break
                given = shapes[active], gaps[active] + shown[active], present[active]
                motions, effects = self._poses(*given)
                poses[active], gaps[active] = motions @ poses[active], gaps[active] - effects
                active = active[effects**2 @ weights > (_LARGE_MOTION * self.radius) ** 2]
                if again and len(active):
                    posed = carried(torch.linalg.inv(poses[active]), shapes[active])
                    gaps[active] = self._gaps(posed, seen, active)
        areas = layout.sizes(shapes)
        turns = layout.reweighted(own, areas, weights)
        turns = turns - layout.reweighted(common, layout.sizes(predicted), weights)
        moved = gaps + own + layout.across(shapes, grown)
        return (
            Anchors(places, remainders, *self._levels(origins, remainders)),
            Series(layout.reweighted(gaps, areas, weights), turns, moved, poses),
        )

    def weights(self, like: Tensor) -> Tensor:
        """Those of the harmonics, on that device."""
        return torch.from_numpy(self.harmonics.weights).to(like.device)

    def patterns(self, like: Tensor) -> Tensor:
        return torch.from_numpy(self.harmonics.patterns).to(like.device)

    def coefficients(self, components: Tensor) -> Tensor:
        """From ``(..., r)`` to ``(..., k)``."""
        return (components * self.weights(components)) @ self.patterns(components)

    def growth(self, points: Tensor, origins: Tensor) -> Tensor:
        """``(..., m, 1)``: the radius of each point's object, over its radius in ``origins``."""

        def radii(shapes: Tensor) -> Tensor:
            arms = (
                shapes[..., x, :] - shapes[..., x, :].mean(-2, True) for x in self.layout.points
            )
            found = torch.stack([dot(x, x).mean(-1) for x in arms], -1).sqrt()
            return found + 1e-6 * self.radius + 1e-100  # a lone landmark has none

        return (radii(points) / radii(origins))[..., self.layout.point_objects, None]

    def displaced(self, points: Tensor, coefficients: Tensor) -> Tensor:
        """Along their own normals, by those harmonics."""
        layout, fields = self.layout, coefficients @ self.patterns(points).T
        fields = layout.reweighted(fields, self.weights(points), layout.sizes(points))
        return points + layout.displacement(points, fields)

    def outward(self, coefficients: Tensor) -> Tensor:
        """``(..., m)``: how far those harmonics move the template outward, where it has sides."""
        return self.layout.outward(self.template, coefficients @ self.patterns(coefficients).T)

    def volume_slopes(self, points: Tensor, index: int) -> Tensor:
        """``(..., k)``: how each harmonic changes the volume of this object of a shape."""
        topology, vertices, own = [*self.layout][index]
        outward = topology.volume_gradient(points[..., vertices, :])[..., topology.vertex, :]
        gradients = dot(outward, topology.directions(points[..., vertices, :]))
        if topology.closed:  # the uniform harmonic is the change of volume over the area
            gradients = gradients.sum(-1, keepdim=True) * self.weights(points)[own]
        return gradients @ self.patterns(points)[own]

    def distances(self, points: Tensor, visits: Sequence[Sequence[Shape]]) -> Tensor:
        """``(n, visits)``: the mean square gap from each of ``points (n, m, d)`` to each visit."""
        seen, places = (
            self._observed(visits, points),
            torch.arange(len(visits), device=points.device),
        )
        gaps = (self._gaps(x.expand(len(visits), -1, -1), seen, places) for x in points)
        return torch.stack([x**2 @ self.weights(points) for x in gaps])

    def _observed(self, visits: Sequence[Sequence[Shape]], like: Tensor) -> list[Observed]:
        each = zip(zip(*visits, strict=True), self.layout.each, strict=True)
        return [Observed(shapes, topology, like.device) for shapes, topology in each]

    def _gaps(self, points: Tensor, seen: list[Observed], visits: Tensor) -> Tensor:
        pairs = zip(seen, self.layout.points, strict=True)
        return torch.cat([x.gaps(points[:, own], visits) for x, own in pairs], 1)

    def _levels(self, points: Tensor, remainders: Tensor) -> tuple[Tensor, Tensor]:
        static, sizes = self.layout.across(points, remainders), []
        # A subject's own scaling is counted as the template's, so that none of it looks like shape.
        for topology, vertices, own in self.layout:
            motions = topology.similarities(points[:, vertices])
            weighted = motions * self.weights(points)[own]
            inverse = torch.linalg.pinv(weighted @ motions.mT, rtol=1e-12, hermitian=True)
            size = (inverse @ (weighted @ static[:, own, None]))[:, 0]
            usual = topology.similarities(self.template[vertices])[0].to(points)
            static[:, own] -= size * (motions[:, 0] - usual)
            sizes.append(size)
        return self.coefficients(static), torch.cat(sizes, 1)

    def _medoids(
        self, predicted: Tensor, seen: list[Observed], present: Tensor, counts: Tensor
    ) -> Tensor:
        """The population has a vote too, which decides between two visits."""
        if (length := int(counts.max())) == 1:
            return torch.zeros_like(counts)
        places = torch.arange(length + 1, device=counts.device)
        filled, weights = places < counts[:, None], self.weights(predicted)
        roots = self._gaps(predicted, seen, every(predicted)) * weights.sqrt()
        gaps, had = (
            x.new_zeros(*filled.shape, x.shape[1]).index_put((filled,), x) for x in (roots, present)
        )
        had[:, -1], squares, totals = True, 0.0 * filled[..., None], 0.0 * filled[..., None]
        for index, own in enumerate(self.layout.components):
            shared = had[:, :, None, index] & had[:, None, :, index] & (places[:, None] != places)
            squares = squares + shared * torch.cdist(gaps[..., own], gaps[..., own]) ** 2
            totals = totals + shared * weights[own].sum()
        return (squares / totals).sqrt().nanmean(2)[:, :-1].nan_to_num(torch.inf).argmin(1)

    def _poses(self, points: Tensor, changes: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """The motions that leave the changes smoothest, and the components that they take of them.

        Least squares would take part of any uneven atrophy for a shift. But atrophy is smooth over
        the surface, whereas a shift follows every turn of the normal.
        """
        harmonics, rigid, centres = self.harmonics, self.layout.rigid(points), points.mean(1)
        is_smooth, seen = harmonics.bands <= SMOOTH_BANDS, present[:, self.layout.objects]
        smooth = points.new_tensor(harmonics.patterns.T[is_smooth]).expand(len(points), -1, -1)
        design, weights = torch.cat([rigid, smooth], 1), seen * self.weights(points)
        # The ridge keeps the alignment that was given, along whatever a smooth change can mimic.
        kept = 0.002 * (rigid**2 @ weights[..., None])[..., 0] + 1e-12
        ridge = torch.cat([kept, ~present[:, harmonics.objects[is_smooth]]], 1).diag_embed()
        weighted = design * weights[:, None]
        for step in range(3):  # with Huber's weights
            normal, right = weighted @ design.mT + ridge, weighted @ changes[..., None]
            found = torch.linalg.solve_ex(normal, right).result.mT
            if step < 2:
                errors = (changes - (found @ design)[:, 0]).abs()
                usual = torch.where(seen, errors, torch.nan).nanmedian(1, True).values + 1e-300
                weighted = design * (weights / (errors / (3 * usual)).clamp(min=1))[:, None]
        shifts, angles, _ = found[:, 0].tensor_split([centres.shape[1], rigid.shape[1]], 1)
        turns = torch.linalg.matrix_exp(-torch.tensordot(angles, spins(points), 1))
        return motions_of(turns, centres + shifts, centres), (found[..., : rigid.shape[1]] @ rigid)[
            :, 0
        ]
