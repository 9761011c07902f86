"""A model of numbers with latent classes, as the sampler sees it."""

from dataclasses import dataclass, replace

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
        members = _members(individual, self.count).sum(0)
        return self._own.statistics(individual[:, :-1]) | {"members": members}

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
    """The block is that of the classes' centre, and then the contrasts between their courses.

    If ``held``, the sampler offers nobody another class.
    """

    def __init__(self, inner: CurveDensity, count: int, held: bool = False) -> None:
        scales = inner.scales[1][: inner.course_size].repeat(count - 1)
        super().__init__(inner, 0 * scales, scales, PRIOR_WIDTH * scales, scales.new_ones(1))
        self.count, self._contrasts = count, contrasts(count, scales)
        self._held = held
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
        lines = self.inner.lines(self.class_blocks(population), self._rows(individual))
        places = (class_numbers(individual, self.count) - 1).clamp(min=0)
        return self.along(lines.take_along_dim(places[None, :, None], 0)[0], visits)

    def information(self, latent: Latent, parameters: Values) -> Values:
        found = super().information(latent, parameters)
        if self.count > 1 and not (self._held or self._reported):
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
        """Within each class; and then the inner expansion, which their courses follow."""
        members, blocks = (
            _members(latent.individual, self.count),
            self.class_blocks(latent.population[POPULATION]),
        )
        courses, rows = self.inner.recentred(
            blocks, self._rows(latent.individual), members, parameters, step
        )
        blocks = self.class_blocks(self.pack(blocks[0], courses))
        classes = [
            self.inner.expand(Latent({POPULATION: x}, rows), parameters, step) for x in blocks
        ]
        courses = torch.stack([x.population[POPULATION][: self.course_size] for x in classes])
        centre = self.inner.expand(Latent({POPULATION: blocks.mean(0)}, rows), parameters, step)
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


def _members(individual: Tensor, count: int) -> Tensor:
    numbers = torch.arange(1, count + 1, device=individual.device)
    return (class_numbers(individual, count)[:, None] == numbers).to(individual)
