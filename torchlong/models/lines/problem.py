"""From a cohort to what the sampler needs for free slopes, and from its estimate back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.models.geodesic.options import GeodesicOptions
from torchlong.models.laws.choice import choose_law, law_settings, on_curves_scale
from torchlong.models.lines.density import LineDensity
from torchlong.models.lines.trajectory import LineTrajectory, effect_names
from torchlong.models.results import Outcome, StartingPoint
from torchlong.models.scores.density import POPULATION, schedule
from torchlong.models.scores.observations import Observations, check_scores
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Latent, Values

_FIRST_SLOPE_STD = 0.3
_LEAST_VARIANCE = 1e-6  # of an effect, which keeps the covariance invertible
_NEAR = 0.25  # of the visits' span


class LineProblem:
    """Implements :class:`..results.Problem`. It works on values of mean 0 and deviation 1."""

    rivals: Sequence[StartingPoint] = ()

    def __init__(self, model: GeodesicOptions, cohort: Cohort, visits: Visits) -> None:
        names = effect_names(cohort.columns.features)
        least = len(names) + len(visits.terms) + 2
        check_scores(cohort, visits.whole, "linear", least)
        law = choose_law(model, cohort, model.noise == "shared", linked=True)
        cohort = on_curves_scale(law, cohort)
        values = np.asarray(cohort.values)
        unit = np.nanstd(values, 0)
        unit = np.full_like(unit, unit.mean()) if model.noise == "shared" else unit
        whole = Observations(cohort, visits.whole, model.noise, np.nanmean(values, 0), unit)
        regression, root, individual = _start(whole)
        self.density = LineDensity(whole.part(visits), names)
        population, individual = self.density.pack(regression, root), individual[visits.members]
        self.latent = Latent({POPULATION: population}, individual)
        misfit = self.density.chunked_misfit(population, individual)
        self.parameters = self.density.maximise(self.density.statistics(individual, misfit, {}))
        if law:
            self.parameters = self.density.adopt(law, cohort, self.latent, self.parameters)
        self.start: Values = {}  # it is found at once
        self.schedule = schedule() | {"redraws": 0, "control_variates": True}
        first, last = cohort.times.min(), cohort.times.max()
        from_baseline = max(first, -last) <= _NEAR * (last - first)
        self.settings: dict[str, Any] = {
            "slopes": "free",
            "noise": model.noise,
            **law_settings(law),
            "effects": names,
            "reference_time": 0.0 if from_baseline else visits.origin,
        }

    def outcome(self, latent: Latent, parameters: Values) -> Outcome:
        model, reference = self.density, self.settings["reference_time"]
        visits, population = model.visits, latent.population[POPULATION]

        def in_units(rows: Tensor) -> Tensor:
            intercepts, slopes = (rows * model.units).cpu().chunk(2, -1)
            return torch.cat([intercepts + slopes * (reference - visits.origin), slopes], -1)

        regression, root = model.unpack(population)
        course, origin = in_units(regression[0]), model.observations.origin.cpu()
        trajectory = LineTrajectory(
            model.names, course + torch.cat([origin, 0 * origin]), reference
        )
        effects = in_units(model.whole(population, latent.individual)) - course
        individuals = trajectory.table(effects.numpy())
        individuals.insert(0, "subject", visits.names)
        floor = _LEAST_VARIANCE**0.5 * torch.ones_like(root[0]).diag()
        factors, coefficients = in_units(torch.cat([root.T, floor])), in_units(regression[1:])
        at_zero = -coefficients.new_tensor(visits.term_means) @ coefficients
        numbers = {"reference_time": reference} | trajectory.line_parameters(
            factors.T @ factors, at_zero
        )
        numbers |= visits.named(coefficients, model.names) | model.observations.report(parameters)
        return Outcome(trajectory, numbers, individuals)


def _start(observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
    """Every subject has the pooled slope, and their own mean."""
    visits, seen, values = observations.visits, observations.seen, observations.values
    counts, times = visits.total(seen).clamp(min=1), visits.middle[visits.subject] + visits.offset
    middles = visits.total(seen * times[:, None]) / counts
    lever = seen * (times[:, None] - visits.each(middles))
    slopes = (lever * values).sum(0) / lever.square().sum(0)
    levels = visits.total(values) / counts - slopes * middles
    spreads = levels.std(0) + 1e-2
    regression = levels.new_zeros(1 + len(visits.terms), 2 * len(slopes))
    regression[0] = torch.cat([levels.mean(0), slopes])
    root = torch.cat([spreads, torch.full_like(spreads, _FIRST_SLOPE_STD)]).diag()
    return regression, root, torch.cat([(levels - levels.mean(0)) / spreads, 0 * levels], 1)
