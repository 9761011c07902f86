"""A fitted model as a function of its parameters, in the user's units."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.models.covariates import name_coefficients, stored, terms_of
from torchlong.models.event.hazard import HAZARD, Hazard
from torchlong.models.evidence import Evidence, Scores
from torchlong.models.laws.features import ALL
from torchlong.models.noise import LEAST_NOISE, NOISE_PRIOR_STD
from torchlong.models.noise_laws import PREFIX, Gaussian, Noise
from torchlong.models.prior import Prior
from torchlong.models.results import Parameters, Result, Trajectory
from torchlong.models.shifts.design import VISIT_COVARIATES, effect_of
from torchlong.sampler.protocol import Values

_SHIFTS = "visit_effects"
# The prior of the random effects is this power of their standard deviations. It keeps a variance
# that is truly zero positive, at a cost of about half as much log-likelihood.
_VARIANCE_POWER = 0.05


def tensor(values: object) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=float))


class Population(ABC):
    """``values`` holds the parameters by group, and ``scales`` a typical size for each of them.

    ``rounding`` smooths the corner of a Laplace law, for second derivatives.
    """

    starts = 3
    """How many searches it takes to find a subject's highest mode."""

    spreads: tuple[str, ...] = ()
    """The deviations that deserve a warning if the data do not determine them."""

    scaled_effects = 0
    """How many of the first random effects have a variance among the parameters."""

    rounding = 0.0
    classes = 1
    hazard: Hazard | None = None
    _directions: Tensor | None = None

    def __init__(
        self,
        result: Result,
        curve: Values,
        law: Values,
        scales: Values,
        gaussian: Gaussian | None = None,
    ) -> None:
        self.result, self.names = result, result.trajectory.names
        self.terms = terms_of(stored(result.settings))
        self._noise_law = result.noise_law or gaussian or Gaussian()
        self._noise = self._noise_law._restored(result.parameters)
        shared = result.settings.get("noise") == "shared" and ALL not in self._noise
        channels = 1 if shared else max(map(len, self._noise.values()), default=1)
        logs = tensor(np.zeros((len(self._noise), channels)))
        self.values = curve | law | {"coefficients": tensor(result.coefficients), "noise": logs}
        spread = tensor(result.subject_design().std().to_numpy())[:, None]
        self.scales = {name: torch.ones_like(value) for name, value in self.values.items()}
        self.scales |= {name: _typical(value) for name, value in curve.items()} | scales
        self.scales["coefficients"] = self.deviations / spread
        self._visit_terms = terms_of(stored(result.settings, VISIT_COVARIATES))
        if self._visit_terms and result.visit_design is not None:
            self.values[_SHIFTS] = tensor(
                [result.parameters[effect_of(x)] for x in self._visit_terms]
            )
            spreads = self.as_evidence(np.asarray(result.observed), result.censored).values.std(0)
            self.scales[_SHIFTS] = spreads / tensor(result.visit_design.std(0))[:, None]
        self._add_hazard()

    def _add_hazard(self) -> None:
        if hazard := Hazard.stored(self.result.settings):
            self.hazard, self.values[HAZARD] = (
                hazard,
                tensor(hazard.restored(self.result.parameters)),
            )
            self.scales[HAZARD] = torch.ones_like(self.values[HAZARD])

    @abstractmethod
    def curves(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        """``(visits, features)``, from each visit's coordinates and its subject's mean time."""

    @abstractmethod
    def root(self) -> Tensor:
        """``(p, p)``: the lower Cholesky factor of the effects' covariance."""

    @abstractmethod
    def log_hyperprior(self) -> Tensor:
        """The priors of the parameters that are this family's own."""

    @abstractmethod
    def own_report(self) -> Parameters: ...

    def markers(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        """Likewise, what a hazard reads."""
        return self.curves(rows, times, middles)

    def shifts(self, design: Tensor) -> Tensor:
        """What visit covariates ``(visits, terms)`` add to the curves."""
        return design @ self.values[_SHIFTS]

    def log_rates(self, rows: Tensor, times: Tensor, middles: Tensor, design: Tensor) -> Tensor:
        """The log hazards of rows ``(draws, subjects, p)``, at ``times (subjects, n)``."""
        assert self.hazard
        shape = len(rows), *times.shape
        each = rows[:, :, None].expand(*shape, -1).flatten(0, 2)
        markers = self.markers(
            each, *(x.expand(shape).flatten() for x in (times, middles[:, None]))
        )
        markers = markers.unflatten(0, shape)
        if self.hazard.trend and (trend := self.result.trend):
            effects = self.values[_SHIFTS][trend.place]
            markers = markers + trend.at(times) * pad(
                effects, (0, markers.shape[-1] - len(effects))
            )
        return self.hazard.log_rates(self.values[HAZARD], times, design, markers)

    def log_parameter_prior(self) -> Tensor:
        """The hyperprior, with the priors of the variances, the noise and any hazard."""
        total = self.log_hyperprior() + _VARIANCE_POWER * self.root().diagonal().log().sum()
        total = total - (self.values["noise"] / NOISE_PRIOR_STD).square().sum() / 2
        if self.result.noise_law is None and not self.result.of_shapes.has_shapes:
            total = total - (self._least_squares / self.noise.variances).sum() / 2
        if not self.hazard:
            return total
        means, deviations = self.hazard.prior(self.values[HAZARD])
        return total - ((self.values[HAZARD] - means) / deviations).square().sum() / 2

    @property
    def _least_squares(self) -> Tensor:
        """By feature, the sum of squared residuals that the floor of the noise stands for."""
        values = np.asarray(self.result.observed)
        return tensor(LEAST_NOISE**2 * len(values) * np.nanvar(values, 0))

    def trajectory(self) -> Trajectory:
        """The curves at the present values. Only the models of numbers can give them."""
        raise NotImplementedError

    def standardised(self) -> Self:
        """The same distribution, with any sources in their usual order and signs."""
        return self

    def as_result(self) -> Result:
        """The fit with these values as its estimate. Its individuals are still the old ones."""
        own = self.standardised()
        parameters = self.result.parameters | own.report()
        return replace(self.result, trajectory=own.trajectory(), parameters=parameters)

    def components(self) -> list[tuple[float, float, "Population"]]:
        """Each latent class's share, the delay of its curves, and its own population."""
        return [(1.0, 0.0, self)]

    def shifted(self, offset: Tensor) -> Self:
        """That of a latent class, whose position and velocity are further by so much."""
        other, (position, velocity) = copy(self), (self.values[x] for x in ("position", "velocity"))
        first, second = offset.split([len(position), len(velocity)])
        other.values = self.values | {"position": position + first, "velocity": velocity + second}
        return other

    def prior(self, middles: Tensor, design: Tensor) -> Prior:
        """Of subjects with these mean times and covariates."""
        return Prior(design @ self.values["coefficients"], self.root())

    def symmetries(self) -> list[Values]:
        """Changes of the parameters that the subjects' effects can undo."""
        return []

    @property
    def size(self) -> int:
        if self._directions is not None:
            return len(self._directions)
        return sum(value.numel() for value in self.values.values())

    @property
    def deviations(self) -> Tensor:
        """``(p,)``: of the effects."""
        return self.root().square().sum(1).sqrt()

    @property
    def noise(self) -> Noise:
        pairs = zip(self._noise.items(), self.values["noise"], strict=True)
        return Noise(self._noise_law, {name: value * logs.exp() for (name, value), logs in pairs})

    def varied(self, steps: Tensor) -> Self:
        """With each parameter moved by so many of its scales."""
        steps = steps if self._directions is None else steps @ self._directions
        other, parts = copy(self), steps.split([value.numel() for value in self.values.values()])
        other.values = {
            name: value + self.scales[name] * part.view(value.shape)
            for (name, value), part in zip(self.values.items(), parts, strict=True)
        }
        return other

    def along(self, directions: Tensor) -> Self:
        """As a function of some rows of steps alone, among which must be no symmetry."""
        other = copy(self)
        other._directions = directions
        return other

    def as_steps(self, change: Values) -> Tensor:
        steps = [(change.get(k, 0 * v) / self.scales[k]).flatten() for k, v in self.values.items()]
        return torch.cat(steps)

    def with_noise(self, clean: Any, random: np.random.Generator) -> Any:
        """Observations of what :meth:`.results.Trajectory.observe` gives."""
        law, parameters = self.noise
        return law._draw(tensor(clean), parameters, random)

    def as_evidence(self, values: np.ndarray, censored: np.ndarray | None) -> Scores:
        """The evidence of a cohort's numbers."""
        return Scores.of(*self.noise.law._working(values, censored))

    def evidence(self) -> Evidence:
        """Of the fit's own visits, in the user's order."""
        return self.as_evidence(np.asarray(self.result.observed), self.result.censored)

    def report(self) -> Parameters:
        """The parameters that the user sees."""
        law, parameters = self.noise
        noise = law._reported(parameters, self.result.settings.get("noise") == "shared")
        for name in noise.keys() if ALL not in parameters else ():  # in the shape that the run has
            own = parameters[name.removeprefix(PREFIX)]
            noise[name] = own.reshape(np.shape(self.result.parameters[name])).tolist()
        named = name_coefficients(self.values["coefficients"].tolist(), self.terms, self.names)
        shifts = zip(map(effect_of, self._visit_terms), self.values.get(_SHIFTS, ()), strict=True)
        return (
            self.own_report()
            | named
            | noise
            | {k: x.tolist() for k, x in shifts}
            | self.hazard_report()
        )

    def hazard_report(self) -> Parameters:
        return self.hazard.report(self.values[HAZARD]) if self.hazard else {}

    def widened(self, errors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The standard errors, with what the likelihood's curvature does not show."""
        return errors

    def freedom(self, identified: int) -> int:
        """How many numbers the fit estimated, if so many of these ``values`` are identified."""
        return identified


class CorrelatedPopulation(Population):
    """The covariance moves by a lower triangle, in the coordinates that whiten its estimate."""

    def __init__(self, result: Result, curve: Values, scales: Values) -> None:
        self._root = torch.linalg.cholesky(tensor(result.parameters["covariance"]))
        self._triangle = tuple(torch.from_numpy(x) for x in np.tril_indices(len(self._root)))
        self.scaled_effects = len(self._root)
        law = {"triangle": self._root.new_zeros(len(self._triangle[0]))}
        super().__init__(result, curve, law, scales)

    def root(self) -> Tensor:
        change = torch.zeros_like(self._root).index_put(self._triangle, self.values["triangle"])
        return self._root + self._root @ change


class WrappedPopulation(Population):
    """Another population, with further ``values`` beside its own."""

    def __init__(self, result: Result, inner: Population) -> None:
        self.result, self.names, self.terms = result, result.trajectory.names, inner.terms
        self._inner, self.spreads, self.hazard = inner, inner.spreads, inner.hazard
        self.scaled_effects = inner.scaled_effects
        self.values, self.scales = dict(inner.values), dict(inner.scales)

    @property
    def inner(self) -> Population:
        """At the present values."""
        inner = copy(self._inner)
        inner.values = {name: self.values[name] for name in inner.values}
        inner.rounding = self.rounding
        return inner

    @property
    def noise(self) -> Noise:
        return self.inner.noise

    def widened(self, errors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return self.inner.widened(errors)


def _typical(value: Tensor) -> Tensor:
    """For finite differences, which forgive an error of several orders of magnitude."""
    overall = value.square().mean().sqrt() if value.any() else 1e3
    return value.abs() + 1e-3 * overall
