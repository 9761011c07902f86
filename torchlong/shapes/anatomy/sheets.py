"""A cohort's visits, measured at some factors, as arrays with a row for each subject."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlong.blocks.outcomes.contrasts import Contrasts
from torchlong.blocks.outcomes.departures import Bands, Rows
from torchlong.chunks import Chunks
from torchlong.data.cohort import Cohort
from torchlong.data.stand_ins import with_stand_ins
from torchlong.geometry.indexing import sum_rows
from torchlong.geometry.surveys import dot
from torchlong.model.panel import Panel
from torchlong.progress import advance
from torchlong.shapes.anatomy.law import AnatomyLaw, AnatomyTrajectory
from torchlong.shapes.anatomy.measurement import Anchors, Series

_OBJECT_BYTES = 2**20  # that one object of one visit needs while it is measured


class Curves(NamedTuple):
    """By visit: at ``factors (f,)``, the population's shapes are ``points (m, d)``.

    The factors move their harmonics by ``jacobians (k, f)``.
    """

    factors: Tensor
    jacobians: Tensor
    points: Tensor


class Measured(NamedTuple):
    """On the CPU. Those subjects have the ``paces``, and their visits follow one another."""

    curves: Curves
    series: Series
    anchors: Anchors
    paces: Tensor

    def updated(self, subjects: Tensor, visits: Tensor, new: "Measured") -> "Measured":
        def put(old: Any, rows: Tensor, changed: Any) -> Any:
            return old._make(x.index_put((rows,), y) for x, y in zip(old, changed, strict=True))

        return Measured(
            put(self.curves, visits, new.curves),
            put(self.series, visits, new.series),
            put(self.anchors, subjects, new.anchors),
            self.paces.index_put((subjects,), new.paces),
        )


class Sheets(NamedTuple):
    """``(subjects, n, ...)``, padded to the longest series.

    Attributes
    ----------
    counts, anchors
        ``(subjects,)``: of the visits, and the place of the one that agrees best with the others.
    present
        ``(subjects, objects, n)``.
    times, terms
        Those that own change runs by, about their mean; and the design of the law's coefficients.
    gaps, turns
        The harmonics of those of a :class:`.measurement.Series`. The gaps include the level.
    headings
        ``(subjects, k)``: each one's velocity.
    """

    counts: Tensor
    anchors: Tensor
    present: Tensor
    times: Tensor
    terms: Tensor
    gaps: Tensor
    turns: Tensor
    headings: Tensor

    @classmethod
    def of(
        cls,
        trajectory: AnatomyTrajectory,
        data: Panel,
        found: Measured,
        present: Tensor,
        length: int,
    ) -> "Sheets":
        coefficients, count = trajectory.ruler.coefficients, trajectory.curve.velocities
        filled = torch.arange(length, device=data.counts.device) < data.counts[:, None]

        def padded(rows: Tensor) -> Tensor:
            return rows.new_zeros(*filled.shape, *rows.shape[1:]).index_put((filled,), rows)

        curves, series, anchors, paces = found
        velocities = mean_velocities(data, curves, count)
        mixture = torch.linalg.pinv(velocities.mean(0)) @ trajectory.heading()
        own_times = trajectory.own_times(data.times, curves.factors, paces[data.subject])
        return cls(
            data.counts,
            anchors.places,
            padded(present).mT,
            padded(own_times - (data.total(own_times) / data.counts)[data.subject]),
            padded(terms_by_visit(data)),
            padded(coefficients(series.gaps) + anchors.levels[data.subject]),
            padded(coefficients(series.turns)),
            velocities @ (mixture if count > 1 else torch.ones_like(mixture)),
        )

    @property
    def filled(self) -> Tensor:
        """``(subjects, n)``: where there is a visit."""
        return torch.ones_like(self.times).cumsum(1) <= self.counts[:, None]

    def targets(self, law: AnatomyLaw) -> Tensor:
        """How the visits depart from the population's shapes."""
        return self.gaps + law.own_normals * self.turns

    def residuals(self, law: AnatomyLaw) -> Tensor:
        """The same, less what the covariates predict."""
        return self.targets(law) - self.terms @ law.coefficients

    def contrasts(self, law: AnatomyLaw, weights: Tensor) -> Contrasts:
        """Of each object's series, under ``weights (..., subjects, objects, n)``."""
        return Contrasts.of((self.times / law.span)[:, None].expand_as(weights), weights)

    def rows(self, law: AnatomyLaw, bands: Bands, weights: Tensor, scales: Tensor) -> Rows:
        """With a row for each visit."""
        (subject, place), found = self.filled.nonzero().T, self.contrasts(law, weights)
        is_level, headings = place[:, None] == 0, self.headings[subject]
        mixing, levers, bends, live = (x[subject, :, place] for x in found[:4])
        return Rows(
            place,
            *(mixing, levers, bends, live),
            is_level * found.log_jacobian[subject],
            scales[subject],
            torch.where(is_level, headings @ bands.axes, headings),
        )


