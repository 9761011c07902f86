"""What all models of numbers share: one population block, and Gauss-Newton curvatures."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlong.chunks import Chunks
from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.messages import some
from torchlong.models.mixed import Effects, MixedDensity
from torchlong.models.noise_laws import NoiseLaw
from torchlong.models.scores.law_checks import blaming
from torchlong.models.scores.observations import GeneralObservations, Observations
from torchlong.sampler.blocks import Block
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Values, Watched, cross

POPULATION = "population"

_PRIOR_WIDTH = 20  # in the coordinates' own scales: all but flat
_CELL_BYTES = 2048  # generous, so that a chunk's many small tensors stay in the cache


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
        observations: Observations | GeneralObservations,
        effects: Effects,
        prior_mean: Tensor,
        scales: Tensor,
        individual_scales: Tensor,
    ) -> None:
        self.observations = observations
        self.visits, self.effects = observations.visits, effects
        self.noise = observations.noise
        self.blocks = [Block(POPULATION, prior_mean, _PRIOR_WIDTH * scales[None], mixed=True)]
        self.scales = individual_scales, scales
        self._nudges = torch.diag(1e-7 * torch.cat([individual_scales, scales]))
        cost = len(observations.features) * max(_CELL_BYTES, 32 * len(self._nudges))
        self.chunks = Chunks(cost * self.visits.counts, scales.device)

    def adopt(self, law: NoiseLaw, cohort: Cohort, latent: Latent, parameters: Values) -> Values:
        """Change from Gaussian noise, under which the start was found. Gives the new parameters."""
        assert isinstance(self.observations, Observations) and cohort.values is not None
        self.observations = GeneralObservations(self.observations, cohort.values, law, parameters)
        self.noise = self.observations.noise
        parameters = {k: x for k, x in parameters.items() if k != "noise_variance"}
        parameters |= self.observations.noise.start()
        misfit = self.chunked_misfit(latent.population[POPULATION], latent.individual)
        with blaming(law, "log_prob"):
            finite = self.log_likelihood(misfit, parameters).isfinite().tolist()
        own = [x for x, ok in zip(self.visits.names, finite, strict=True) if not ok]
        if lost := self.workers.join(own):
            raise InputError(
                f"Under the noise law {type(law).__name__}, the subjects {some(lost)} have "
                "impossible values at the starting curves. Check that the law allows those, and "
                "choose a model whose curves stay where the law is defined, such as the logistic."
            )
        return parameters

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
        p, curves = individual.shape[1], self.predict(population, individual)
        roots = self.observations.precisions(curves, parameters).sqrt()
        jacobian = self._jacobian(self.predict, population, individual) * roots[..., None]
        jacobian = jacobian.nan_to_num(0.0, 0.0, 0.0)
        shared = jacobian[..., p:].flatten(0, 1)
        return self.visits.total(jacobian[..., :p].mT @ jacobian), shared.T @ shared

    def _jacobian(
        self, function: Callable[[Tensor, Tensor], Tensor], population: Tensor, individual: Tensor
    ) -> Tensor:
        """In the effects and then the block. One nudge of an effect serves all subjects at once."""
        p, base = individual.shape[1], function(population, individual)
        changes = [function(population + n[p:], individual + n[:p]) - base for n in self._nudges]
        return torch.stack(changes, -1) / self._nudges.diagonal()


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
