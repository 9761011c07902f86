"""The scores' model with the shapes' timings beside it, as the sampler sees it."""

import torch
from torch import Tensor

from torchlong.models.clock.evidence import Timings
from torchlong.models.clock.link import DEPARTURES, Link
from torchlong.models.effects import GeodesicEffects
from torchlong.models.mixed import MixedDensity
from torchlong.models.scores.density import CurveDensity, ExtendedDensity
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Latent, Values, Watched

_LINK = len(Link._fields)
_AGREEMENT_ERROR = 1.5  # of a correlation between noisy effects, times the root of their number


class ClockDensity(ExtendedDensity):
    """The population block ends with the link. The misfit ends with the shapes' log-likelihood.

    ``spread`` is the deviation of the shapes' own onsets.
    """

    effects: GeodesicEffects

    def __init__(self, scores: CurveDensity, timings: Timings, spread: Tensor) -> None:
        self._timings, (means, deviations) = timings, Link.prior(spread)
        super().__init__(scores, means, deviations, deviations, means.new_ones(len(DEPARTURES)))

    def _keep(self, rows: slice) -> None:
        super()._keep(rows)
        self._timings = self._timings.take(self.visits.members)

    marked_misfit = MixedDensity.marked_misfit  # its misfit and markers are more than curves

    def markers(self, trajectory: Tensor, individual: Tensor, visits: Visits) -> Tensor:
        """The scores, and the shapes' stage."""
        stages, paces = visits.each(Link(*trajectory[-_LINK:]).timing(individual)).T
        stages = visits.unit * (stages + paces * visits.offset)
        return torch.column_stack([super().markers(trajectory, individual, visits), stages])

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
        moved = torch.stack(Link(*link).expanded(expansion.slide, expansion.pace))
        return self._joined(self.inner.expand(own, parameters, step), moved, latent.individual)

    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        own, link = self.split(latent)
        spreads = (parameters[f"{x}_variance"].sqrt() for x in ("time_shift", "log_acceleration"))
        onsets, paces = Link(*link).correlations(*spreads)
        error = torch.full_like(paces, _AGREEMENT_ERROR / self.visits.size**0.5)
        agreement = {
            "onset_correlation": Watched(onsets, error),
            "pace_correlation": Watched(paces, error),
        }
        return self.inner.watch(own, parameters) | agreement
