"""What every joint density is made of: a law of the individual effects, and a noise."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from typing import Any, Protocol, Self

import torch
from torch import Generator, Tensor

from torchlong.chunks import Chunks
from torchlong.models.prior import Prior
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Values
from torchlong.workers import Workers


class Effects(Protocol):
    """The individual effects: their prior, and the short cuts of the sampler's protocol."""

    def prior(self, parameters: Values, size: int) -> Prior:
        """Of rows of that size."""

    def statistics(self, individual: Tensor) -> Values: ...

    def maximise(self, statistics: Values) -> Values: ...

    def prior_information(self, individual: Tensor, parameters: Values) -> Tensor: ...


class Likelihood(Protocol):
    """The law of the residuals, likewise."""

    def select(self, span: slice) -> Self: ...

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor: ...

    def statistics(self, misfit: Tensor, parameters: Values) -> Values: ...

    def maximise(self, statistics: Values) -> Values: ...


class MixedDensity(ABC):
    """The part of the sampler's protocol that those two settle."""

    effects: Effects
    noise: Likelihood
    visits: Visits
    chunks: Chunks
    _reported = False

    @property
    def workers(self) -> Workers:
        return self.visits.workers

    @abstractmethod
    def misfit(self, trajectory: Any, individual: Tensor) -> Tensor: ...

    @abstractmethod
    def _keep(self, rows: slice) -> None:
        """Cut the data down to some visits."""

    @abstractmethod
    def markers(self, trajectory: Any, individual: Tensor, visits: Visits) -> Tensor:
        """``(visits, m)``: what a hazard reads at these times, in the user's units."""

    def marked_misfit(
        self, trajectory: Any, individual: Tensor, both: Visits
    ) -> tuple[Tensor, Tensor]:
        """The misfit; and the markers at what follows the own visits among ``both``."""
        markers = self.markers(trajectory, individual, both)[len(self.visits.subject) :]
        return self.misfit(trajectory, individual), markers

    def select(self, span: slice) -> Self:
        if span.stop - span.start == len(self.visits.names):
            return self
        some = copy(self)
        some.visits = self.visits.select(span)
        some.effects = replace(self.effects, visits=some.visits)  # type: ignore[type-var]
        some.noise = self.noise.select(span)
        some._keep(some.visits.rows)
        return some

    def chunked_misfit(self, trajectory: Any, individual: Tensor) -> Tensor:
        parts = self.chunks.map(lambda span: self.select(span).misfit(trajectory, individual[span]))
        return torch.cat(parts)

    def as_reported(self) -> Any:
        other = copy(self)
        other._reported = True
        return other

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor:
        return self.noise.log_likelihood(misfit, parameters)

    def log_prior(self, individual: Tensor, parameters: Values) -> Tensor:
        prior = self.effects.prior(parameters, individual.shape[1])
        return (prior.log_prob_of_effects if self._reported else prior.log_prob)(individual)

    def draw_prior(self, individual: Tensor, parameters: Values, generator: Generator) -> Tensor:
        return self.effects.prior(parameters, individual.shape[1]).draw(generator)

    def statistics(self, individual: Tensor, misfit: Tensor, parameters: Values) -> Values:
        of_noise = self.noise.statistics(misfit, parameters)
        return self.workers.sums(self.effects.statistics(individual) | of_noise)

    def maximise(self, statistics: Values) -> Values:
        return self.effects.maximise(statistics) | self.noise.maximise(statistics)
