"""What every posterior is made of: a law of the individual effects, and a noise."""

from copy import copy
from typing import Any, Protocol

from torch import Generator, Tensor

from torchlong.models.noise import GaussianNoise
from torchlong.sampler.protocol import Values


class Effects(Protocol):
    """The law of the individual effects; the methods are those of the sampler's protocol."""

    def log_prior(self, individual: Tensor, parameters: Values) -> Tensor: ...

    def draw_prior(
        self, individual: Tensor, parameters: Values, generator: Generator
    ) -> Tensor: ...

    def as_reported(self) -> "Effects": ...

    def statistics(self, individual: Tensor) -> Values: ...

    def maximise(self, statistics: Values) -> Values: ...

    def prior_information(self, individual: Tensor, parameters: Values) -> Tensor: ...


class MixedPosterior:
    """The part of the sampler's protocol that those two settle."""

    effects: Effects
    noise: GaussianNoise

    def as_reported(self) -> Any:
        other = copy(self)
        other.effects = self.effects.as_reported()
        return other

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor:
        return self.noise.log_likelihood(misfit, parameters)

    def log_prior(self, individual: Tensor, parameters: Values) -> Tensor:
        return self.effects.log_prior(individual, parameters)

    def draw_prior(self, individual: Tensor, parameters: Values, generator: Generator) -> Tensor:
        return self.effects.draw_prior(individual, parameters, generator)

    def statistics(self, individual: Tensor, misfit: Tensor) -> Values:
        return self.effects.statistics(individual) | self.noise.statistics(misfit)

    def maximise(self, statistics: Values) -> Values:
        return self.effects.maximise(statistics) | self.noise.maximise(statistics)
