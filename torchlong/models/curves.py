"""What all models of numbers share: Gaussian residuals, missing cells, Gauss-Newton curvatures."""

from abc import abstractmethod
from copy import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlong.chunks import Chunks
from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.models.mixed import Effects, MixedDensity
from torchlong.models.noise import GaussianNoise
from torchlong.models.visits import Visits
from torchlong.sampler.blocks import Block
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Values, Watched, cross

POPULATION = "population"
NOISES = ("shared", "per-feature")

_PRIOR_WIDTH = 20  # in the coordinates' own scales: all but flat
_CELL_BYTES = 2048  # generous, so that a chunk's many small tensors stay in the cache


class Observations:
    """A cohort's values ``(visits, features)``, with zero weight where they are missing.

    ``unit (features,)`` is the size of one of their units in the user's.
    """

    def __init__(
        self,
        cohort: Cohort,
        values: np.ndarray,
        visits: Visits,
        noise: str,
        unit: np.ndarray,
        weights: Tensor | None = None,
    ) -> None:
        self.visits, self.features, self.shared = visits, cohort.columns.features, noise == "shared"
        self.unit = visits.middle.new_tensor(unit)
        cells = visits.middle.new_tensor(values)
        self.seen, self.values = cells.isfinite().double(), cells.nan_to_num(0.0)
        self.weights = self.seen if weights is None else self.seen * weights
        variances = cells.new_tensor(np.nanvar(values, axis=0))
        counts, floor = visits.total(self.seen), 1e-8 * self._channels(variances * len(values))
        self.noise = GaussianNoise(self._channels(counts), floor, self._channels(counts.sum(0)))

    def part(self, visits: Visits) -> "Observations":
        """Of some of the subjects."""
        some, rows = copy(self), visits.rows
        some.visits, some.seen = visits, self.seen[rows]
        some.values, some.weights = self.values[rows], self.weights[rows]
        some.noise = replace(self.noise, dimensions=self.noise.dimensions[visits.members])
        return some

    def misfit(self, predicted: Tensor) -> Tensor:
        return self.visits.total(self._channels(self.weights * (predicted - self.values).square()))

    def noise_std(self, parameters: Values) -> float | list[float]:
        """In the user's units: one number if one serves every feature."""
        deviations = (parameters["noise_variance"].sqrt() * self.unit).tolist()
        one = len(set(deviations)) == 1 and (self.shared or len(deviations) == 1)
        return deviations[0] if one else deviations

    def watch(self, parameters: Values) -> dict[str, Watched]:
        return self.noise.watch(parameters, self.unit, self.features, 0.01)

    def _channels(self, values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True) if self.shared else values


class CurveDensity(MixedDensity):
    """Implements the sampler's protocol, given curves, with the population in one block.

    Parameters
    ----------
    prior_mean, scales
        ``(q,)``: a value of the block, and a typical size of each coordinate.
    individual_scales
        ``(p,)``: likewise.
    """

    def __init__(
        self,
        observations: Observations,
        effects: Effects,
        prior_mean: Tensor,
        scales: Tensor,
        individual_scales: Tensor,
    ) -> None:
        self.observations, self.visits, self.effects = observations, observations.visits, effects
        self.noise = observations.noise
        self.blocks = [Block(POPULATION, prior_mean, _PRIOR_WIDTH * scales[None], mixed=True)]
        self._nudges = torch.diag(1e-7 * torch.cat([individual_scales, scales]))
        cost = len(observations.features) * max(_CELL_BYTES, 32 * len(self._nudges))
        self.chunks = Chunks(cost * self.visits.counts, scales.device)

    def _keep(self, rows: slice) -> None:
        self.observations = self.observations.part(self.visits)

    @abstractmethod
    def predict(self, population: Tensor, individual: Tensor) -> Tensor:
        """``(visits, features)``."""

    @abstractmethod
    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent: ...

    @abstractmethod
    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]: ...

    def trajectory(self, population: Values) -> Tensor:
        return population[POPULATION]

    def misfit(self, trajectory: Tensor, individual: Tensor) -> Tensor:
        return self.observations.misfit(self.predict(trajectory, individual))

    def information(self, latent: Latent, parameters: Values) -> Values:
        population, individual = latent.population[POPULATION], latent.individual
        parts = self.chunks.map(
            lambda span: self.select(span)._curvatures(population, individual[span], parameters)
        )
        subjects, p = torch.cat([own for own, _ in parts]), individual.shape[1]
        return {
            INDIVIDUAL: subjects[..., :p] + self.effects.prior_information(individual, parameters),
            cross(POPULATION): subjects[..., p:],
            POPULATION: self.workers.sum(torch.stack([shared for _, shared in parts]).sum(0))[None],
        }

    def _curvatures(
        self, population: Tensor, individual: Tensor, parameters: Values
    ) -> tuple[Tensor, Tensor]:
        """By finite differences. One nudge of an effect serves all subjects at once."""
        p, base = individual.shape[1], self.predict(population, individual)
        changes = [
            self.predict(population + n[p:], individual + n[:p]) - base for n in self._nudges
        ]
        roots = (self.observations.weights / parameters["noise_variance"]).sqrt()
        jacobian = torch.stack(changes, -1) / self._nudges.diagonal() * roots[..., None]
        jacobian = jacobian.nan_to_num(0.0, 0.0, 0.0)
        shared = jacobian[..., p:].flatten(0, 1)
        return self.visits.total(jacobian[..., :p].mT @ jacobian), shared.T @ shared


def schedule(values: np.ndarray, cheap: bool = True) -> dict[str, int]:
    """The fast sampler's settings, for quick iterations and weakly informed effects.

    A small cohort of cheap curves can afford to average for longer, and has the most need to.
    """
    return {
        "iterations": 20_000,
        "window": 160,
        "review_every": 20,
        "start_rounds": 0,
        "redraws": 2 if cheap else 1,
        "averaging": min(1000, max(250, 1_250_000 // values.size)) if cheap else 250,
        "patience": 50,
    }


def checked_values(cohort: Cohort, visits: Visits, model: str, least_subjects: int) -> np.ndarray:
    """The cohort's numbers, unless they are too few or too dull to identify the model."""
    if cohort.values is None:
        raise InputError(
            f"The {model} model fits numbers, but this table has meshes. Use --model shape."
        )
    subject, seen = visits.subject.cpu().numpy(), np.isfinite(cohort.values)
    count = len(np.unique(subject[seen.any(1)]))
    if count < least_subjects:
        raise InputError(
            f"This cohort is too small: with these options, the {model} model needs at least "
            f"{least_subjects} subjects with values to tell how they vary. It has {count}."
        )
    for name, column, mask in zip(cohort.columns.features, cohort.values.T, seen.T, strict=True):
        if len(np.unique(column[mask])) < 2:
            fault = "is always the same" if mask.any() else "is empty"
            raise InputError(
                f"{name!r} {fault}, so it has no trajectory. Leave it out of --features."
            )
        repeats = len(set(zip(subject[mask], cohort.times[mask], strict=True))) - len(
            set(subject[mask])
        )
        if repeats < 3:
            raise InputError(
                f"This cohort is too small: {name!r} has {repeats} follow-up values, too few "
                "to tell change from noise. Leave it out of --features, or add visits."
            )
    return cohort.values
