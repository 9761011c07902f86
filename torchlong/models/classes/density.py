"""A model of numbers with latent classes, as the sampler sees it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.models.classes.prior import JITTER, ClassPrior, class_numbers, contrasts
from torchlong.models.effects import GeodesicEffects
from torchlong.models.mixed import Effects
from torchlong.models.scores.density import POPULATION, Classes, CurveDensity, ExtendedDensity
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
    """The block is the classes' mean, and then the contrasts between them.

    Those are of their courses and, where time is warped, of their reference times. If ``held``,
    the sampler offers nobody another class.
    """

    leeway: float = 1.0
    """A factor on the standard errors that the convergence test assumes."""

    def __init__(self, inner: CurveDensity, count: int, held: bool = False) -> None:
        own, self.warped = (
            inner.scales[1][: inner.course_size],
            isinstance(inner.effects, GeodesicEffects),
        )
        of_delay = own.new_ones(int(self.warped))
        scales, widths = (
            torch.cat([x, of_delay]).repeat(count - 1) for x in (own, PRIOR_WIDTH * own)
        )
        super().__init__(inner, 0 * scales, scales, widths, scales.new_ones(1))
        self.count, self._contrasts, self._held = count, contrasts(count, scales), held
        self.effects = ClassEffects(self.visits, inner.effects, count)

    def classes(self, population: Tensor) -> tuple[Tensor, Tensor]:
        """Their blocks ``(classes, q)``, as the inner density takes them, and their delays."""
        (block, more), size = self._parts(population), self.course_size
        offsets, delays = (
            self._contrasts @ more.view(self.count - 1, size + self.warped)
        ).tensor_split([size], 1)
        blocks = block + pad(offsets, (0, len(block) - size))
        shared = self.inner.centre(blocks)[size:].expand(self.count, -1)
        return torch.cat([blocks[:, :size], shared], 1), delays.sum(1)

    def pack(self, blocks: Tensor, delays: Tensor) -> Tensor:
        """The other way. What the classes share is taken as their mean."""
        own = torch.cat([blocks[:, : self.course_size], delays[:, None][:, : int(self.warped)]], 1)
        return torch.cat([blocks.mean(0), (self._contrasts.T @ own).flatten()])

    def courses(self, population: Tensor) -> Tensor:
        """``(classes, size)``, in the data's spread, at one time for all: the data fix these."""
        blocks, delays = self.classes(population)
        size, features = self.course_size, len(self.observations.features)
        positions, velocities = blocks[:, :size].tensor_split([features], 1)
        return (
            torch.cat([positions - delays[:, None] * velocities, velocities], 1)
            / self.scales[1][:size]
        )

    def curves(self, population: Tensor, individual: Tensor, visits: Visits) -> Tensor:
        blocks, delays = self.classes(population)
        levels, slopes = self.inner.lines(blocks, self._rows(individual)).chunk(2, -1)
        lines = torch.cat([levels - delays[:, None, None] * slopes, slopes], -1)
        members = _members(individual, self.count).T[..., None]
        return self.along((members * lines).sum(0), visits)

    def information(self, latent: Latent, parameters: Values) -> Values:
        found = super().information(latent, parameters)
        if self.count > 1 and not (self._held or self._reported):
            found[MODES] = class_modes(
                self, latent, parameters, found[INDIVIDUAL], self.count, _MODE_STEPS
            )[0]
        return found

    def log_masses(self, latent: Latent, parameters: Values) -> tuple[Tensor, Tensor]:
        """``(subjects, classes)`` of the data and the class, by Laplace's rule; and the modes."""
        curvature = self.as_reported().information(latent, parameters)[INDIVIDUAL]
        modes, heights = class_modes(
            self, latent, parameters, curvature, self.count, 2 * _MODE_STEPS
        )
        return heights - curvature.logdet()[:, None] / 2, modes

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        population, individual = latent.population[POPULATION], latent.individual
        classes = Classes(*self.classes(population), _members(individual, self.count))
        (blocks, delays, _), rows = self.inner.expand_classes(
            classes, self._rows(individual), parameters, step
        )
        return Latent(
            {POPULATION: self.pack(blocks, delays)}, torch.cat([rows, individual[:, -1:]], 1)
        )

    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        shares, count = parameters[SHARES], self.visits.size
        blocks, courses = (
            self.classes(latent.population[POPULATION])[0],
            self.courses(latent.population[POPULATION]),
        )
        mean = Latent({POPULATION: self.inner.centre(blocks)}, self._rows(latent.individual))
        watched = self.inner.watch(mean, parameters)
        errors = (shares * (1 - shares) / count).sqrt().clamp(min=0.01)
        for k in range(self.count):
            watched[f"share[class={k + 1}]"] = Watched(shares[k], errors[k])
        departures = (courses - shares @ courses) * shares[:, None].sqrt()
        error = shares.new_full((), 0.5 * (departures.numel() / count) ** 0.5)
        watched["class_courses"] = Watched(departures.flatten(), error)
        return {name: Watched(x.value, self.leeway * x.scale) for name, x in watched.items()}


def _members(individual: Tensor, count: int) -> Tensor:
    numbers = torch.arange(1, count + 1, device=individual.device)
    return (class_numbers(individual, count)[:, None] == numbers).to(individual)
