"""Gaps from a model's shapes to observed ones, and the smooth deformations that close them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.data.shape import Shape
from torchlong.geometry.cells import rim_of
from torchlong.geometry.indexing import every, rows_of, sum_rows
from torchlong.geometry.samples import samples_of
from torchlong.geometry.surveys import about_vertices, dot, lengths
from torchlong.kernels.nearest import Nearest
from torchlong.shapes.anatomy.topology import Topology

_STIFFNESS = (0.8, 0.45, 0.25, 0.14, 0.08)  # lengths over which the deformation bends, in radii
_PULLS = 3  # at each stiffness
_BACKWARD = 7  # one observed point in so many pulls at its nearest vertex


class Observed:
    """One object at some visits, ready to be searched.

    Its methods take ``points (n, m, d)``, and the visit ``(n,)`` that each shape is held against.
    """

    def __init__(self, shapes: Sequence[Shape], topology: Topology, device: torch.device) -> None:
        self._topology, self._units = topology, None
        # The volumes are NaN unless both the template and the shape are closed.
        if topology.paired or topology.cells is None:
            spots, counted = _padded([x.points for x in shapes])
            volumes = spots.new_full((len(shapes),), torch.nan)
        else:
            spots, units, (_, _, volumes, _) = samples_of(shapes)
            volumes, counted = (
                volumes * (1 if topology.closed else np.nan),
                spots.new_ones(spots.shape[:2]),
            )
            self._units = (
                units.to(device) * torch.where(volumes < 0, -1, 1).to(device)[:, None, None]
            )
        self._spots, self._counted, self._volumes = (
            x.to(device) for x in (spots, counted, volumes)
        )
        if topology.paired:
            return
        self._nearest = Nearest(self._spots)
        if len(topology.rim):
            ends = (x.points[rim_of(None if x.cells is None else x.cells.numpy())] for x in shapes)
            self._rims = _padded([x if len(x) else y for x, y in zip(ends, spots, strict=True)])[
                0
            ].to(device)
            self._nearest_end = Nearest(self._rims)

    def gaps(self, points: Tensor, visits: Tensor) -> Tensor:
        """``(n, r)``: the components of the way from these points to the observed shapes."""
        topology = self._topology
        if topology.has_normals:
            gaps = self._heights(points, visits)
        else:
            ways = (
                self._spots[visits] - points
                if topology.paired
                else self._ways(points, visits, self._nearest(points, visits))[0]
            )
            gaps = dot(ways[:, topology.vertex], topology.directions(points))
        if count := len(topology.rim):
            beyond = dot(self._to_rim(points, visits), topology.directions(points)[:, -count:])
            gaps = torch.cat([gaps[:, : len(topology.vertex) - count], beyond], 1)
        return gaps

    def register(self, points: Tensor, visits: Tensor) -> Tensor:
        """The points, carried onto the observed shapes by elastic deformations.

        Those are stiff at first and then softer, and both shapes pull towards their nearest points.
        """
        topology, spots = self._topology, self._spots[visits]
        if topology.paired:
            return spots
        centres, radii = _centres_and_radii(points, topology.sizes(points))
        theirs, sizes = _centres_and_radii(spots, self._counted[visits])
        moved = start = theirs + torch.where(radii > 0, sizes / radii, 1.0) * (points - centres)
        for stiffness in _STIFFNESS:
            for _ in range(_PULLS):
                pulled = moved - start + self._pulls(moved, visits)
                moved = start + topology.smoothed(pulled, stiffness)
        return topology.untangled(moved)

    def _ways(self, points: Tensor, visits: Tensor, partners: Tensor) -> tuple[Tensor, Tensor]:
        """To the planes, or the lines, through those spots; and the spots' unit vectors, if any."""
        offsets = rows_of(self._spots, visits, partners) - points
        if self._units is None:
            return offsets, offsets[..., :0]
        units = rows_of(self._units, visits, partners)
        along = dot(offsets, units)[..., None] * units
        return along if self._topology.has_normals else offsets - along, units

    def _heights(self, points: Tensor, visits: Tensor) -> Tensor:
        """Signed distances at the cells' centres, averaged about each vertex."""
        topology, own, volumes = (
            self._topology,
            self._topology.survey(points),
            self._volumes[visits],
        )
        assert topology.cells is not None and self._units is not None
        partners, is_open = self._nearest(own.centres, visits), volumes.isnan()[:, None]
        spots, units = (rows_of(x, visits, partners) for x in (self._spots, self._units))
        heights = own.sizes * dot(spots - own.centres, units)
        if is_open.any():  # it may face either way
            heights = heights * torch.where(is_open, dot(own.vectors, units).sign(), 1.0)
        sums = about_vertices(heights[..., None], topology.cells, topology.count)[..., 0]
        gaps = sums / (own.vertex_sizes + 1e-300)
        # Of a closed shape the mean gap is known exactly, also where parts are missed.
        senses = topology.sense * own.volume.sign() / topology.order
        gradients = lengths(own.vertex_vectors) * senses[:, None]
        lacking = volumes.abs() - own.volume.abs() - (gradients * gaps).sum(1)
        return gaps + torch.where(is_open, 0.0, (lacking / gradients.sum(1))[:, None])

    def _to_rim(self, points: Tensor, visits: Tensor) -> Tensor:
        ends = points[:, self._topology.rim]
        return rows_of(self._rims, visits, self._nearest_end(ends, visits)) - ends

    def _pulls(self, points: Tensor, visits: Tensor) -> Tensor:
        """Each point's mean way to its nearest spot, and to any spots that it is nearest to."""
        topology, shapes, stride = (
            self._topology,
            every(points),
            1 if self._units is None else _BACKWARD,
        )
        pulling = every(self._spots[0])[::stride].expand(len(points), -1)
        pulled = Nearest(points)(self._spots[:, ::stride][visits], shapes)
        normals = topology.normals(points) if topology.closed else None

        def pulls(starts: Tensor, partners: Tensor, outward: Tensor | None) -> Tensor:
            ways, units = self._ways(starts, visits, partners)
            ways = pad(ways, (0, 1), value=1.0)
            if outward is None:
                return ways
            # The nearest point of a thin part may lie on its far side.
            return (
                ways * ((dot(outward, units) > 0) | self._volumes[visits, None].isnan())[..., None]
            )

        outward = None if normals is None else rows_of(normals, shapes, pulled)
        back = pulls(rows_of(points, shapes, pulled), pulling, outward)
        back = back * self._counted[:, ::stride][visits, :, None]
        places = (pulled + topology.count * shapes[:, None]).flatten()
        totals = pulls(points, self._nearest(points, visits), normals)
        totals += sum_rows(back.flatten(0, 1), places, totals[..., 0].numel()).view_as(totals)
        means = totals[..., :-1] / totals[..., -1:].clamp(min=1)
        if len(topology.rim):
            means[:, topology.rim] = self._to_rim(points, visits)
        return means


def _padded(sets: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Each begins again when it runs out. Also 1 for each point that is no such repeat."""
    counts = np.array([*map(len, sets)])[:, None]
    places = np.arange(counts.max())
    rows = places % counts + counts.cumsum()[:, None] - counts
    return torch.cat([*sets])[rows.ravel()].unflatten(0, rows.shape), torch.from_numpy(
        1.0 * (places < counts)
    )


def _centres_and_radii(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    shares = (weights / weights.sum(1, keepdim=True))[:, None]
    arms = points - (centres := shares @ points)
    return centres, (shares @ dot(arms, arms)[..., None]).sqrt()
