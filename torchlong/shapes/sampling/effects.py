"""Onset, pace and sources as the sampler estimates them: their M-step, and their expansion."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.blocks.clocks.onset import PACE, STAGE, TIMING, AffineWarp
from torchlong.blocks.effects import SOURCE_EFFECT_STD, whitening
from torchlong.model.prior import Prior
from torchlong.recipes.geodesic_start import FIRST_LOG_ACCELERATION_STD
from torchlong.sampler.protocol import Values, Watched
from torchlong.shapes.sampling import warp
from torchlong.shapes.sampling.latest import Latest
from torchlong.shapes.sampling.visits import Visits
from torchlong.shapes.sampling.warp import SOURCES

_TIMING = ("time_shift", "log_acceleration")


class Hyperpriors(NamedTuple):
    """Each variance's inverse-gamma prior adds so many subjects, with this sum of squares.

    In the unit of :class:`.Visits`, the prior of the reference time is standard normal: centred on
    the visits, and as wide. It gains ``reference_count`` subjects whose onset is 0. The
    effects of a standardised covariate on the sources have the prior precision ``source_count``.
    """

    shift_squares: float = 0.1**2
    shift_count: float = 1
    pace_squares: float = 0.2**2
    pace_count: float = 1
    reference_count: float = 0
    source_count: float = SOURCE_EFFECT_STD**-2


class Expansion(NamedTuple):
    """What the population must do so that re-expressed effects give the same curves, in order.

    Move the base point to stage ``slide``; multiply the velocity by ``pace``; shoot the base point
    along the space shift of the sources ``centre``; and mix the modulation's columns by ``mixing``.
    """

    slide: Tensor
    pace: Tensor
    centre: Tensor
    mixing: Tensor


class Shares(NamedTuple):
    """How much of its step an expansion takes: along the geodesic, and in the velocity's scale."""

    slide: float
    pace: float


WHOLE = Shares(1.0, 1.0)


