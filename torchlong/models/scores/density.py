"""What all models of numbers share: one population block, and Gauss-Newton curvatures."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.chunks import Chunks
from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.messages import some
from torchlong.models.mixed import Effects, MixedDensity
from torchlong.models.noise_laws import NoiseLaw
from torchlong.models.results import Problem
from torchlong.models.scores.law_checks import blaming
from torchlong.models.scores.observations import GeneralObservations, Observations
from torchlong.models.visits import Visits
from torchlong.sampler.blocks import Block
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Values, Watched, cross
from torchlong.workers import Workers

POPULATION = "population"

_PRIOR_WIDTH = 20  # in the coordinates' own scales: all but flat
_CELL_BYTES = 2048  # generous, so that a chunk's many small tensors stay in the cache


class Classes(NamedTuple):
    """Each latent class's block, and the delay of its reference time.

    ``members (subjects, classes)`` is 1 where a subject is in a class.
    """

    blocks: Tensor
    delays: Tensor
    members: Tensor

    def totals(self, values: Tensor, workers: Workers) -> Tensor:
        """``(classes, 1 + k)``: the count, and the sums. One imagined member stands at zero."""
        sums = workers.sum(self.members.T @ pad(values, (1, 0), value=1.0))
        return sums + pad(torch.ones_like(sums[:, :1]), (0, values.shape[1]))

    def with_courses(self, courses: Tensor) -> "Classes":
        return self._replace(blocks=torch.cat([courses, self.blocks[:, courses.shape[1] :]], 1))


class CurveDensity(MixedDensity):
    """Implements the sampler's protocol, given curves, with the population in one block.

    Parameters
    ----------
    prior_mean, scales
        ``(q,)``: a value of the block, and a typical size of each coordinate.
    individual_scales
        ``(p,)``: likewise.
    """

    course_size = 0
    """How many of the block's first entries a latent class has to itself."""

    has_trend = False

    def __init__(
        self,
        observations: Observations | GeneralObservations,
        effects: Effects,
        prior_mean: Tensor,
        scales: Tensor,
        individual_scales: Tensor,
    ) -> None:
        self.observations = observations
        self.visits, self.effects = observations.visits, effects
        self.noise = observations.noise
        self.blocks = [Block(POPULATION, prior_mean, _PRIOR_WIDTH * scales[None], mixed=True)]
        self.scales = individual_scales, scales
        cost = len(observations.features) * max(_CELL_BYTES, 32 * self._nudge_count)
        self.chunks = Chunks(cost * self.visits.counts, scales.device)

    @property
    def _nudge_count(self) -> int:
        """How many copies of the curves :meth:`information` holds."""
        return sum(map(len, self.scales))

    def adopt(self, law: NoiseLaw, cohort: Cohort, latent: Latent, parameters: Values) -> Values:
        """Change from Gaussian noise, under which the start was found. Gives the new parameters."""
        assert isinstance(self.observations, Observations)
        self.observations = GeneralObservations(self.observations, cohort, law, parameters)
        self.noise = self.observations.noise
        parameters = {k: x for k, x in parameters.items() if k != "noise_variance"}
        parameters |= self.observations.noise.start()
        misfit = self.chunked_misfit(latent.population[POPULATION], latent.individual)
        with blaming(law, "log_prob"):
            finite = self.log_likelihood(misfit, parameters).isfinite().tolist()
        own = [x for x, ok in zip(self.visits.names, finite, strict=True) if not ok]
        if lost := self.workers.join(own):
            raise InputError(
                f"Under the noise law {type(law).__name__}, the subjects {some(lost)} have "
                "impossible values at the starting curves. Check that the law allows those, and "
                "choose a model whose curves stay where the law is defined, such as the logistic."
            )
        return parameters

    def _keep(self, rows: slice) -> None:
        self.observations = self.observations.part(self.visits)

    @abstractmethod
    def curves(self, population: Tensor, individual: Tensor, visits: Visits) -> Tensor:
        """``(visits, features)``, at any times of these subjects."""

    def predict(self, population: Tensor, individual: Tensor) -> Tensor:
        """What their own visits scatter about."""
        return self.shifted(population, self.curves(population, individual, self.visits))

    def shifted(self, population: Tensor, curves: Tensor) -> Tensor:
        """The curves at those visits, with what any visit covariates add."""
        return curves

    def markers(self, trajectory: Tensor, individual: Tensor, visits: Visits) -> Tensor:
        curves = self.curves(trajectory, individual, visits)
        return self._as_markers(trajectory, curves, visits.times)

    def with_trend(self, population: Tensor, curves: Tensor, times: Tensor) -> Tensor:
        """The curves at those times, with any visit covariate that depends on the time alone."""
        return curves

    def _as_markers(self, population: Tensor, curves: Tensor, times: Tensor) -> Tensor:
        curves = self.with_trend(population, curves, times)
        return torch.addcmul(self.observations.origin, self.observations.scale, curves)

    def marked_misfit(
        self, trajectory: Tensor, individual: Tensor, both: Visits
    ) -> tuple[Tensor, Tensor]:
        """From one pass along the curves."""
        own, others = self.curves(trajectory, individual, both).tensor_split(
            [len(self.visits.subject)]
        )
        markers = self._as_markers(trajectory, others, both.times[len(own) :])
        return self.observations.misfit(self.shifted(trajectory, own)), markers

    def centre(self, blocks: Tensor) -> Tensor:
        """One block that stands for those of all the latent classes, and has what they share."""
        return blocks.mean(0)

    def lines(self, blocks: Tensor, individual: Tensor) -> Tensor:
        """``(blocks, subjects, 2 features)``: each subject's level at their mean time, and slope.

        The blocks differ only in their courses. Curves that are straight in no chart have none,
        and so take no latent classes.
        """
        raise NotImplementedError

    def expand_classes(
        self, classes: Classes, individual: Tensor, parameters: Values, step: float
    ) -> tuple[Classes, Tensor]:
        """As :meth:`expand`, with each class taking up the means of its own members' effects."""
        raise NotImplementedError

    def from_chart(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def along(self, lines: Tensor, visits: Visits) -> Tensor:
        """The curves of ``lines (subjects, 2 features)``."""
        levels, slopes = visits.each(lines).chunk(2, 1)
        return self.from_chart(torch.addcmul(levels, slopes, visits.offset[:, None]))

    @abstractmethod
    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent: ...

    @abstractmethod
    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]: ...

    def trajectory(self, population: Values) -> Tensor:
        return population[POPULATION]

    def misfit(self, trajectory: Tensor, individual: Tensor) -> Tensor:
        return self.observations.misfit(self.predict(trajectory, individual))

    def pulls(self, curves: Tensor, parameters: Values) -> Tensor:
        """``(visits, features)``: the log-likelihood's slopes in those curves."""
        with torch.enable_grad():
            leaf = curves.detach().requires_grad_()
            total = self.noise.log_likelihood(self.observations.misfit(leaf), parameters).sum()
            return torch.autograd.grad(total, leaf)[0].nan_to_num(0.0)

    def information(self, latent: Latent, parameters: Values) -> Values:
        population, individual = latent.population[POPULATION], latent.individual
        parts = self.chunks.map(
            lambda span: self.select(span)._curvatures(population, individual[span], parameters)
        )
        subjects, p = torch.cat([own for own, _ in parts]), individual.shape[1]
        return {
            INDIVIDUAL: subjects[..., :p] + self.effects.prior_information(individual, parameters),
            cross(POPULATION): subjects[..., p:],
            POPULATION: self.workers.sum(torch.stack([shared for _, shared in parts]).sum(0))[None],
        }

    def _curvatures(
        self, population: Tensor, individual: Tensor, parameters: Values
    ) -> tuple[Tensor, Tensor]:
        p, curves = individual.shape[1], self.predict(population, individual)
        roots = self.observations.precisions(curves, parameters).sqrt()
        jacobian = self._jacobian(self.predict, population, individual).movedim(-1, 0)
        jacobian = jacobian.mul_(roots).nan_to_num_(0.0, 0.0, 0.0)
        shared, products = (
            jacobian[p:].flatten(1),
            torch.einsum("avf,bvf->vab", jacobian[:p], jacobian),
        )
        return self.visits.total(products), shared @ shared.T

    def _jacobian(
        self, function: Callable[[Tensor, Tensor], Tensor], population: Tensor, individual: Tensor
    ) -> Tensor:
        """In the effects and then the block. One nudge of an effect serves all subjects at once.

        Once a fit is reported, its population stands still, and the block is left out.
        """
        p, base = individual.shape[1], function(population, individual)
        nudges = torch.diag(1e-7 * torch.cat(self.scales))[: p if self._reported else None]
        changes = base.new_empty(len(nudges), *base.shape)
        for change, nudge in zip(changes, nudges, strict=True):
            torch.sub(function(population + nudge[p:], individual + nudge[:p]), base, out=change)
        return changes.movedim(0, -1).div_(nudges.diagonal())


