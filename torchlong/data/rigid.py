"""Rigid registration with no correspondence: symmetric iterative closest points, point to plane."""

import itertools
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.data.clouds import Clouds, Extent
from torchlong.geometry.indexing import every
from torchlong.geometry.motions import carried, identities, motions_of, spins
from torchlong.geometry.surveys import dot

_COARSE, _FINE = 120, 600  # points that look for their neighbours
_SMALL_TURN = np.radians(35)
_KEPT, _TRIMMED_STEPS = 0.75, 60  # the share of the closest pairs that a trimmed step follows
_CLOSE = 0.04  # an error that no other pose need be tried against
_CLEARLY = 0.8  # of the error, for a large turn to beat a small one
_SETTLED = 5e-4  # a step, in radii and radians


class Match(NamedTuple):
    """``errors`` are the root mean square gaps that ``motions`` leave, over the targets' radii."""

    motions: Tensor
    errors: Tensor

    @property
    def turns_far(self) -> Tensor:
        turns = self.motions[:, :-1, :-1]
        cosines = (turns.diagonal(0, 1, 2).sum(1) - turns.shape[1] + 2) / 2
        return cosines < np.cos(_SMALL_TURN)


@dataclass(frozen=True, eq=False)
class Pairs:
    """The visits ``own`` of the source, each to be laid on one of ``their`` of the target.

    Only the objects that both have count.
    """

    source: Clouds
    target: Clouds
    own: Tensor
    their: Tensor

    @classmethod
    def of(cls, source: Clouds, target: Clouds) -> "Pairs":
        """In order, or all with a lone target."""
        own = every(source.like)
        return cls(source, target, own, own * (len(target) > 1))

    def take(self, chosen: Tensor) -> "Pairs":
        return replace(self, own=self.own[chosen], their=self.their[chosen])

    @cached_property
    def shared(self) -> dict[int, Tensor]:
        theirs, ours = self.target.objects, self.source.objects.items()
        return {
            k: x.present[self.own] & theirs[k].present[self.their] for k, x in ours if k in theirs
        }

    @cached_property
    def of_source(self) -> Extent:
        return self.source.extent(self.own, self.shared)

    @cached_property
    def of_target(self) -> Extent:
        return self.target.extent(self.their, self.shared)

    def match(self, fine: bool = True) -> Match:
        """From any pose. Where a shape is all but symmetric, the pose that it came in is kept."""
        best = self._from_turns(every(self.own), identities(self.of_source.axes), 8)
        if len(doubtful := (best.turns_far | (best.errors > _CLOSE)).nonzero()[:, 0]):
            other = self.take(doubtful)._from_axes()
            limits = best.errors * torch.where(best.turns_far, 1, _CLEARLY)
            wins = (other.errors < limits[doubtful])[:, None, None]
            best.motions[doubtful] = torch.where(wins, other.motions, best.motions[doubtful])
        return self._descended(every(self.own), best.motions, True, 20 if fine else 2)

    def onto(self, scale: bool, fine: bool = True) -> Match:
        """Matched at equal size, since a small shape would otherwise settle against one side."""
        scalings = self.of_source.resized(self.of_target.radii)
        scaled = replace(
            self, source=self.source.take(self.own).moved(scalings), own=every(self.own)
        )
        motions, errors = scaled.match(fine)
        return Match(motions @ scalings if scale else motions, errors)

    def gaps(self) -> Tensor:
        """The errors of the pairs as they lie."""
        still = identities(torch.nn.functional.pad(self.of_target.axes, (0, 1, 0, 1)))
        return self._descended(every(self.own), still, False, 0).errors

    def match_part(self, starts: Tensor) -> Tensor:
        """The motion that lays most of one source on its target, though either has a part more.

        It is the best that trimmed closest points reach from some ``starts``, whose scale it keeps.
        """
        source, motions, their = self.source.thinned(_FINE), starts, self.their.expand(len(starts))
        for _ in range(_TRIMMED_STEPS):
            each = {k: carried(motions, source.objects[k].points[self.own]) for k in self.shared}
            points = torch.cat([*each.values()], 1)
            partners = torch.cat(
                [self.target.objects[k].nearest(x, their)[0] for k, x in each.items()], 1
            )
            errors = (partners - points).square().sum(-1)
            kept = (errors <= errors.quantile(_KEPT, 1, keepdim=True)).to(errors)[..., None]
            own, theirs = ((kept * x).sum(1) / kept.sum(1) for x in (points, partners))
            products = (kept * (partners - theirs[:, None])).mT @ (points - own[:, None])
            left, _, right = torch.linalg.svd(products)
            left[..., -1] *= torch.linalg.det(left @ right)[:, None]
            motions = motions_of(left @ right, own, theirs) @ motions
        return motions[((kept[..., 0] * errors).sum(1) / kept.sum((1, 2))).argmin()]

    def _from_turns(self, chosen: Tensor, turns: Tensor, steps: int) -> Match:
        centres = (x.centres[chosen] for x in (self.of_source, self.of_target))
        return self._descended(chosen, motions_of(turns, *centres), False, steps)

    def _from_axes(self) -> Match:
        """The best of the ways to lay the principal axes on each other that may be right."""
        (_, lengths, own), their = self.of_source, self.of_target.axes
        ways = own.new_tensor(_ways(own.shape[-1]))
        is_long = (lengths[:, -1] > 1.3 * lengths[:, -2]) & (own.shape[-1] == 3)
        chosen, way = (~is_long[:, None] | (ways[:, -1, -1] != 0)).nonzero().T
        starts = self._from_turns(chosen, their[chosen] @ ways[way] @ own[chosen].mT, 2)
        errors = own.new_full((len(own), len(ways)), torch.inf)
        places = torch.zeros_like(errors, dtype=torch.long)
        errors[chosen, way], places[chosen, way] = starts.errors.nan_to_num(1e300), every(chosen)
        best = places.take_along_dim(errors.argsort(dim=1, stable=True)[:, :3], 1).flatten()
        ends = self._descended(chosen[best], starts.motions[best], False, 6)
        winners = 3 * every(own) + ends.errors.view(-1, 3).argmin(1)
        return Match(*(x[winners] for x in ends))

    def _descended(self, chosen: Tensor, motions: Tensor, fine: bool, steps: int) -> Match:
        """From a motion for each of the ``chosen`` pairs, each until it has settled."""
        centres, radii = self.of_target.centres[chosen], self.of_target.radii[chosen]
        radii, motions, errors = torch.where(radii > 0, radii, 1.0), motions.clone(), 0 * radii
        active, moves, d = (
            every(chosen),
            torch.ones_like(chosen, dtype=torch.bool),
            centres.shape[1],
        )
        for step in range(steps + 1):
            sums = self._sums(chosen[active], motions[active], centres[active], radii[active], fine)
            errors[active] = sums[:, -1, -1].clamp(min=0).sqrt()
            if step == steps or not len(going := moves.nonzero()[:, 0]):
                break
            active, normal, right = active[going], sums[going, :-1, :-1], sums[going, :-1, -1]
            ridge = 1e-11 * normal.amax((1, 2), keepdim=True) * identities(normal)
            change = torch.linalg.solve_ex(normal + ridge, right).result
            half = torch.tensordot(change[:, d:], spins(centres), 1) / 2
            axes, centre = identities(half), centres[active]
            turns = torch.linalg.solve_ex(axes - half, axes + half).result  # Cayley's map
            taken = motions_of(turns, centre, centre + radii[active, None] * change[:, :d])
            motions[active], moves = taken @ motions[active], change.abs().amax(1) >= _SETTLED
        return Match(motions, errors)

    def _sums(
        self, chosen: Tensor, motions: Tensor, centres: Tensor, radii: Tensor, fine: bool
    ) -> Tensor:
        """The mean weighted products of a point's moves by each shift and turn, and its gap."""
        own, their, turns = self.own[chosen], self.their[chosen], motions[:, :-1, :-1]
        source, target = (x if fine else x.thinned(_FINE) for x in (self.source, self.target))
        few = [x.thinned(_FINE if fine else _COARSE) for x in (self.source, self.target)]
        table, totals, counts = centres.new_tensor(_moves(centres.shape[1])), [], []
        for k, shared in self.shared.items():
            going, coming = (
                carried(motions, few[0].objects[k].points[own]),
                few[1].objects[k].points[their],
            )
            ahead, first = (kind := target.objects[k]).nearest(going, their)
            back, second = source.objects[k].nearest(
                (coming - motions[:, None, :-1, -1]) @ turns, own
            )
            starts = torch.cat([going, carried(motions, back)], 1)
            gaps, units = (
                torch.cat([ahead, coming], 1) - starts,
                torch.cat([first, second @ turns.mT], 1),
            )
            terms = torch.cat(
                [radii[:, None, None].expand_as(gaps[..., :1]), starts - centres[:, None], gaps], -1
            )
            rows = (units[..., None] * terms[..., None, :]).flatten(2) @ table.flatten(0, 1)
            whole = (table.mT @ (terms.mT @ terms)[:, None] @ table).sum(1)
            total = kind.across * (rows.mT @ rows) + kind.anyway * whole
            totals.append(shared[chosen, None, None] * total)
            counts.append(shared[chosen] * terms.shape[1])
        return torch.stack(totals).sum(0) / (torch.stack(counts).sum(0) * radii**2)[:, None, None]


