"""From scores and the shapes' evidence to the model of their clock, and back again."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from torchlong.data.cohort import Cohort
from torchlong.models.clock.density import ClockDensity
from torchlong.models.clock.evidence import ShapeEvidence
from torchlong.models.clock.link import DEPARTURES, SCORES, Link
from torchlong.models.clock.trajectory import ClockTrajectory
from torchlong.models.geodesic.options import GeodesicOptions
from torchlong.models.geodesic.problem import GeodesicProblem
from torchlong.models.geodesic.ranges import Ranges, named_ranges
from torchlong.models.geodesic.trajectory import GeodesicTrajectory
from torchlong.models.results import Outcome
from torchlong.models.scores.density import POPULATION
from torchlong.models.shape.options import ShapeModel
from torchlong.models.shifts.design import choose_visit_covariates
from torchlong.models.shifts.problem import with_shifts
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Latent, Values

_MEAN_TIME = ""  # the term's name, which no covariate can have
_SCATTERED = 0.5  # the deviation of the subjects' mean times, over the visits', that gives a slope


@dataclass(frozen=True, kw_only=True)
class _ScoreModel(GeodesicOptions):
    """Logistic curves for the scores that have a ``range``, and straight lines for the others."""

    name: ClassVar[str] = "shape"

    range: Ranges = None

    def _ranges(self, cohort: Cohort) -> dict[str, tuple[float, float]]:
        return named_ranges(self.range, cohort.columns.features)

    def _is_linked(self, cohort: Cohort) -> bool:
        return not self.range


def tells_ages_apart(visits: Visits) -> bool:
    """Whether the subjects' mean times are scattered enough to be a covariate beside the others."""
    return bool(visits.unexplained(visits.middle - visits.middle.mean()).std() > _SCATTERED)


class ClockProblem:
    """It checks the scores at once, and is :meth:`linked` when the shapes have been measured.

    With ``by_age``, a subject's mean time is one more covariate.
    """

    density: ClockDensity

    def __init__(
        self, model: ShapeModel, cohort: Cohort, visits: Visits, by_age: bool = False
    ) -> None:
        visits = visits.with_term(_MEAN_TIME, visits.middle) if by_age else visits
        self._visits = visits
        own = _ScoreModel(range=model.range, noise_law=model.noise_law, censor=model.censor)
        shifting = choose_visit_covariates(model.visit_covariates, cohort, visits.terms)
        self._scores = with_shifts(GeodesicProblem(own, cohort, visits, shifting), shifting, cohort)
        # No Newton steps follow, so it averages for long. A small cohort can afford the longest.
        averaging = min(1000, max(250, 1_250_000 // np.asarray(cohort.values).size))
        self.schedule = self._scores.schedule | {"iterations": 20_000, "averaging": averaging}
        self.settings = self._scores.settings

    def linked(self, shapes: ShapeEvidence, spread: float) -> tuple[Latent, Values]:
        """Set the density, and give its start. ``spread`` is that of the shapes' own onsets."""
        visits, (population, individual) = self._visits, self._scores.latent
        timings = shapes.for_subjects(visits.names, visits.origin + visits.unit * visits.middle)
        units = torch.diag(individual.new_tensor([visits.unit, 1])).expand(visits.size, -1, -1)
        own_spread = individual.new_tensor(spread / visits.unit)
        self.density = ClockDensity(self._scores.density, timings.transformed(units), own_spread)

        block = torch.cat([population[POPULATION], Link.prior(own_spread)[0]])
        parameters = dict(self._scores.parameters)
        if visits.terms:
            parameters["coefficients"] = _with_departures(parameters["coefficients"])
        return Latent({POPULATION: block}, _with_departures(individual)), parameters

    def outcome(self, latent: Latent, parameters: Values) -> tuple[Outcome, Outcome]:
        """Of the clock, which has no parameters yet; and of the scores by themselves."""
        visits, (own, link) = self._visits, self.density.split(latent)
        coefficients = parameters.get("coefficients", latent.individual[:0])
        scores = self._scores.outcome(own, parameters | {"coefficients": coefficients[:, SCORES]})
        assert isinstance(scores.trajectory, GeodesicTrajectory)
        departures, names = coefficients[:, SCORES.stop :], scores.trajectory.names
        slopes = latent.individual.new_zeros(latent.individual.shape[1])
        if _MEAN_TIME in visits.terms:
            of_scores = [scores.parameters.pop(f"{name}[{_MEAN_TIME}]") for name in names]
            slopes = torch.cat([slopes.new_tensor(of_scores), departures[-1]]) / visits.unit
            departures = departures[:-1]
        trajectory = ClockTrajectory(
            scores.trajectory,
            Link(*link).in_unit(visits.unit),
            departures,
            slopes,
            visits.origin + visits.unit * visits.middle.mean(),
            reference_time=scores.trajectory.reference_time,
            sources=0,
        )
        effects = scores.individuals[names].to_numpy(), latent.individual[:, SCORES.stop :].numpy()
        individuals = trajectory.table(np.hstack(effects))
        individuals.insert(0, "subject", visits.names)
        return Outcome(trajectory, {}, individuals), scores


def _with_departures(rows: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.pad(rows, (0, len(DEPARTURES)))
