"""What the population's curves leave of each subject's visits: a mean, a slope and a scatter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlong.geometry.indexing import gather_rows, sum_rows
from torchlong.shapes.anatomy.evidence import Measured
from torchlong.shapes.anatomy.measurement import Ruler
from torchlong.shapes.anatomy.nodes import Nodes
from torchlong.shapes.anatomy.variances import Bands
from torchlong.shapes.sampling.visits import Visits


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each tensor has a row per visit, and then one per subject for the weighted mean of those.

    Attributes
    ----------
    subject, offset
        ``(rows,)``: whose row it is, and its time since that subject's mean time.
    normals, targets
        ``(rows, probes, d)`` in float32, as the flows are; and ``(rows, k)``, what the ``analysis
        (k, probes)`` should make of the probes' heights along those normals.
    weights, offsets
        ``(rows, k)``: those of each harmonic's line. A subject's own row has no weight.
    distrust
        The share of a subject's anatomy that is read from their own row, and not from the visits.
    interpolated
        Whether the shapes are found at :attr:`nodes`, and not at every row.
    """

    subject: Tensor
    offset: Tensor
    normals: Tensor
    targets: Tensor
    weights: Tensor
    offsets: Tensor
    visits: int
    analysis: Tensor
    bands: Bands
    distrust: float = 0.0
    interpolated: bool = False

    @classmethod
    def of(cls, ruler: Ruler, subjects: Sequence[Measured], visits: Visits) -> "Residuals":
        harmonics, layout, like = ruler.harmonics, ruler.layout, visits.offset
        analysis, vertices = harmonics.from_probes(), layout.vertex[harmonics.probes]
        times = np.split(like.cpu().numpy(), visits.counts.cumsum()[:-1])
        of_visits, of_means = [], []
        for subject, own in zip(subjects, times, strict=True):
            normals = np.stack([layout.directions(x)[harmonics.probes] for x in subject.predicted])
            heights = (normals * subject.predicted[:, vertices]).sum(-1)
            targets = subject.level.coefficients + heights @ analysis.T
            line, at_probes = map(
                subject.line, (harmonics.objects, layout.objects[harmonics.probes])
            )
            of_visits.append((own, normals, targets, *line))
            middle, zeros = np.average(own, 0, subject.weights), 0 * targets[0]
            of_means.append((middle, at_probes.mean(normals), line.mean(targets), zeros, zeros))
        pairs = zip(zip(*of_visits, strict=True), zip(*of_means, strict=True), strict=True)
        offset, normal, target, weights, offsets = (
            like.new_tensor(np.concatenate([*a, b])) for a, b in pairs
        )
        owners = torch.cat([visits.subject, visits.subject.new_tensor(range(len(subjects)))])
        shared = len(like), like.new_tensor(analysis), Bands.of(harmonics, like)
        return cls(owners, offset, normal.float(), target, weights, offsets, *shared)

    def select(self, rows: slice, members: slice) -> "Residuals":
        """Of a run of visits, which are those of a run of subjects."""

        def kept(values: Tensor) -> Tensor:
            return torch.cat([values[rows], values[self.visits :][members]])

        names = "offset", "normals", "targets", "weights", "offsets"
        parts: dict[str, Any] = {name: kept(getattr(self, name)) for name in names}
        subject = kept(self.subject) - members.start
        return replace(self, subject=subject, visits=rows.stop - rows.start, **parts)

    def net_of(self, slopes: Tensor) -> "Residuals":
        """Without a change ``(subjects, k)`` that is expected of each subject."""
        return replace(
            self, targets=self.targets - self.offsets * gather_rows(slopes, self.subject)
        )

    @cached_property
    def nodes(self) -> Nodes:
        return Nodes.of(self.subject, self.offset, self.visits)

    def lines(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """``(subjects, k)``: the mean and the slope, given the probes ``(rows, probes, d)``."""
        _, slopes, means, _ = self._totals(points)[0].unbind(1)
        return means, slopes

    def misfit(self, points: Tensor, penalty: Tensor) -> Tensor:
        """With the columns that :class:`.variances.Variances` describes."""
        return _Misfit.apply(points, penalty, self)

    def _totals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """``(subjects, 4, k)``: the visits' mean, the slope, the anatomy, and the sum of squares.

        Also ``(rows, 4, k)``, their derivatives in the residuals; for the last, half of that.
        """
        heights = (points * self.normals).sum(-1).double()
        residuals = torch.addmm(self.targets, heights, self.analysis.T, alpha=-1)[:, None]
        contrasts = torch.cat([self._contrasts[0], self.weights[:, None] * residuals], 1)
        return self._total(contrasts * residuals), contrasts

    def _total(self, values: Tensor) -> Tensor:
        return sum_rows(values, self.subject, len(self.subject) - self.visits)

    @cached_property
    def _contrasts(self) -> tuple[Tensor, Tensor]:
        """``(rows, 3, k)``; and ``(subjects, 2, k)``, the total weights and the levers."""
        both = torch.stack([self.weights, self.weights * self.offsets], 1)
        totals = self._total(torch.stack([self.weights, both[:, 1] * self.offsets], 1))
        both = both / (totals[self.subject] + 1e-300)
        of_visits = (1 - self.distrust) * both[: self.visits, 0]
        static = torch.cat([of_visits, torch.full_like(totals[:, 0], self.distrust)])
        return torch.cat([both, static[:, None]], 1), totals

    @cached_property
    def _columns(self) -> Tensor:
        """From the squares of the anatomy, the mean and the slope, all squares, and the penalty."""
        static, within = self.bands.static, self.bands.within
        none = torch.zeros_like(within)
        rows = [none, -within], [within, -within], [none, within]
        change = torch.cat([torch.cat(row, 1) for row in rows])
        return torch.block_diag(static, change, static.new_ones(1, 1))


class _Misfit(torch.autograd.Function):
    """Autograd would take twice as many operators, and each is too small to repay its call."""

    @staticmethod
    def forward(ctx: Any, points: Tensor, penalty: Tensor, own: Residuals) -> Tensor:
        totals, contrasts = own._totals(points)
        line, static = totals[:, :2], totals[:, 2] @ own.bands.basis
        levered = own._contrasts[1] * line
        squares = static.square(), (levered * line).flatten(1), totals[:, 3]
        ctx.save_for_backward(contrasts, static, levered)
        ctx.own = own
        return torch.cat([*squares, penalty.expand(len(totals), 1)], 1) @ own._columns

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor | None, None]:
        (contrasts, static, levered), own = ctx.saved_tensors, ctx.own
        sizes = [static.shape[1], 2 * levered.shape[2], levered.shape[2], 1]
        on_static, on_line, on_squares, on_penalty = (upstream @ own._columns.T).split(sizes, 1)
        pulls = on_line * levered.flatten(1), (on_static * static) @ own.bands.basis.T, on_squares
        each = gather_rows(torch.cat(pulls, 1), own.subject).view_as(contrasts)
        on_heights = ((each * contrasts).sum(1) @ own.analysis).float()
        on_points = (on_heights * -2)[..., None] * own.normals
        return on_points, on_penalty.sum() if ctx.needs_input_grad[1] else None, None
