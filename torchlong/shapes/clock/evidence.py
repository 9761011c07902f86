"""What a subject's shapes say of their stage and pace.

The shapes' log-likelihood is quadratic in the stage, the pace and the sources. So the sources are
integrated out exactly, and a quadratic in two numbers stands for all of a subject's meshes.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.blocks.clocks.onset import PACE, STAGE, TIMING
from torchlong.model.model import OUTCOME
from torchlong.model.parameters import tensor
from torchlong.model.subjects import Subjects

SOURCES = slice(TIMING, None)
_NUDGE = 1e-6


class Timings(NamedTuple):
    """By row: the log-likelihood's ``heights``, ``slopes`` and ``curvatures`` at some ``points``.

    A point is a stage and a pace. All is zero for a subject with no shapes.
    """

    points: Tensor
    heights: Tensor
    slopes: Tensor
    curvatures: Tensor

    def log_likelihood(self, timing: Tensor) -> Tensor:
        pulls = (self.slopes + self.gradient(timing)) / 2
        return self.heights + (pulls * (timing - self.points)).sum(-1)

    def gradient(self, timing: Tensor) -> Tensor:
        return self.slopes - (self.curvatures @ (timing - self.points)[..., None])[..., 0]

    def take(self, rows: Tensor | slice) -> "Timings":
        return Timings(*(part[rows] for part in self))

    def transformed(self, matrices: Tensor) -> "Timings":
        """In new variables, which ``matrices (rows, 2, 2)`` turn into the present ones."""
        return Timings(
            torch.linalg.solve(matrices, self.points),
            self.heights,
            (self.slopes[:, None] @ matrices)[:, 0],
            matrices.mT @ self.curvatures @ matrices,
        )


class ShapeEvidence(NamedTuple):
    """Of the subjects that have shapes. A stage is that at the ``middles`` of those visits.

    Given a timing, the sources have the mean ``sources + gains @ (timing - points)``, and their
    covariance has the Cholesky factor ``roots``.
    """

    names: list[str]
    middles: Tensor
    timings: Timings
    sources: Tensor
    gains: Tensor
    roots: Tensor

    @classmethod
    def of(cls, subjects: Subjects, rows: Tensor) -> "ShapeEvidence":
        """About ``rows (subjects, p)``, such as the modes under the shapes' own model."""
        data, count = subjects.data, rows.shape[1]
        factors, axes = subjects.predict(rows), torch.diag(rows.new_ones(count))
        # How a visit's stage and sources move with the subject's stage, pace and sources.
        nudged = rows.repeat(TIMING, 1, 1)
        nudged[STAGE, :, STAGE] += (step := _NUDGE * subjects.stds[STAGE])
        nudged[PACE, :, PACE] = (rows[:, PACE].exp() + _NUDGE).log()
        moved = (subjects.predict(nudged) - factors)[..., 0].T / torch.stack(
            [step, 0 * step + _NUDGE]
        )
        jacobian = torch.cat([axes[:1], axes[SOURCES]]).repeat(len(data.times), 1, 1)
        jacobian[:, 0, :TIMING] = moved
        outcome, found = subjects.model.channels[0].outcome, subjects.derivatives(factors)
        heights = data.total(outcome.log_prob(subjects.values[OUTCOME], data.observed[0], factors))
        slopes = data.total((found.slopes[..., None] * jacobian).sum(-2))
        curvatures = data.total(jacobian.mT @ found.weigh(jacobian))

        offsets = rows[:, SOURCES] - subjects.prior.means[:, SOURCES]
        covariance = torch.linalg.inv(curvatures[:, SOURCES, SOURCES] + axes[SOURCES, SOURCES])
        pulls, coupling = slopes[:, SOURCES] - offsets, curvatures[:, SOURCES, :TIMING]
        moves, gains = (covariance @ pulls[..., None])[..., 0], -covariance @ coupling
        timings = Timings(
            torch.column_stack([rows[:, 0], rows[:, PACE].exp()]),
            heights + ((pulls * moves - offsets.square()).sum(1) + covariance.logdet()) / 2,
            slopes[:, :TIMING] + (pulls[:, None] @ gains)[:, 0],
            curvatures[:, :TIMING, :TIMING] + coupling.mT @ gains,
        )
        roots = torch.linalg.cholesky((covariance + covariance.mT) / 2)
        return cls(subjects.names, data.middles, timings, rows[:, SOURCES] + moves, gains, roots)

    @classmethod
    def joined(cls, parts: list["ShapeEvidence"]) -> "ShapeEvidence":
        names, middles, timings, *of_sources = zip(*parts, strict=True)
        whole = Timings(*map(torch.cat, zip(*timings, strict=True)))
        everyone = [name for some in names for name in some]
        return cls(everyone, torch.cat(middles), whole, *map(torch.cat, of_sources))

    def for_subjects(self, names: list[str], middles: Tensor) -> Timings:
        """Of any subjects, with their stages taken at these times."""
        places = torch.from_numpy(pd.Index(self.names, dtype=object).get_indexer(names))
        found = Timings(*(torch.cat([x, x.new_zeros(1, *x.shape[1:])]) for x in self.timings))
        shears = torch.diag(middles.new_ones(TIMING)).repeat(len(names), 1, 1)
        shears[places >= 0, 0, PACE] = self.middles[places[places >= 0]] - middles[places >= 0]
        return found.take(places).transformed(shears)

    def rows(self, timing: Tensor, middles: Tensor, noise: Tensor) -> Tensor:
        """``(draws, subjects, p)`` of the shapes' model, from timings at the times ``middles``.

        The sources are drawn with the standard normal ``noise``.
        """
        stages, paces = timing.unbind(-1)
        stages = stages + paces * (self.middles - middles)
        moved = torch.stack([stages, paces], -1) - self.timings.points
        sources = self.sources + (self.gains @ moved[..., None])[..., 0]
        sources = sources + (self.roots @ noise[..., None])[..., 0]
        return torch.cat([stages[..., None], paces.log()[..., None], sources], -1)


def timings_by_visit(
    subjects: pd.Series, times: np.ndarray, shapes: ShapeEvidence | None
) -> Timings:
    """Each of a subject's visits holds an equal share of their timing's log-likelihood."""
    groups = pd.Series(times).groupby(subjects.to_numpy(object))
    middles, shares = tensor(groups.transform("mean")), 1 / tensor(groups.transform("size"))
    if shapes is None:
        zeros = middles.new_zeros(len(middles), TIMING, TIMING)
        return Timings(zeros[:, 0], zeros[:, 0, 0], zeros[:, 0], zeros)
    points, heights, slopes, curvatures = shapes.for_subjects(list(subjects), middles)
    return Timings(
        points, shares * heights, shares[:, None] * slopes, shares[:, None, None] * curvatures
    )
