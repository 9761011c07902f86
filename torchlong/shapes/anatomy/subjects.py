"""What is each subject's own: an anatomy, and a change beside the population's."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.blocks.outcomes.contrasts import Outlook
from torchlong.model.model import EFFECTS
from torchlong.model.panel import Occasions
from torchlong.model.parameters import prefixed, tensor
from torchlong.sampler.protocol import Values
from torchlong.shapes.anatomy.law import AnatomyTrajectory
from torchlong.shapes.space import Objects

_OWN = "own_"


class Own(NamedTuple):
    """By subject. Series are padded to ``n`` visits, and the shapes' arrays are in float32.

    Attributes
    ----------
    draws, labels
        ``(draws, p)`` of their random effects' posterior, and the class of each.
    offsets, progress
        What is added to the mean factors of those draws, so that their mean over the visits is the
        one that was measured at; and the progress there.
    remainders, changes, centres
        ``(m, d)``: the way from their curve to their shape at the time ``centres``, and the slope
        that their covariates give it.
    drifts
        ``(velocities, m, d)``: how that way changes with the progress.
    trends, bends
        Their own change, a cubic spline: its slope ``(k,)``, and ``(n, k)`` the visits' factors.
    times, paces, own_times
        ``(n,)`` of the visits; their mean pace; and ``(n,)`` those that their own change runs by.
    weights, scales
        ``(objects, n)`` of the visits, and ``(objects,)`` of their own change.
    jacobians, headings
        ``(k, velocities)``: how the progress moves each harmonic. And their velocity.
    slopes
        ``(m,)``: how fast the observed shapes move outward at each vertex, by least squares.
    unexplained
        ``(n, m)``: what their curve leaves of that motion at each visit, if there are visit
        covariates.
    deviations
        ``(m,)``: of the posterior of their rate, for a known population.
    """

    draws: Tensor
    labels: Tensor
    offsets: Tensor
    progress: Tensor
    remainders: Tensor
    changes: Tensor
    centres: Tensor
    drifts: Tensor
    trends: Tensor
    bends: Tensor
    times: Tensor
    paces: Tensor
    own_times: Tensor
    weights: Tensor
    scales: Tensor
    jacobians: Tensor
    headings: Tensor
    slopes: Tensor
    unexplained: Tensor
    deviations: Tensor

    def take(self, rows: Any) -> "Own":
        return Own(*(x[rows] for x in self))


@dataclass(frozen=True, eq=False)
class OwnAnatomies:
    """The posterior mean shapes of the subjects of those ``names``."""

    trajectory: AnatomyTrajectory
    names: pd.Index
    own: Own

    @classmethod
    def restore(cls, trajectory: AnatomyTrajectory, names: Any, tensors: Values) -> "OwnAnatomies":
        return cls(trajectory, pd.Index(names), Own(**prefixed(tensors, _OWN)))

    def tensors(self) -> Values:
        return {_OWN + name: x for name, x in self.own._asdict().items()}

    @property
    def hidden_onset(self) -> float:
        """The share of the variance of an onset that a usual subject's posterior keeps."""
        timing, draws = self.trajectory.timing, self.own.draws[..., 0]
        return (
            draws.var(1).median() / timing.model.effects.stds(timing.values[EFFECTS])[0] ** 2
        ).item()

    def places(self, subjects: Any) -> Tensor:
        return torch.from_numpy(self.names.get_indexer(subjects))

    def points(self, subjects: Any, times: np.ndarray, design: Tensor | None = None) -> np.ndarray:
        """``(visits, m, d)``. With no ``design``, all visit covariates are at their reference."""
        trajectory, own, places, when = (
            self.trajectory,
            self.own,
            self.places(subjects),
            tensor(times),
        )
        layout, harmonics, law = trajectory.ruler.layout, trajectory.ruler.harmonics, trajectory.law
        factors = self.factors(places, when, design)
        ahead = factors[:, : own.progress.shape[1]] - own.progress[places]
        points = trajectory.points(factors) + own.remainders[places]
        points += (when - own.centres[places])[:, None, None] * own.changes[places]
        points += (ahead[..., None, None] * own.drifts[places]).sum(1)
        since, covariances, _ = (
            x[:, harmonics.objects] for x in self.outlook(places, when, factors)
        )
        fields = since * own.trends[places] + (covariances.mT * own.bends[places]).sum(1)
        if design is not None:
            fields += design @ law.coefficients[: design.shape[1]]

        def moved(some: Tensor, coefficients: Tensor) -> Tensor:
            return layout.untangled(trajectory.ruler.displaced(some, coefficients))

        return trajectory.batched(moved, points, fields).numpy()

    def factors(self, places: Tensor, times: Tensor, design: Tensor | None) -> Tensor:
        """Their posterior means."""
        draws = drawn_factors(self.trajectory, self.own.draws, self.own.labels, places, times)
        return self.trajectory.shifted(draws.mean(0) + self.own.offsets[places], design)

    def mean_factors(self) -> Tensor:
        """``(subjects, f)``, in the middle of their visits."""
        return self.factors(self.places(self.names), self.own.centres, None)

    @cached_property
    def mean_volumes(self) -> Tensor:
        """``(subjects, objects)``: of their shapes there."""
        shapes = self.trajectory.points(self.mean_factors()) + self.own.remainders
        return self.trajectory.batched(self.trajectory.ruler.layout.volumes, shapes)

    def series(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """``(visits, objects, n)``: the times and the weights of each one's subject's contrasts."""
        own, weights = self.own, self.own.weights[places]
        times = (own.own_times[places] - own.own_times[places, :1]) / self.trajectory.law.span
        return times[:, None].expand_as(weights), weights

    def outlook(self, places: Tensor, times: Tensor, factors: Tensor) -> Outlook:
        """By visit and object."""
        when = self.trajectory.own_times(times, factors, self.own.paces[places])
        since = (when - self.own.own_times[places, 0]) / self.trajectory.law.span
        return Outlook.of(*self.series(places), since[:, None])

    def observe(self, subjects: Any, times: np.ndarray, design: Tensor | None = None) -> Objects:
        return self.trajectory.objects(self.points(subjects, times, design))


def drawn_factors(
    trajectory: AnatomyTrajectory, draws: Tensor, labels: Tensor, subject: Tensor, times: Tensor
) -> Tensor:
    """``(draws, visits, f)``, of effects ``(subjects, draws, p)``, with no visit covariates."""
    model, values = trajectory.timing.model, trajectory.timing.values
    each, classes = (x[subject].transpose(0, 1).flatten(0, 1) for x in (draws, labels))
    when, own = times.repeat(draws.shape[1]), classes if model.classes > 1 else None
    # Each draw at each visit counts as a subject who was seen once.
    at = Occasions(torch.ones_like(classes).cumsum(0) - 1, when, 0 * when, each[:, :0])
    rows = model.coordinates(values, when, own).rows(each)
    return model.curves(values, rows, own, at)[0].unflatten(0, (-1, len(times)))