def terms_by_visit(data: Panel) -> Tensor:
    """``(visits, terms)``: the design of the law's coefficients."""
    of_change = data.design[data.subject] * data.visits.offsets[:, None]
    return torch.cat([data.visit_design, of_change], 1)


def mean_velocities(data: Panel, curves: Curves, count: int) -> Tensor:
    """``(subjects, k, count)``: the Jacobians in the progress, as a mean over each one's visits."""
    sums = sum_rows(curves.jacobians[..., :count], data.subject, len(data))
    return sums / data.counts[:, None, None]


def measure(
    trajectory: AnatomyTrajectory, cohort: Cohort, counts: Tensor, factors: Tensor, paces: Tensor
) -> Measured:
    """Of a prepared cohort, in which each subject has so many visits, one after another."""
    ruler, device, present = trajectory.ruler, trajectory.device, torch.from_numpy(cohort.present)
    cohort, firsts = with_stand_ins(cohort, trajectory.templates()), [0, *counts.cumsum(0).tolist()]
    curves = _curves(trajectory, factors)

    def work(span: slice) -> list[Tensor]:
        visits = slice(firsts[span.start], firsts[span.stop])
        shapes = [*map(cohort.shapes_of, range(len(cohort))[visits])]
        points, *given = (
            x.to(device) for x in (curves.points[visits], present[visits], counts[span])
        )
        anchors, series = ruler.measure(points, shapes, *given)
        advance("subjects", steps=len(anchors.places))
        return [x.cpu() for x in (*series, *anchors)]

    chunks = Chunks(_OBJECT_BYTES * present.shape[1] * counts.numpy(), device, fixed=True)
    columns, count = [*map(torch.cat, zip(*chunks.map(work), strict=True))], len(Series._fields)
    return Measured(curves, Series(*columns[:count]), Anchors(*columns[count:]), paces)


def _curves(trajectory: AnatomyTrajectory, factors: Tensor) -> Curves:
    layout, harmonics, steps = (
        trajectory.ruler.layout,
        trajectory.ruler.harmonics,
        trajectory.factor_steps,
    )
    probes, analysis = layout.vertex[harmonics.probes], torch.from_numpy(harmonics.from_probes())
    flows, nudges = trajectory.flows(probes), torch.cat([steps.diag(), -steps.diag()])

    def jacobians(at: Tensor, points: Tensor) -> Tensor:
        nudged = flows((at[:, None] + nudges.to(at)).flatten(0, 1))
        later, earlier = nudged.unflatten(0, (len(at), 2, -1)).unbind(1)
        moves = dot(later - earlier, layout.directions(points)[:, None, harmonics.probes])
        return analysis.to(at) @ moves.mT / (2 * steps.to(at))

    points = trajectory.points(factors)
    return Curves(factors, trajectory.batched(jacobians, factors, points), points)
