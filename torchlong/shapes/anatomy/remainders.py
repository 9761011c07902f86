"""What is each measured subject's own at every vertex, beyond the harmonics of their change."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.chunks import Chunks
from torchlong.shapes.anatomy.law import AnatomyTrajectory
from torchlong.shapes.anatomy.measurement import Series
from torchlong.shapes.anatomy.posteriors import Measurement

_COPIES = 16  # of a subject's points at every visit, that the work holds


class Timing(NamedTuple):
    """By subject, with series padded to ``n`` visits.

    Attributes
    ----------
    shares, middles
        ``(n,)``: the visits' weights in the subject's mean, and ``(f,)`` the factors there.
    mixing, levers
        Those of their contrasts in plain time.
    shifts, expected
        ``(k,)``: what their covariates predict of their level, and of their slope.
    moved
        ``(n, k)``: from the shapes that they were measured at to their posterior means.
    """

    shares: Tensor
    middles: Tensor
    mixing: Tensor
    levers: Tensor
    shifts: Tensor
    expected: Tensor
    moved: Tensor


def in_space(found: Measurement, timing: Timing) -> list[Tensor]:
    """The remainders, changes, drifts, slopes and unexplained of :class:`.subjects.Own`."""
    trajectory, data, (curves, series, anchors, _) = found.trajectory, found.data, found.measured
    # The padding repeats a subject's last visit, and has no weight.
    filled, firsts = found.sheets.filled, data.firsts[:, None]
    visits, shifting = firsts + filled.cumsum(1) - 1, bool(data.visit_design.shape[1])
    nudges = trajectory.factor_steps.diag()[: trajectory.curve.velocities]
    nudged = timing.middles[:, None] + torch.cat([0 * nudges[:1], nudges])
    around = trajectory.points(nudged.flatten(0, 1)).unflatten(0, (len(data), -1))

    def work(span: slice) -> list[Tensor]:
        own, device = visits[span], trajectory.device
        origins = curves.points[data.firsts[span] + anchors.places[span]]
        given = curves.points[own], origins, anchors.remainders[span], around[span]
        *fields, left = _of_some(
            trajectory,
            Timing(*(x[span].to(device) for x in timing)),
            Series(*(x[own].to(device) for x in series)),
            *(x.to(device) for x in given),
        )
        left = left.cpu().where(filled[span, :, None], 0.0)[:, : found.length * shifting]
        return [x.float().cpu() for x in (*fields, left)]

    costs = [_COPIES * found.length * curves.points[0].nbytes] * len(data)
    each = Chunks(costs, trajectory.device, fixed=True).map(work)
    return [*map(torch.cat, zip(*each, strict=True))]


def _of_some(
    trajectory: AnatomyTrajectory,
    timing: Timing,
    series: Series,
    predicted: Tensor,
    origins: Tensor,
    remainders: Tensor,
    around: Tensor,
) -> list[Tensor]:
    """The population's shapes are ``origins`` at the anchors, and ``around`` near the means."""
    ruler, layout, share = (
        trajectory.ruler,
        trajectory.ruler.layout,
        trajectory.law.own_normals.item(),
    )
    patterns, means = ruler.patterns(predicted), timing.mixing[:, :, 0]
    middles = (timing.shares[..., None, None] * predicted).sum(1)
    # An object that the subject lacks throughout is given the population's shape.
    known = means.any(2)[:, layout.point_objects, None]
    shapes = middles + known * remainders * ruler.growth(middles, origins)
    gaps = (means[:, layout.objects].mT * series.gaps).sum(1) - timing.shifts @ patterns.T
    gaps = layout.reweighted(gaps, ruler.weights(gaps), layout.sizes(shapes))
    shapes = layout.untangled(shapes + layout.displacement(shapes, gaps))

    own, usual, changes = shapes[:, None], middles[:, None], around[:, 1:] - around[:, :1]
    common = layout.reweighted(
        layout.across(usual, changes), layout.sizes(usual), layout.sizes(own)
    )
    turned = layout.displacement(own, share * (common - layout.across(own, changes)))
    drifts = (ruler.growth(around[:, 1:], around[:, :1]) - 1) * (own - usual) + turned
    steps = trajectory.factor_steps[: drifts.shape[1], None, None].to(drifts)

    levers = timing.levers[..., None]
    of_slope = (levers * timing.mixing).sum(2) / (levers.square().sum(2) + 1e-300)
    observed = (of_slope[:, layout.objects].mT * series.changes).sum(1) / trajectory.law.span.item()
    residuals = series.gaps + share * series.turns - timing.moved @ patterns.T
    return [
        shapes - middles,
        ruler.displaced(shapes, timing.expected) - shapes,
        drifts / steps,
        layout.outward(shapes, observed),
        layout.outward(own, residuals),
    ]
