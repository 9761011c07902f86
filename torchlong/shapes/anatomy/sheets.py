"""A cohort's visits, measured at some factors, as arrays with a row for each subject."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.outcomes.contrasts import Contrasts
from torchlong.blocks.outcomes.departures import Bands, Rows
from torchlong.data.cohort import Cohort
from torchlong.data.stand_ins import with_stand_ins
from torchlong.model.panel import Panel
from torchlong.model.parameters import tensor
from torchlong.progress import advance
from torchlong.shapes.anatomy.law import AnatomyLaw, AnatomyTrajectory
from torchlong.shapes.anatomy.measurement import Series
from torchlong.threads import serial_blas, side_by_side

_SUBJECTS_PER_BATCH = 50


class Measured(NamedTuple):
    """One subject, at ``factors (n, f)``, which move the harmonics by ``jacobians (n, k, f)``.

    ``predicted (n, m, d)`` are the population's shapes there, and ``pace`` is the subject's.
    """

    factors: np.ndarray
    jacobians: np.ndarray
    predicted: np.ndarray
    series: Series
    pace: float = 1.0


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
        cls, trajectory: AnatomyTrajectory, data: Panel, subjects: Sequence[Measured], length: int
    ) -> "Sheets":
        coefficients, count = trajectory.ruler.harmonics.coefficients, trajectory.curve.velocities
        filled = torch.arange(length, device=data.counts.device) < data.counts[:, None]

        def padded(rows: Tensor | list[np.ndarray]) -> Tensor:
            rows = tensor(np.concatenate(rows)) if isinstance(rows, list) else rows
            return rows.new_zeros(*filled.shape, *rows.shape[1:]).index_put((filled,), rows)

        series, usual = [x.series for x in subjects], trajectory.heading()
        velocities = tensor([x.jacobians[..., :count].mean(0) for x in subjects])
        mixture = torch.linalg.pinv(velocities.mean(0)) @ usual
        factors, paces = (
            np.concatenate([x.factors for x in subjects]),
            tensor([x.pace for x in subjects]),
        )
        own_times = trajectory.own_times(data.times, tensor(factors), paces[data.subject])
        return cls(
            data.counts,
            data.counts.new_tensor([x.anchor for x in series]),
            padded([x.present for x in series]).mT,
            padded(own_times - (data.total(own_times) / data.counts)[data.subject]),
            padded(terms_by_visit(data)),
            padded([coefficients(x.gaps) + x.level for x in series]),
            padded([coefficients(x.turns) for x in series]),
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


@serial_blas()
def measure(
    trajectory: AnatomyTrajectory,
    cohort: Cohort,
    series: Sequence[np.ndarray],
    factors: Sequence[np.ndarray],
) -> list[Measured]:
    """Of a prepared cohort. Each subject has the indices of their visits, and factors for those."""
    ruler, steps, found = trajectory.ruler, trajectory.factor_steps, list[Measured]()
    harmonics, present = ruler.harmonics, cohort.present
    probes, analysis = ruler.layout.vertex[harmonics.probes], harmonics.from_probes()
    cohort = with_stand_ins(cohort, trajectory.templates())

    def one(given: tuple[np.ndarray, ...]) -> Measured:
        visits, own, points, moves = given
        normals = np.stack([ruler.layout.directions(x)[harmonics.probes] for x in points])
        jacobians = analysis @ np.einsum("vfpd,vpd->vpf", moves, normals)
        shapes = [cohort.shapes_of(visit) for visit in visits]
        return Measured(own, jacobians, points, ruler.measure(points, shapes, present[visits]))

    for first in range(0, len(series), _SUBJECTS_PER_BATCH):
        batch = slice(first, first + _SUBJECTS_PER_BATCH)
        at, ends = tensor(np.concatenate(factors[batch])), np.cumsum([*map(len, series[batch])])
        nudged = (at[:, None] + torch.cat([steps.diag(), -steps.diag()])).flatten(0, 1)
        later, earlier = trajectory.points(nudged, probes).unflatten(0, (len(at), 2, -1)).unbind(1)
        arrays = trajectory.points(at), (later - earlier) / (2 * steps[:, None, None])
        points, moves = (np.split(x.numpy(), ends[:-1]) for x in arrays)
        subjects = [*zip(series[batch], factors[batch], points, moves, strict=True)]
        for subject in side_by_side(one, subjects):
            found.append(subject)
            advance("subjects")
    return found
