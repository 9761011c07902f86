"""A piecewise model bound to its data, as the sampler sees it."""

from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from torchlong.models.piecewise.effects import CorrelatedEffects
from torchlong.models.piecewise.knots import Knots
from torchlong.models.scores.density import POPULATION, CurveDensity
from torchlong.models.scores.observations import Observations
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Latent, Values, Watched

# Subjects' worth of prior per individual effect. With a few visits each, pace and amplitude stand
# in for one another, and under a weaker prior two seeds wander to different covariances.
PRIOR_WEIGHT = 5


class PiecewiseDensity(CurveDensity):
    """``start_time`` is that of treatment, in the visits' unit. The values have unit deviation.

    ``names`` are those of the individual effects, and ``units (p,)`` their sizes in the user's.
    """

    effects: CorrelatedEffects

    def __init__(
        self,
        observations: Observations,
        start_time: float,
        margin: Tensor | None,
        start: Knots,
        names: list[str],
    ) -> None:
        self.start_time, self.margin, self.names = start_time, margin, names
        self.gaussian = observations  # for the levels of the guesses, whatever the noise law
        self._shape, pieces = start.values.shape, len(start.log_durations)
        ones = start.values.new_ones(pieces)
        unit = ones.new_full((1,), observations.visits.unit)
        self.units = torch.cat([ones, unit, ones, observations.unit])
        scales = torch.ones_like(self.units)
        self.effects = CorrelatedEffects(observations.visits, 0.1 * scales, 1)
        # What the data leave open stays near the start: a duration within a factor of e or so.
        sizes = Knots(torch.full_like(start.values, 0.25), 0.05 * ones)
        super().__init__(observations, self.effects, self.pack(start), self.pack(sizes), scales)
        axes = torch.diag(scales)
        self._free = torch.cat([axes[:pieces], axes[2 * pieces + 1 :]])
        # How the knots make up for each of those effects: a pace shortens, and a shift raises.
        changes = (Knots(x[3].expand(self._shape), -x[0]) for x in map(start.split, self._free))
        self._follows = torch.stack(list(map(self.pack, changes)))

    def centre_prior(self, covariance: Tensor) -> None:
        """Give the covariance's prior the deviations of the start, so that it suits any cohort."""
        weight = PRIOR_WEIGHT * len(covariance)
        self.effects = CorrelatedEffects(self.visits, covariance.diagonal().sqrt(), weight)

    def with_free_margin(self, margin: Tensor) -> "PiecewiseDensity":
        """For the start alone: the block ends with the standard normal log of a factor on it."""
        free, (block,), one = copy(self), self.blocks, margin.new_ones(1, 1)
        mean = torch.cat([block.prior_mean, 0 * one[0]])
        std = torch.cat([torch.as_tensor(block.prior_std, device=one.device), one], 1)
        free.blocks = [replace(block, prior_mean=mean, prior_std=std)]
        free.margin, free.scales = margin, (self.scales[0], torch.cat([self.scales[1], one[0]]))
        return free

    def pack(self, knots: Knots) -> Tensor:
        return torch.cat([knots.values.flatten(), knots.log_durations])

    def unpack(self, population: Tensor) -> Knots:
        values, log_durations = population.split([self._shape.numel(), self._shape[0] - 1])
        return Knots(values.view(self._shape), log_durations)

    def curves(self, population: Tensor, individual: Tensor, visits: Visits) -> Tensor:
        margin, size = self.margin, self._shape.numel() + self._shape[0] - 1
        if margin is not None and len(population) > size:
            population, margin = population[:size], margin * population[size].exp()
        times = visits.middle[visits.subject] + visits.offset - self.start_time
        return self.unpack(population).observe(visits.each(individual), times, margin)

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        """The mean paces and space shifts pass into the knots, under their prior."""
        population, (block,) = latent.population[POPULATION], self.blocks
        weighted = self.visits.size * self._free @ parameters["precision"]
        held = self._follows / block.prior_std**2
        normal = weighted @ self._free.T + held @ self._follows.T
        from_prior = held @ (block.prior_mean - population)
        pull = weighted @ self.workers.mean(latent.individual) + from_prior
        best = step * torch.linalg.solve_ex(normal, pull).result
        moved = self.unpack(population + best @ self._follows)
        # A last straight piece has a slope but no end, so give it its first.
        if self.margin is None:
            stretch = step * (self.blocks[0].prior_mean[-1] - moved.log_durations[-1])
            moved.values[-1] = torch.lerp(moved.values[-2], moved.values[-1], stretch.exp())
            moved.log_durations[-1] += stretch
        return Latent({POPULATION: self.pack(moved)}, latent.individual - best @ self._free)

    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        knots, share = self.unpack(latent.population[POPULATION]), self.visits.size**-0.5
        deviations = parameters["covariance"].diagonal().sqrt()
        paces, _, amplitudes, _ = knots.split(deviations * share)
        durations = self.visits.unit * knots.log_durations.exp()
        rises = (knots.values.diff(dim=0) * self.observations.unit).norm(dim=1)

        watched = self.observations.watch(parameters)
        groups = (("duration", durations, paces), ("amplitude", rises, amplitudes))
        for label, values, errors in groups:
            for piece, pair in enumerate(zip(values, values * errors.clamp(min=0.01), strict=True)):
                watched[f"{label}_{piece + 1}"] = Watched(*pair)
        # Nobody needs a deviation closer than a few per cent, however many subjects there are.
        values = deviations * self.units
        for name, *both in zip(self.names, values, values * max(0.7 * share, 0.05), strict=True):
            watched[f"{name}_std"] = Watched(*both)
        return watched
