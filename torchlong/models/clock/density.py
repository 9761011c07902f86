"""The scores' model with the shapes' timings beside it, as the sampler sees it."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlong.models.clock.evidence import Timings
from torchlong.models.clock.link import DEPARTURES, SCORES, Link
from torchlong.models.effects import GeodesicEffects
from torchlong.models.geodesic.density import GeodesicDensity
from torchlong.models.scores.density import POPULATION, CurveDensity
from torchlong.sampler.protocol import Latent, Values, Watched

_LINK = len(Link._fields)
_AGREEMENT_ERROR = 1.5  # of a correlation between noisy effects, times the root of their number


class ClockDensity(CurveDensity):
    """The population block ends with the link. The misfit ends with the shapes' log-likelihood.

    ``spread`` is the deviation of the shapes' own onsets.
    """

    effects: GeodesicEffects

    def __init__(self, scores: GeodesicDensity, timings: Timings, spread: Tensor) -> None:
        self.scores, self._timings = scores, timings
        (block,), (means, deviations) = scores.blocks, Link.prior(spread)
        own_scales, scales = scores.scales
        own_scales = torch.cat([own_scales, means.new_ones(len(DEPARTURES))])
        prior_mean, scales = torch.cat([block.prior_mean, means]), torch.cat([scales, deviations])
        super().__init__(scores.observations, scores.effects, prior_mean, scales, own_scales)
        widths = torch.cat([torch.as_tensor(block.prior_std), deviations[None]], 1)
        self.blocks = [replace(self.blocks[0], prior_std=widths)]

    def split(self, latent: Latent) -> tuple[Latent, Link]:
        """The scores' own variables, and the link."""
        population = latent.population[POPULATION]
        own = Latent({POPULATION: population[:-_LINK]}, latent.individual[:, SCORES])
        return own, Link(*population[-_LINK:])

    def _keep(self, rows: slice) -> None:
        super()._keep(rows)
        self.scores = self.scores.select(self.visits.members)
        self._timings = self._timings.take(self.visits.members)

    def predict(self, population: Tensor, individual: Tensor) -> Tensor:
        return self.scores.predict(population[:-_LINK], individual[:, SCORES])

    def misfit(self, trajectory: Tensor, individual: Tensor) -> Tensor:
        of_shapes = self._timings.log_likelihood(Link(*trajectory[-_LINK:]).timing(individual))
        return torch.column_stack([super().misfit(trajectory, individual), of_shapes])

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor:
        return super().log_likelihood(misfit[:, :-1], parameters) + misfit[:, -1]

    def statistics(self, individual: Tensor, misfit: Tensor, parameters: Values) -> Values:
        return super().statistics(individual, misfit[:, :-1], parameters)

    def _curvatures(
        self, population: Tensor, individual: Tensor, parameters: Values
    ) -> tuple[Tensor, Tensor]:
        own, shared = super()._curvatures(population, individual, parameters)
        jacobian = self._jacobian(
            lambda block, rows: Link(*block[-_LINK:]).timing(rows), population, individual
        )
        added, p = jacobian.mT @ self._timings.curvatures @ jacobian, individual.shape[1]
        return own + added[:, :p], shared + added[:, p:, p:].sum(0)

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        """The scores' own expansion, which the link follows."""
        own, link = self.split(latent)
        expansion = self.effects.expand(own.individual, parameters, step)[1]
        population, individual = self.scores.expand(own, parameters, step)
        link = link.expanded(expansion.slide, expansion.pace)
        block = torch.cat([population[POPULATION], torch.stack(link)])
        departures = latent.individual[:, SCORES.stop :]
        return Latent({POPULATION: block}, torch.cat([individual, departures], 1))

    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        own, link = self.split(latent)
        spreads = (parameters[f"{x}_variance"].sqrt() for x in ("time_shift", "log_acceleration"))
        onsets, paces = link.correlations(*spreads)
        error = torch.full_like(paces, _AGREEMENT_ERROR / self.visits.size**0.5)
        agreement = {
            "onset_correlation": Watched(onsets, error),
            "pace_correlation": Watched(paces, error),
        }
        return self.scores.watch(own, parameters) | agreement
