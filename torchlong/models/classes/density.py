"""A model of numbers with latent classes, as the sampler sees it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.models.classes.prior import JITTER, ClassPrior, class_numbers, contrasts
from torchlong.models.mixed import Effects
from torchlong.models.scores.density import POPULATION, CurveDensity, ExtendedDensity
from torchlong.models.visits import Visits
from torchlong.sampler.classes import MODES, class_modes
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Values, Watched

SHARES = "class_shares"
PRIOR_WIDTH = 3.0  # of a class's departure, in the data's spread: it bounds an empty class
_MODE_STEPS = 4


@dataclass(frozen=True)
class ClassEffects:
    """Implements :class:`..mixed.Effects`. The prior gives each class one imagined subject."""

    visits: Visits
    inner: Effects
    count: int

    def prior(self, parameters: Values, size: int) -> ClassPrior:
        return ClassPrior.around(self._own.prior(parameters, size - 1), parameters[SHARES])

    def statistics(self, individual: Tensor) -> Values:
        numbers = torch.arange(1, self.count + 1, device=individual.device)
        members = class_numbers(individual, self.count)[:, None] == numbers
        return self._own.statistics(individual[:, :-1]) | {"members": members.to(individual).sum(0)}

    def maximise(self, statistics: Values) -> Values:
        counts = statistics["members"].clamp(min=0) + 1
        return self._own.maximise(statistics) | {SHARES: counts / counts.sum()}

    def prior_information(self, individual: Tensor, parameters: Values) -> Tensor:
        own = self._own.prior_information(individual[:, :-1], parameters)
        jitter = pad(own.new_full((1, 1), JITTER**-2), (own.shape[1], 0, own.shape[1], 0))
        return pad(own, (0, 1, 0, 1)) + jitter

    @property
    def _own(self) -> Effects:
        return replace(self.inner, visits=self.visits)  # type: ignore[type-var]


class ClassDensity(ExtendedDensity):
    """The block is that of the classes' centre, and then the contrasts between their courses."""

    def __init__(self, inner: CurveDensity, count: int) -> None:
        scales = inner.scales[1][: inner.course_size].repeat(count - 1)
        super().__init__(inner, 0 * scales, scales, PRIOR_WIDTH * scales, scales.new_ones(1))
        self.count, self._contrasts = count, contrasts(count, scales)
        self.effects = ClassEffects(self.visits, inner.effects, count)

    def class_blocks(self, population: Tensor) -> Tensor:
        """``(classes, q)``, as the inner density takes them."""
        block, more = self._parts(population)
        offsets = self._contrasts @ more.view(self.count - 1, self.course_size)
        return self.inner.settled(block) + pad(offsets, (0, len(block) - self.course_size))

    def pack(self, block: Tensor, courses: Tensor) -> Tensor:
        """From an inner block, and the classes' own first entries of it."""
        more = (self._contrasts.T @ courses).flatten()
        return torch.cat([courses.mean(0), block[self.course_size :], more])

    def curves(self, population: Tensor, individual: Tensor, visits: Visits) -> Tensor:
        return self._by_class(
            partial(self.inner.curves, visits=visits), population, individual, visits
        )

    def predict(self, population: Tensor, individual: Tensor) -> Tensor:
        return self._by_class(self.inner.predict, population, individual, self.visits)

    def information(self, latent: Latent, parameters: Values) -> Values:
        found = super().information(latent, parameters)
        if self.count > 1 and not self._reported:
            found[MODES] = class_modes(
                self, latent, parameters, found[INDIVIDUAL], self.count, _MODE_STEPS
            )[0]
        return found

    def log_masses(self, latent: Latent, parameters: Values) -> tuple[Tensor, Tensor]:
        """``(subjects, classes)`` of the data and the class, by Laplace's rule; and the modes."""
        curvature = super().information(latent, parameters)[INDIVIDUAL]
        modes, heights = class_modes(
            self, latent, parameters, curvature, self.count, 2 * _MODE_STEPS
        )
        return heights - curvature.logdet()[:, None] / 2, modes

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        """The inner expansion, which each class's course follows."""
        own, _ = self.split(latent)
        centre, *classes = (
            self.inner.expand(own._replace(population={POPULATION: block}), parameters, step)
            for block in (
                own.population[POPULATION],
                *self.class_blocks(latent.population[POPULATION]),
            )
        )
        courses = torch.stack([x.population[POPULATION][: self.course_size] for x in classes])
        rows = torch.cat([centre.individual, latent.individual[:, -1:]], 1)
        return Latent({POPULATION: self.pack(centre.population[POPULATION], courses)}, rows)

    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        """The inner density sees the classes' mean, which an empty class hardly moves."""
        shares, count, size = parameters[SHARES], self.visits.size, self.course_size
        blocks = self.class_blocks(latent.population[POPULATION])
        mean = Latent({POPULATION: shares @ blocks}, self._rows(latent.individual))
        watched = self.inner.watch(mean, parameters)
        errors = (shares * (1 - shares) / count).sqrt().clamp(min=0.01)
        for k in range(self.count):
            watched[f"share[class={k + 1}]"] = Watched(shares[k], errors[k])
        departures = (
            (blocks - shares @ blocks)[:, :size] / self.scales[1][:size] * shares[:, None].sqrt()
        )
        error = shares.new_full((), 0.5 * (departures.numel() / count) ** 0.5)
        return watched | {"class_courses": Watched(departures.flatten(), error)}

    def _by_class(
        self,
        curves: Callable[[Tensor, Tensor], Tensor],
        population: Tensor,
        individual: Tensor,
        visits: Visits,
    ) -> Tensor:
        numbers, rows = (
            class_numbers(individual, self.count)[visits.subject, None],
            self._rows(individual),
        )
        found, *others = (curves(block, rows) for block in self.class_blocks(population))
        for number, own in enumerate(others, 2):
            found = torch.where(numbers == number, own, found)
        return found