class ExtendedDensity(CurveDensity):
    """Another density, with more entries at the end of its block and of its subjects' rows.

    ``widths`` are those of the new entries' prior, and ``own_scales`` are of the new effects.
    """

    def __init__(
        self, inner: CurveDensity, means: Tensor, scales: Tensor, widths: Tensor, own_scales: Tensor
    ) -> None:
        (block,), (of_effects, of_block) = inner.blocks, inner.scales
        self.inner, self.course_size, self.has_trend = inner, inner.course_size, inner.has_trend
        self._sizes = len(of_effects), len(of_block)
        means, scales = torch.cat([block.prior_mean, means]), torch.cat([of_block, scales])
        own_scales = torch.cat([of_effects, own_scales])
        super().__init__(inner.observations, inner.effects, means, scales, own_scales)
        widths = torch.cat([torch.as_tensor(block.prior_std, device=means.device), widths[None]], 1)
        self.blocks = [replace(self.blocks[0], prior_std=widths, aligned=self._aligned)]

    def _aligned(self, population: Tensor, other: Tensor) -> Tensor:
        block, more = self._parts(population)
        return torch.cat([self.inner.blocks[0].aligned(block, self._parts(other)[0]), more])

    def split(self, latent: Latent) -> tuple[Latent, Tensor]:
        """The inner density's own variables, and the block's further entries."""
        block, more = self._parts(latent.population[POPULATION])
        return Latent({POPULATION: block}, self._rows(latent.individual)), more

    def curves(self, population: Tensor, individual: Tensor, visits: Visits) -> Tensor:
        return self.inner.curves(self._parts(population)[0], self._rows(individual), visits)

    def shifted(self, population: Tensor, curves: Tensor) -> Tensor:
        return self.inner.shifted(self._parts(population)[0], curves)

    def with_trend(self, population: Tensor, curves: Tensor, times: Tensor) -> Tensor:
        return self.inner.with_trend(self._parts(population)[0], curves, times)

    def lines(self, blocks: Tensor, individual: Tensor) -> Tensor:
        return self.inner.lines(blocks[:, : self._sizes[1]], self._rows(individual))

    def expand_classes(
        self, classes: Classes, individual: Tensor, parameters: Values, step: float
    ) -> tuple[Classes, Tensor]:
        own, more = classes.blocks.tensor_split([self._sizes[1]], 1)
        found, rows = self.inner.expand_classes(
            classes._replace(blocks=own), individual, parameters, step
        )
        return found._replace(blocks=torch.cat([found.blocks, more], 1)), rows

    def from_chart(self, coordinates: Tensor) -> Tensor:
        return self.inner.from_chart(coordinates)

    def centre(self, blocks: Tensor) -> Tensor:
        own, more = blocks.tensor_split([self._sizes[1]], 1)
        return torch.cat([self.inner.centre(own), more[0]])

    def _joined(self, own: Latent, more: Tensor, individual: Tensor) -> Latent:
        """The inverse of :meth:`split`, with the further effects of those rows."""
        rows = torch.cat([own.individual, individual[:, self._sizes[0] :]], 1)
        return Latent({POPULATION: torch.cat([own.population[POPULATION], more])}, rows)

    def _parts(self, population: Tensor) -> tuple[Tensor, ...]:
        return population.tensor_split([self._sizes[1]])

    def _rows(self, individual: Tensor) -> Tensor:
        return individual[:, : self._sizes[0]]

    def _keep(self, rows: slice) -> None:
        super()._keep(rows)
        self.inner = self.inner.select(self.visits.members)


class CurveProblem(Problem, Protocol):
    @property
    def density(self) -> CurveDensity: ...


def schedule(cheap: bool = True) -> dict[str, Any]:
    """The fast sampler's settings, for quick iterations and weakly informed effects.

    The averaging is short, since Newton's steps on the marginal likelihood follow it.
    """
    return {
        "iterations": 4000,
        "window": 160,
        "review_every": 20,
        "start_rounds": 0,
        "redraws": 2 if cheap else 1,
        "averaging": 100,
        "patience": 50,
    }


def costlier(settings: dict[str, Any]) -> dict[str, Any]:
    """The same for dearer iterations, which control variates make the most of."""
    return settings | {"redraws": min(1, settings["redraws"]), "control_variates": True}
