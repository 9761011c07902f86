"""A fitted model as a function of its parameters, in the user's units."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlong.models.covariates import name_coefficients, stored
from torchlong.models.evidence import Evidence, Scores
from torchlong.models.noise_laws import PREFIX, Gaussian, Noise
from torchlong.models.prior import Prior
from torchlong.models.results import Parameters, Result
from torchlong.sampler.protocol import Values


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

    rounding = 0.0

    def __init__(
        self,
        result: Result,
        curve: Values,
        law: Values,
        scales: Values,
        gaussian: Gaussian | None = None,
    ) -> None:
        self.result, self.names = result, result.trajectory.names
        self.terms = [term for covariate in stored(result.settings) for term in covariate.terms]
        self._noise_law = result.noise_law or gaussian or Gaussian()
        names = [name for name in result.parameters if name.startswith(PREFIX)]
        self._noise = {
            k.removeprefix(PREFIX): tensor(result.parameters[k]).flatten() for k in names
        }
        shared = result.settings.get("noise") == "shared"
        channels = 1 if shared else max(map(len, self._noise.values()), default=1)
        logs = tensor(np.zeros((len(self._noise), channels)))
        self.values = curve | law | {"coefficients": tensor(result.coefficients), "noise": logs}
        spread = tensor(result.subject_design().std().to_numpy())[:, None]
        self.scales = {name: torch.ones_like(value) for name, value in self.values.items()}
        self.scales |= {name: _typical(value) for name, value in curve.items()} | scales
        self.scales["coefficients"] = self.deviations / spread

    @abstractmethod
    def curves(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        """``(visits, features)``, from each visit's coordinates and its subject's mean time."""

    @abstractmethod
    def root(self) -> Tensor:
        """``(p, p)``: the lower Cholesky factor of the effects' covariance."""

    @abstractmethod
    def log_hyperprior(self) -> Tensor:
        """The part of the fit's priors that has a say in its standard errors."""

    @abstractmethod
    def own_report(self) -> Parameters: ...

    def prior(self, middles: Tensor, design: Tensor) -> Prior:
        """Of subjects with these mean times and covariates."""
        return Prior(design @ self.values["coefficients"], self.root())

    def symmetries(self) -> list[Values]:
        """Changes of the parameters that the subjects' effects can undo."""
        return []

    @property
    def size(self) -> int:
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
        other, parts = copy(self), steps.split([value.numel() for value in self.values.values()])
        other.values = {
            name: value + self.scales[name] * part.view(value.shape)
            for (name, value), part in zip(self.values.items(), parts, strict=True)
        }
        return other

    def as_steps(self, change: Values) -> Tensor:
        steps = [(change.get(k, 0 * v) / self.scales[k]).flatten() for k, v in self.values.items()]
        return torch.cat(steps)

    def with_noise(self, clean: Any, random: np.random.Generator) -> Any:
        """Observations of what :meth:`.results.Trajectory.observe` gives."""
        law, parameters = self.noise
        return law._draw(tensor(clean), parameters, random)

    def evidence(self) -> Evidence:
        """Of the fit's own visits, in the user's order."""
        return Scores.of(np.asarray(self.result.observed))

    def report(self) -> Parameters:
        """The parameters that the user sees."""
        noise = {
            PREFIX + name: x.reshape(np.shape(self.result.parameters[PREFIX + name])).tolist()
            for name, x in self.noise.parameters.items()
        }
        named = name_coefficients(self.values["coefficients"].tolist(), self.terms, self.names)
        return self.own_report() | named | noise

    def widened(self, errors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The standard errors, with what the likelihood's curvature does not show."""
        return errors

    def freedom(self, identified: int) -> int:
        """How many numbers the fit estimated, if so many of these ``values`` are identified."""
        return identified


def _typical(value: Tensor) -> Tensor:
    """For finite differences, which forgive an error of several orders of magnitude."""
    overall = value.square().mean().sqrt() if value.any() else 1e3
    return value.abs() + 1e-3 * overall
