"""From a cohort to what the sampler needs for a piecewise model, and from its estimate back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.messages import warn
from torchlong.models.laws.choice import choose_law, law_settings, on_curves_scale
from torchlong.models.piecewise.density import PiecewiseDensity
from torchlong.models.piecewise.knots import Knots
from torchlong.models.piecewise.options import PiecewiseLogisticModel, PiecewiseModel
from torchlong.models.piecewise.start import amplitude_excess, best_modes, pooled_knots, search
from torchlong.models.piecewise.trajectory import PiecewiseTrajectory, effect_names
from torchlong.models.results import Outcome, StartingPoint
from torchlong.models.scores.density import POPULATION, schedule
from torchlong.models.scores.observations import Observations, check_scores
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Values, fresh

_VALUES_PER_EFFECT = 1.5


class PiecewiseProblem:
    """Implements :class:`..results.Problem`. It works on values of mean 0 and deviation 1."""

    rivals: Sequence[StartingPoint] = ()

    def __init__(
        self, model: PiecewiseModel, cohort: Cohort, visits: Visits, start: Values | None = None
    ) -> None:
        names = effect_names(model.pieces, len(cohort.columns.features))
        if isinstance(model, PiecewiseLogisticModel) and len(cohort.columns.features) > 1:
            raise InputError(
                f"The {model.name} model fits one score, but the features are "
                f"{', '.join(cohort.columns.features)}. Choose one with --features."
            )
        check_scores(cohort, visits.whole, model.name, len(names) + 2)
        law = choose_law(model, cohort, model.noise == "shared", linked=True)
        cohort = on_curves_scale(law, cohort)
        values = np.asarray(cohort.values)
        _check_times(model, cohort, visits.whole)
        self._model, self._centre, unit = model, np.nanmean(values, 0), np.nanstd(values, 0)
        if model.noise == "shared":
            unit = np.full_like(unit, unit.mean())
        observations = Observations(cohort, visits.whole, model.noise, self._centre, unit)

        usual = 0.02 * np.ptp(np.nanquantile(values, [0.05, 0.95], axis=0), axis=0)
        default = np.maximum(usual, 1e-3 * unit)
        margin = np.full_like(unit, model.margin) if model.margin else default
        logistic = model.curve == "logistic"
        times = visits.middle.new_tensor((cohort.times - model.start_time) / visits.unit)
        first = times.new_tensor(margin / unit) if logistic else None
        own, knots = observations.part(visits), pooled_knots(observations, times, model.pieces)
        self.density = PiecewiseDensity(
            own, (model.start_time - visits.origin) / visits.unit, first, knots, names
        )
        # With fewer values a subject, the joint mode would fit their noise by sheer steps.
        rich = np.isfinite(values).sum() >= _VALUES_PER_EFFECT * len(names) * visits.size
        free = bool(logistic and rich and not model.margin)
        if not start:
            latent, parameters = search(self.density, free)
            start = {**latent.population, INDIVIDUAL: latent.individual, **parameters}
            start |= {} if self.density.margin is None else {"margin": self.density.margin}
        self.start = fresh(start)
        self.parameters = dict(self.start)
        self.density.margin = self.parameters.pop("margin", None)
        if self.density.margin is not None and free:
            margin = self.density.margin.cpu().numpy() * unit
        self._margin = torch.from_numpy(margin) if logistic else None
        population, individual = (self.parameters.pop(name) for name in (POPULATION, INDIVIDUAL))
        self.latent = Latent({POPULATION: population}, individual)
        self.density.centre_prior(self.parameters["covariance"])
        if law:
            self.parameters = self.density.adopt(law, cohort, self.latent, self.parameters)
        # With few visits each, the estimates wander for hundreds of iterations at a time.
        self.schedule = schedule() | {"averaging_share": 2, "patience": 500}
        self.settings: dict[str, Any] = {
            "pieces": int(model.pieces),
            "curve": model.curve,
            "margin": None
            if self._margin is None
            else (margin if len(margin) > 1 else margin[0]).tolist(),
            "margin_estimated": free,
            "start_time": float(model.start_time),
            "noise": model.noise,
            **law_settings(law),
        }

    def outcome(self, latent: Latent, parameters: Values) -> Outcome:
        model = self.density
        latent = best_modes(model, latent, parameters, restarts=12, steps=20)
        values, log_durations = model.unpack(latent.population[POPULATION])
        levels = (values * model.observations.unit).cpu() + torch.from_numpy(self._centre)
        knots = Knots(levels, log_durations.cpu() + math.log(model.visits.unit))
        trajectory = PiecewiseTrajectory(knots, self._margin, float(self._model.start_time))
        individuals = trajectory.table((latent.individual * model.units).cpu().numpy())
        individuals.insert(0, "subject", model.visits.names)
        covariance = parameters["covariance"] * torch.outer(model.units, model.units)
        spread = {"covariance": covariance.tolist(), **model.observations.report(parameters)}
        if model.visits.terms:
            spread |= model.visits.named(parameters["coefficients"] * model.units, model.names)
        named = isinstance(self._model, PiecewiseLogisticModel)
        if named and knots.values.diff(dim=0).prod() > 0:
            warn(
                "The average curve keeps its direction after the rupture: the data show no escape. "
                "escape_value is then only where the first piece levels off."
            )
        if self._margin is not None and abs(excess := amplitude_excess(model, latent)) > 0.25:
            better = self._margin.mean().item() * math.exp(excess)
            warn(
                f"The average curve's changes are {math.exp(-excess):.2g} times a typical "
                "subject's, since the margin does not suit the steepness of the data. Fit again "
                f"with --margin {better:.2g} (in Python, margin=)."
            )
        return Outcome(trajectory, trajectory.curve_parameters(named) | spread, individuals)


def _check_times(model: PiecewiseModel, cohort: Cohort, visits: Visits) -> None:
    first, last, start = cohort.times.min(), cohort.times.max(), model.start_time
    if first - start > (last - first) / 2 or start >= np.median(cohort.times):
        raise InputError(
            f"The piecewise model takes {cohort.columns.time} {start:g} as the start of treatment, "
            f"but the visits run from {first:g} to {last:g}. Count time from each subject's own "
            "start, or give a common one with --start-time (in Python, start_time=)."
        )
    most = int(visits.subject.bincount().max())
    if most < model.pieces + 2:
        raise InputError(
            f"This cohort is too small: {model.pieces} pieces need subjects with at least "
            f"{model.pieces + 2} visits, and none has more than {most}."
        )
