"""What each density of shapes is made of: a distribution of the random effects, and a noise."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from typing import Any, Protocol, Self

import torch
from torch import Generator, Tensor

from torchlong.chunks import Chunks
from torchlong.sampler.blocks import Block
from torchlong.sampler.protocol import Densities, Latent, Values, Watched
from torchlong.shapes.sampling.effects import GeodesicEffects
from torchlong.shapes.sampling.visits import Visits
from torchlong.workers import Workers


class Likelihood(Protocol):
    """The distribution of the residuals, with its M-step."""

    def select(self, span: slice) -> Self: ...

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor: ...

    def statistics(self, misfit: Tensor, parameters: Values) -> Values: ...

    def maximise(self, statistics: Values) -> Values: ...


class MixedDensity(ABC):
    """The part of the sampler's protocol that those two settle."""

    effects: GeodesicEffects
    noise: Likelihood
    visits: Visits
    chunks: Chunks
    blocks: list[Block]
    _reported = False

    @property
    def workers(self) -> Workers:
        return self.visits.workers

    @abstractmethod
    def trajectory(self, population: Values) -> Any: ...

    @abstractmethod
    def misfit(self, trajectory: Any, individual: Tensor) -> Tensor:
        """``(subjects, k)``: all that the likelihood needs. No parameter changes it."""

    @abstractmethod
    def information(self, latent: Latent, parameters: Values) -> Values: ...

    @abstractmethod
    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent: ...

    @abstractmethod
    def watch(
        self, latent: Latent, parameters: Values, information: Values
    ) -> dict[str, Watched]: ...

    @abstractmethod
    def _keep(self, rows: slice) -> None:
        """Cut the data down to some visits."""

    def select(self, span: slice) -> Self:
        if span.stop - span.start == len(self.visits.names):
            return self
        some = copy(self)
        some.visits = self.visits.select(span)
        some.effects = replace(self.effects, visits=some.visits)
        some.noise = self.noise.select(span)
        some._keep(some.visits.rows)
        return some

    def chunked_misfit(self, trajectory: Any, individual: Tensor) -> Tensor:
        parts = self.chunks.map(lambda span: self.select(span).misfit(trajectory, individual[span]))
        return torch.cat(parts)

    def as_reported(self) -> Self:
        """With the prior of the effects that users see, whose mode is not that of the rows."""
        other = copy(self)
        other._reported = True
        return other

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor:
        return self.noise.log_likelihood(misfit, parameters)

    def log_prior(self, individual: Tensor, parameters: Values) -> Tensor:
        prior = self.effects.prior(parameters, individual.shape[1])
        return (prior.log_prob_of_effects if self._reported else prior.log_prob)(individual)

    def densities(self, trajectory: Any, latent: Latent, parameters: Values) -> Densities:
        misfit = self.misfit(trajectory, latent.individual)
        prior = self.log_prior(latent.individual, parameters)
        return Densities(self.log_likelihood(misfit, parameters), prior, misfit)

    def draw_prior(self, latent: Latent, parameters: Values, generator: Generator) -> Latent:
        prior = self.effects.prior(parameters, latent.individual.shape[1])
        return latent._replace(individual=prior.draw(generator))

    def effect_statistics(self, latent: Latent, parameters: Values) -> Values:
        return self.workers.sums(self.effects.statistics(latent.individual))

    def data_statistics(self, latent: Latent, misfit: Tensor, parameters: Values) -> Values:
        return self.workers.sums(self.noise.statistics(misfit, parameters))

    def maximise(self, statistics: Values) -> Values:
        return self.effects.maximise(statistics) | self.noise.maximise(statistics)