def mean_cloud(clouds: Clouds, scale: bool, rounds: int, start: Clouds | None = None) -> Clouds:
    """That of the most usual proportions, or the ``start``, moved point by point to their mean."""
    visits = every(clouds.like)
    lengths = clouds.extent(visits).lengths
    mean = start or clouds.take((lengths - _median(lengths)).abs().sum(1).argmin()[None])
    for _ in range(rounds):
        clouds = clouds.moved(Pairs.of(clouds, mean).onto(scale).motions)
        radii, objects = mean.extent(visits[:1]).radii, {}
        for k, x in mean.objects.items():
            near = clouds.objects[k].nearest(x.points.expand(len(visits), -1, -1), visits)[0]
            gaps = _median(near) - x.points
            pulls = x.across * dot(gaps, x.units)[..., None] * x.units + x.anyway * gaps
            objects[k] = replace(x, points=x.points + pulls)
        mean = Clouds(objects)
        if scale:
            mean = mean.moved(mean.extent(visits[:1]).resized(radii))
    return mean


def _median(values: Tensor) -> Tensor:
    ordered = values.sort(0).values
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


@cache
def _moves(d: int) -> np.ndarray:
    """``(d, 1 + 2 d, moves + 1)``: from a radius, an arm and a gap to the moves, and that gap."""
    turns = spins(torch.from_numpy(np.zeros(d))).numpy()
    table = np.zeros((d, 1 + 2 * d, d + len(turns) + 1))
    table[:, 0, :d] = table[:, 1 + d :, -1] = np.eye(d)
    table[:, 1 : 1 + d, d:-1] = turns.transpose(1, 2, 0)
    return table


@cache
def _ways(dimension: int) -> np.ndarray:
    if dimension == 2:
        turns = np.exp(1j * np.pi / 6 * np.arange(12))
        return np.array([[[z.real, -z.imag], [z.imag, z.real]] for z in turns])
    signs = itertools.product((1, -1), repeat=3)
    ways = [np.array(p) * s for s in signs for p in itertools.permutations(np.eye(3))]
    return np.array([way for way in ways if np.linalg.det(way) > 0])
