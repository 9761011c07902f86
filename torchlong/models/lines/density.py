"""Free slopes bound to their data, as the sampler sees them.

A subject's coordinates are standard normal, and the block holds the regression and the Cholesky
factor that turn them into intercepts and slopes. Moves of the block then suit sparse data, and
parameter expansion, which is the classical M-step, suits rich data.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlong.models.prior import Prior
from torchlong.models.scores.density import POPULATION, Classes, CurveDensity
from torchlong.models.scores.observations import Observations
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Latent, Values, Watched


@dataclass(frozen=True)
class StandardEffects:
    """Implements :class:`..mixed.Effects`, with nothing to estimate."""

    visits: Visits

    def prior(self, parameters: Values, size: int) -> Prior:
        zeros = self.visits.middle.new_zeros(len(self.visits.names), size)
        return Prior(zeros, zeros[0] + 1)

    def statistics(self, individual: Tensor) -> Values:
        return {}

    def maximise(self, statistics: Values) -> Values:
        return {}

    def prior_information(self, individual: Tensor, parameters: Values) -> Tensor:
        return torch.ones_like(individual).diag_embed()


class LineDensity(CurveDensity):
    """The values have unit deviation. Effects are the intercepts at time 0, and then the slopes.

    ``units`` are the effects' sizes in the user's, and ``names`` are theirs.
    """

    def __init__(self, observations: Observations, names: list[str]) -> None:
        visits, size = observations.visits, len(names)
        self.names, self.course_size = names, size
        self.units = torch.cat([observations.unit, observations.unit / visits.unit])
        self._triangle = tuple(torch.tril_indices(size, size, device=visits.middle.device))
        ones, spreads = visits.middle.new_ones(size), visits.whole.design.square().mean(0).sqrt()
        scales = self.pack(
            torch.cat([ones[:1], 1 / spreads])[:, None] * ones, ones.expand(size, -1)
        )
        super().__init__(observations, StandardEffects(visits), 0 * scales, scales, ones)
        self.blocks = [replace(self.blocks[0], aligned=self._with_signs_of)]

    def pack(self, regression: Tensor, root: Tensor) -> Tensor:
        return torch.cat([regression.flatten(), root[self._triangle]])

    def unpack(self, population: Tensor) -> tuple[Tensor, Tensor]:
        """The means and the covariates' effects ``(1 + terms, p)``, and the factor ``(p, p)``."""
        size = len(self.names)
        regression, entries = population.tensor_split([-len(self._triangle[0])])
        root = entries.new_zeros(size, size).index_put(self._triangle, entries)
        return regression.view(-1, size), root

    def _with_signs_of(self, population: Tensor, other: Tensor) -> Tensor:
        """A column of the factor can change its sign, and the covariance stays the same."""
        regression, root = self.unpack(population)
        opposed = root.diagonal() * self.unpack(other)[1].diagonal() < 0
        return self.pack(regression, torch.where(opposed, -root, root))

    def whole(self, population: Tensor, individual: Tensor) -> Tensor:
        """``(subjects, p)``: each subject's intercepts and slopes."""
        regression, root = self.unpack(population)
        return regression[0] + self.visits.design @ regression[1:] + individual @ root.T

    def lines(self, blocks: Tensor, individual: Tensor) -> Tensor:
        courses = (blocks - blocks[0])[:, None, : self.course_size]
        intercepts, slopes = (self.whole(blocks[0], individual) + courses).chunk(2, -1)
        return torch.cat(
            [torch.addcmul(intercepts, slopes, self.visits.middle[:, None]), slopes], -1
        )

    def expand_classes(
        self, classes: Classes, individual: Tensor, parameters: Values, step: float
    ) -> tuple[Classes, Tensor]:
        counts, sums = classes.totals(individual, self.workers).tensor_split([1], 1)
        means, first = step * sums / counts, classes.blocks[0]
        courses = classes.blocks[:, : self.course_size] + means @ self.unpack(first)[1].T
        population, rows = self.expand(
            Latent({POPULATION: first}, individual - classes.members @ means), parameters, step
        )
        blocks = classes.with_courses(courses).blocks + (population[POPULATION] - first)
        return classes._replace(blocks=blocks), rows

    def curves(self, population: Tensor, individual: Tensor, visits: Visits) -> Tensor:
        return self.along(self.lines(population[None], individual)[0], visits)

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        """The coordinates' regression on the covariates, and their covariance, join the block."""
        visits, rows = self.visits, latent.individual
        regression, root = self.unpack(latent.population[POPULATION])
        found = torch.cat([self.workers.mean(rows)[None], self.workers.sum(visits.solver @ rows)])
        explained, identity = found[0] + visits.design @ found[1:], torch.ones_like(rows[0]).diag()
        # One imagined subject keeps the covariance invertible.
        products = self.workers.sum((rows - explained).T @ (rows - explained)) + identity
        mixing = torch.lerp(
            identity, torch.linalg.cholesky_ex(products / (visits.size + 1)).L, step
        )
        rows = torch.linalg.solve_triangular(
            mixing.T, rows - step * explained, upper=True, left=False
        )
        return Latent(
            {POPULATION: self.pack(regression + step * found @ root.T, root @ mixing)}, rows
        )

    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        """With the standard errors that known effects would give, but no finer than users need."""
        regression, root = self.unpack(latent.population[POPULATION])
        deviations, share = root.norm(dim=1), self.visits.size**-0.5
        errors = self.units * (share * deviations).clamp(min=0.01)
        watched = self.observations.watch(parameters)
        for name, mean, deviation, error in zip(
            self.names, self.units * regression[0], self.units * deviations, errors, strict=True
        ):
            watched[f"mean_{name.removesuffix('_shift')}"] = Watched(mean, error)
            watched[f"{name}_std"] = Watched(deviation, error)
        return watched
