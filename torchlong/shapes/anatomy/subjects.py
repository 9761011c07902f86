"""What is each subject's own: an anatomy, and a change beside the population's."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.model.model import EFFECTS
from torchlong.blocks.outcomes.contrasts import Outlook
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
        ``(m, d)``: the way from their curve to their shape at the time ``centres``, and its slope.
    drifts
        ``(velocities, m, d)``: how that way changes with the progress.
    bends
        ``(n, k)``: the factors of the visits in the rest of their own change, a cubic spline.
    times, weights, scales
        ``(n,)`` of the visits; ``(objects, n)``; and ``(objects,)`` of their own change.
    jacobians, headings
        ``(k, velocities)``: how the progress moves each harmonic. And their velocity.
    slopes, levers
        ``(m,)``: how fast the observed shapes move outward at each vertex, by least squares; and
        ``(objects,)`` the weighted sums of squared times behind that.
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
    bends: Tensor
    times: Tensor
    weights: Tensor
    scales: Tensor
    jacobians: Tensor
    headings: Tensor
    slopes: Tensor
    levers: Tensor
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
        if draws.shape[1] == 1:
            return float(self.trajectory.departures["anatomy_along"].mean() > 0.5)
        return (draws.var(1).median() / timing.values[EFFECTS]["std"][0] ** 2).item()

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
        draws = drawn_factors(trajectory, own.draws, own.labels, places, when)
        factors = trajectory.shifted(draws.mean(0) + own.offsets[places], design)
        ahead = factors[:, : own.progress.shape[1]] - own.progress[places]
        points = trajectory.points(factors) + own.remainders[places]
        points += (when - own.centres[places])[:, None, None] * own.changes[places]
        points += (ahead[..., None, None] * own.drifts[places]).sum(1)
        covariances = self.outlook(places, when).covariances[:, harmonics.objects]
        fields = (covariances.mT * own.bends[places]).sum(1)
        if design is not None:
            fields += design @ law.coefficients[: design.shape[1]]
        pairs = zip(points.numpy(), fields.numpy(), strict=True)
        return np.stack([layout.untangled(trajectory.ruler.displaced(*x)) for x in pairs])

    def outlook(self, places: Tensor, times: Tensor) -> Outlook:
        """By visit and object."""
        own, span = self.own, self.trajectory.law.span
        weights, centres = own.weights[places], own.centres[places, None]
        visits = ((own.times[places] - centres) / span)[:, None].expand_as(weights)
        return Outlook.of(visits, weights, (times[:, None] - centres) / span)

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