@dataclass(frozen=True)
class GeodesicEffects:
    """For the rows of :mod:`.warp`.

    Space shifts do not commute with the trajectory, so centring the sources disturbs the curves a
    little. That ends with the burn-in.
    """

    visits: Visits
    priors: Hyperpriors = field(default_factory=Hyperpriors)
    _latest: Latest = field(default_factory=Latest, init=False, repr=False, compare=False)

    def at_visits(self, individual: Tensor) -> tuple[Tensor, Tensor]:
        """Each visit's stage ``(visits,)`` and sources ``(visits, sources)``."""
        return warp.factors(self.visits.each(individual), self.visits.offset)

    def stages(self, individual: Tensor) -> Tensor:
        return self.at_visits(individual)[0]

    @property
    def middles(self) -> Tensor:
        """The subjects' mean times, less whatever those add to their expected onsets."""
        return self.visits.middle

    def onsets(self, individual: Tensor) -> Tensor:
        return AffineWarp(self.middles).shifts(individual)

    def prior(self, parameters: Values, size: int) -> Prior:
        found = self._latest.of(parameters, lambda x: self._prior(x, size))
        return found if len(found.root) == size else self._prior(parameters, size)

    def _prior(self, parameters: Values, size: int) -> Prior:
        spreads = torch.stack([parameters[f"{x}_variance"] for x in _TIMING]).sqrt()
        root = torch.cat([spreads, spreads.new_ones(size - TIMING)])
        coordinates = AffineWarp(self.middles - parameters["reference_time"])
        return Prior(self.visits.means(parameters, size), root, coordinates, TIMING)

    def statistics(self, individual: Tensor) -> Values:
        onsets = self.onsets(individual)
        regression = {}
        if self.visits.terms:
            effects = torch.column_stack([onsets, individual[:, PACE:]])
            regression["coefficients"] = self.visits.solver @ effects
        return regression | {
            "onsets": onsets.sum(),
            "squared_onsets": onsets.square().sum(),
            "squared_log_accelerations": individual[:, PACE].square().sum(),
        }

    def maximise(self, statistics: Values) -> Values:
        n, first, second = self.visits.size, statistics["onsets"], statistics["squared_onsets"]
        paces, regression = statistics["squared_log_accelerations"], {}
        if self.visits.terms:  # the design is centred, so it leaves the reference time alone
            timing, sources = statistics["coefficients"].tensor_split([TIMING], 1)
            regression["coefficients"] = torch.cat([timing, self._shrunk(sources)], 1)
            means = self.visits.whole.design @ statistics["coefficients"][:, :2]
            explained = means.square().sum(0)
            second, paces = second - explained[0], paces - explained[1]
        reference, priors = first / n, self.priors
        mean, scatter = reference, (second - first * reference).clamp(min=0) + priors.shift_squares
        for _ in range(4):  # each update is exact given the other, and they barely interact
            gap = reference - mean
            variance = torch.addcmul(scatter, gap, gap, value=n) / (n + priors.shift_count)
            reference = first / (variance + (n + priors.reference_count))
        paces = paces.clamp(min=0) + priors.pace_squares
        return regression | {
            "reference_time": reference,
            "time_shift_variance": variance,
            "log_acceleration_variance": paces / (n + priors.pace_count),
        }

    def information(self, individual: Tensor, metric: Tensor, parameters: Values) -> Tensor:
        """``(subjects, p, p)``, from one visit's curvature ``metric`` in ``(stage, sources…)``."""
        identity = torch.diag(metric.new_ones(individual.shape[1]))
        # The derivative of a visit's (stage, sources…) is `fixed`, plus `lever` times `by_pace`.
        fixed = torch.cat([identity[:1], identity[SOURCES]])
        by_pace = torch.outer(fixed[:, 0], identity[PACE])
        lever = individual[self.visits.subject, PACE].exp() * self.visits.offset
        jacobian = fixed + lever[:, None, None] * by_pace
        data = self.visits.total(jacobian.mT @ metric @ jacobian)
        return data + self.prior_information(individual, parameters)

    def prior_information(self, individual: Tensor, parameters: Values) -> Tensor:
        identity = torch.diag(individual.new_ones(individual.shape[1]))
        onset = (-individual[:, 1:2]).exp() * (individual[:, :1] * identity[PACE] - identity[STAGE])
        of_pace = identity[PACE] / parameters["log_acceleration_variance"]
        diagonal = of_pace + identity[SOURCES].sum(0)
        of_onset = onset[:, :, None] * onset[:, None] / parameters["time_shift_variance"]
        return of_onset + diagonal.diag()

    def widened(self, parameters: Values) -> Values:
        """Starting parameters: every pace starts at 1, which says nothing of their spread."""
        variance = torch.full_like(parameters["reference_time"], FIRST_LOG_ACCELERATION_STD**2)
        return parameters | {"log_acceleration_variance": variance}

    def expand(
        self, individual: Tensor, parameters: Values, step: float, shares: Shares = WHOLE
    ) -> tuple[Tensor, Expansion]:
        stage, pace, sources = individual[:, STAGE], individual[:, PACE], individual[:, SOURCES]
        slowness, normal = self._slide_equations(individual, parameters)
        onsets, workers = self.onsets(individual), self.visits.workers
        right = workers.sum(torch.stack([-(slowness * onsets).sum(), onsets.sum()]))
        slide = shares.slide * step * torch.linalg.solve_ex(normal, right).result[0].clamp(-1, 1)
        speed_up = shares.pace * step * workers.mean(pace)

        left = self.visits.unexplained(sources)
        left = left - (centre := workers.mean(left))
        # One imagined subject with unit sources keeps the covariance invertible.
        products = workers.sum(left.T @ left) + self._penalty(sources)
        products = products + torch.diag(left.new_ones(left.shape[1]))
        mixing, unmixing = whitening(products / (self.visits.size + 1), step)
        centre = centre if step == 1 else 0 * centre

        times = torch.stack([(stage - slide) * (-speed_up).exp(), pace - speed_up], 1)
        expanded = torch.cat([times, (sources - centre) @ unmixing], 1)
        return expanded, Expansion(slide, speed_up.exp(), centre, mixing)

    def watch(self, individual: Tensor, parameters: Values) -> dict[str, Watched]:
        """In the user's unit of time, with the standard errors that known effects would give."""
        unit, share = self.visits.unit, (2 * self.visits.size) ** -0.5
        shift, pace = (parameters[f"{x}_variance"].sqrt() for x in _TIMING)
        inverse = torch.linalg.inv_ex(self._slide_equations(individual, parameters)[1]).inverse
        reference = self.visits.origin + unit * parameters["reference_time"]
        return {
            "reference_time": Watched(reference, unit * shift * inverse[1, 1].sqrt()),
            "time_shift_std": Watched(unit * shift, unit * shift * share),
            "log_acceleration_std": Watched(pace, pace * share),
        }

    def watch_norms(self, squares: Tensor, parameters: Values, name: str) -> dict[str, Watched]:
        """From the squared norms of the velocity and of the modulation's columns."""
        subjects, speed = self.visits.size, squares[0].sqrt() / self.visits.unit
        share = (parameters["log_acceleration_variance"] / subjects).sqrt().clamp(min=0.02)
        watched = {name: Watched(speed, speed * share)}
        if len(squares) > 1:
            spread = squares[1:].sum().sqrt()
            watched["modulation_norm"] = Watched(spread, spread / (2 * subjects) ** 0.5)
        return watched

    def _shrunk(self, coefficients: Tensor) -> Tensor:
        """From the least-squares effects on the sources, the most probable ones."""
        normal = self.visits.whole.design.T @ self.visits.whole.design
        ridge = self.priors.source_count / self.visits.size * normal.diagonal()
        return torch.linalg.solve_ex(normal + ridge.diag(), normal @ coefficients).result

    def _penalty(self, sources: Tensor) -> Tensor | float:
        """What that prior adds to the sources' sums of squares and products."""
        visits = self.visits
        if not visits.terms:
            return 0.0
        found = visits.workers.sum(visits.solver @ sources)
        precisions = self.priors.source_count * visits.whole.design.square().mean(0)
        return found.T * precisions @ self._shrunk(found)

    def _slide_equations(self, individual: Tensor, parameters: Values) -> tuple[Tensor, Tensor]:
        """``1 / α``, and the normal matrix of the slide ``d`` and the reference time ``t0``.

        They minimise ``Σ (onset + d / α - t0)² / σ_τ² + t0²``, the last term being the prior.
        The covariates' coefficients follow, so only what they leave of ``1 / α`` counts.
        """
        slowness = self.visits.unexplained((-individual[:, PACE]).exp())
        moments = torch.stack([slowness.square().sum(), -slowness.sum()])
        first, cross = self.visits.workers.sum(moments)
        last = self.visits.size + parameters["time_shift_variance"]
        return slowness, torch.stack([first, cross, cross, last]).view(2, 2)
