"""What a subject's shapes say of their stage and pace, and that evidence beside their scores.

The shapes' log-likelihood is quadratic in the stage, the pace and the sources. So the sources are
integrated out exactly, and a quadratic in two numbers stands for all of a subject's meshes.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.models.evidence import Scores
from torchlong.models.noise_laws import Noise
from torchlong.models.subjects import Subjects
from torchlong.models.warp import PACE, SOURCES, TIMING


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
        evidence, noise, count = subjects.evidence, subjects.population.noise, rows.shape[1]
        factors, axes = subjects.predict(rows[None]), torch.diag(rows.new_ones(count))
        # How a visit's stage and sources move with the subject's stage, pace and sources.
        jacobian = torch.cat([axes[:1], axes[SOURCES]]).repeat(len(subjects.times), 1, 1)
        jacobian[:, 0, PACE] = subjects.times - subjects.middles[subjects.subject]
        heights = subjects.total(evidence.log_likelihood(factors, noise))[0]
        slopes = subjects.total((evidence.slopes(factors, noise)[..., None] * jacobian).sum(-2))[0]
        curvatures = subjects.total(
            jacobian.mT @ evidence.weighted(factors, jacobian[None], noise)
        )[0]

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
        return cls(
            subjects.names, subjects.middles, timings, rows[:, SOURCES] + moves, gains, roots
        )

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


class Clocked(NamedTuple):
    """The evidence of both channels, by visit. Its curves are the scores, and then the timing.

    Each of a subject's visits holds an equal share of their :class:`Timings`.
    """

    values: Tensor
    seen: Tensor
    sides: Tensor
    points: Tensor
    heights: Tensor
    gradients: Tensor
    curvatures: Tensor

    @classmethod
    def of(
        cls,
        scores: Scores,
        subjects: pd.Series,
        times: np.ndarray,
        shapes: ShapeEvidence | None,
    ) -> "Clocked":
        groups = pd.Series(times).groupby(subjects.to_numpy(object))
        middles = scores.values.new_tensor(groups.transform("mean").to_numpy(copy=True))
        shares = 1 / middles.new_tensor(groups.transform("size").to_numpy(copy=True))
        if shapes is None:
            zeros = middles.new_zeros(len(middles), TIMING, TIMING)
            return cls(*scores, zeros[:, 0], zeros[:, 0, 0], zeros[:, 0], zeros)
        points, heights, slopes, curvatures = shapes.for_subjects(list(subjects), middles)
        shared = shares * heights, shares[:, None] * slopes, shares[:, None, None] * curvatures
        return cls(*scores, points, *shared)

    @property
    def scores(self) -> Scores:
        return Scores(self.values, self.seen, self.sides)

    def log_likelihood(self, predicted: Tensor, noise: Noise) -> Tensor:
        scores, timing = predicted.tensor_split([-TIMING], -1)
        return self.scores.log_likelihood(scores, noise) + self._timings.log_likelihood(timing)

    def slopes(self, predicted: Tensor, noise: Noise) -> Tensor:
        scores, timing = predicted.tensor_split([-TIMING], -1)
        return torch.cat([self.scores.slopes(scores, noise), self._timings.gradient(timing)], -1)

    def weighted(self, predicted: Tensor, changes: Tensor, noise: Noise) -> Tensor:
        of_scores, of_timing = changes.tensor_split([-TIMING], -2)
        weighted = self.scores.weighted(predicted[..., :-TIMING], of_scores, noise)
        return torch.cat([weighted, self.curvatures @ of_timing], -2)

    @property
    def _timings(self) -> Timings:
        return Timings(self.points, self.heights, self.gradients, self.curvatures)
