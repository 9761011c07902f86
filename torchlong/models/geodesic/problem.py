"""From a cohort of numbers to what the sampler needs, and from its estimate back again."""

import math
from collections.abc import Sequence

import torch

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.messages import note
from torchlong.models.covariates import Covariate
from torchlong.models.effects import GeodesicEffects
from torchlong.models.geodesic.density import GeodesicDensity
from torchlong.models.geodesic.frame import Frame
from torchlong.models.geodesic.options import GeodesicOptions
from torchlong.models.geodesic.scales import scale_of
from torchlong.models.geodesic.start import starting_values
from torchlong.models.geodesic.trajectory import GeodesicTrajectory, describe_manifold
from torchlong.models.geodesic.wide import WideDensity, is_wide
from torchlong.models.individuals import describe
from torchlong.models.laws.choice import choose_law, law_settings, on_curves_scale
from torchlong.models.results import Outcome, StartingPoint
from torchlong.models.scores.density import POPULATION, costlier, schedule
from torchlong.models.scores.observations import Observations, check_scores
from torchlong.models.shifts.design import visit_design
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Latent, Values

_LEAST_SUBJECTS = 4
_USUAL_MOST = 10  # sources


class GeodesicProblem:
    """Implements :class:`..results.Problem`."""

    rivals: Sequence[StartingPoint] = ()

    def __init__(
        self,
        model: GeodesicOptions,
        cohort: Cohort,
        visits: Visits,
        shifting: Sequence[Covariate] = (),
        alone: bool = False,
    ) -> None:
        """The start allows for the visit covariates ``shifting``, which could reverse it.

        Unless it is ``alone``, another part of a model will extend its density.
        """
        check_scores(cohort, visits.whole, model.name, _LEAST_SUBJECTS)
        law = choose_law(model, cohort, model.noise == "shared", model._is_linked(cohort))
        cohort, self._model = on_curves_scale(law, cohort), model
        manifold, self._ranges, ranges = scale_of(model, cohort, law)
        sources = _sources(model.sources, manifold.dimension, visits.size)
        start, end = self._ranges.T
        weights = manifold.noise_weights(visits.middle)
        observations = Observations(cohort, visits.whole, model.noise, start, end - start, weights)
        frame, scales, individual = starting_values(
            manifold,
            observations.net_of(visit_design(shifting, cohort)),
            sources,
            model.one_velocity,
            either_way=model._class_count > 1,
        )
        observations, individual = observations.part(visits), individual[visits.members]
        effects = GeodesicEffects(visits, manifold.flat, model.source_law)
        wide = is_wide(manifold) and alone and not (law or model.one_velocity)
        if is_wide(manifold) and not wide:
            note(
                f"With {manifold.size} features, this fit and its standard errors will be slow. "
                "The linear and logistic models are fast with many, under Gaussian noise and with "
                "no censoring, visit covariates, event or classes."
            )
        kind = WideDensity if wide else GeodesicDensity
        self.density = kind(manifold, observations, effects, frame, scales, model.one_velocity)

        population = self.density.pack(frame)
        self.latent = Latent({POPULATION: population}, individual)
        misfit = self.density.chunked_misfit(population, individual)
        if not visits.workers.sum(misfit.sum()).isfinite():
            raise InputError(
                f"The {model.name} model gives NaN at the starting values drawn from these data. "
                "Check that they lie on its manifold, but for noise."
            )
        statistics = self.density.statistics(individual, misfit, {})
        self.parameters = effects.widened(self.density.maximise(statistics))
        if law:
            self.parameters = self.density.adopt(law, cohort, self.latent, self.parameters)
        self.start: Values = {}  # it is found at once
        self.schedule = schedule(cheap=manifold.flat)
        if wide:  # whose data are too sharp for a draw from the prior
            self.schedule = costlier(self.schedule) | {"redraws": 0}
        self.settings = {
            "sources": sources,
            "source_law": model.source_law,
            "noise": model.noise,
            **law_settings(law),
            "manifold": describe_manifold(manifold),
            "flat": manifold.flat,
        }
        if ranges is not None:
            self.settings["range"] = ranges

    def outcome(self, latent: Latent, parameters: Values) -> Outcome:
        model, law = self.density, self._model.source_law
        frame = model.unpack(latent.population[POPULATION]).projected(model.manifold)
        axes = frame.source_axes(model.manifold, law)
        numbers, individuals = describe(model.effects, latent, parameters, axes)

        parts = (frame.position, frame.velocity / model.visits.unit, axes.T @ frame.modulation)
        trajectory = GeodesicTrajectory(
            model.manifold,
            Frame(*(part.cpu().clone() for part in parts)),
            torch.from_numpy(self._ranges),
            reference_time=numbers["reference_time"],
            sources=len(axes),
            source_law=law,
        )
        numbers |= model.observations.report(parameters)
        numbers |= trajectory.curve_parameters(self._model.one_velocity)
        return Outcome(trajectory, numbers, individuals)


def _sources(given: int | None, dimension: int, subjects: int) -> int:
    most = min(dimension - 1, subjects - _LEAST_SUBJECTS)
    if given is None:
        return min(math.ceil(math.sqrt(dimension)), most, _USUAL_MOST)
    if given > most:
        cause = f"{subjects} subjects cannot identify them"
        if given >= dimension:
            cause = f"the features span {dimension} directions, of which the trajectory takes one"
        raise InputError(f"{given} sources are too many: {cause}. Use at most {most}.")
    return int(given)
