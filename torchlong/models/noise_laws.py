"""How observed numbers scatter about their curves."""

import math
from abc import ABC, abstractmethod
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlong.errors import InputError

PREFIX = "noise_"
"""Of the names of a law's parameters among a fit's."""


class NoiseLaw(ABC):
    """The law of an observed value, given the subject's curve at that visit.

    Subclass it, and give an instance to a model of numbers as ``noise_law``. Values and curves are
    float64, in the user's units, with the features last. ``parameters`` holds a tensor for each
    name that :meth:`start` gave, which broadcasts against them. Cells are independent.
    """

    def start(self, spread: Tensor) -> dict[str, Tensor]:
        """The starting values of the law's own parameters, which are positive. By default none.

        ``spread (features,)`` is roughly the residuals' deviation, and each result has that shape.
        A fit reports the parameter ``df`` as ``noise_df``.
        """
        return {}

    @abstractmethod
    def log_prob(self, values: Tensor, curves: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        """Each cell's log-density, with its constants, twice differentiable by autograd.

        Where a curve is impossible under the law, give NaN or minus infinity; do not raise.
        """

    @abstractmethod
    def sample(
        self, curves: Tensor, parameters: dict[str, Tensor], random: np.random.Generator
    ) -> ArrayLike:
        """One value for each cell. The tensors are on the CPU."""

    def _working(
        self, values: np.ndarray, sides: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The user's values on the curves' scale, and the side on which each is censored."""
        return values, sides

    def _given(self, sides: Tensor) -> "NoiseLaw":
        """The law of cells that are censored on these sides."""
        return self

    def _typical(self, curves: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        """The curves in the user's units."""
        return curves

    def _expected(self, curves: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        """The mean of what would be observed; of a log-normal feature, perhaps its logarithm's."""
        return curves

    def _from_mean(self, means: Tensor) -> Tensor:
        """An average of those, in the user's units."""
        return means

    def _chances(self, curves: Tensor, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        """Of each level of the features that have levels, by the name of its column."""
        return {}

    def _restored(self, reported: dict[str, Any]) -> dict[str, Tensor]:
        """Its parameters, from among a fit's."""
        own = {k.removeprefix(PREFIX): x for k, x in reported.items() if k.startswith(PREFIX)}
        return {name: torch.from_numpy(np.array(x, float, ndmin=1)) for name, x in own.items()}

    def _reported(self, parameters: dict[str, Tensor], shared: bool) -> dict[str, Any]:
        """The other way: a list for each, or one number if one serves every feature."""
        lists = {PREFIX + name: values.tolist() for name, values in parameters.items()}
        return {
            name: x[0] if len(set(x)) == 1 and (shared or len(x) == 1) else x
            for name, x in lists.items()
        }

    def _derivatives(
        self, values: Tensor, curves: Tensor, parameters: dict[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The log-density's slope in the curve, and a positive stand-in for its curvature."""
        with torch.enable_grad():
            curves = curves.detach().requires_grad_()
            total = self.log_prob(values, curves, parameters).sum()
            (slope,) = torch.autograd.grad(total, curves, create_graph=True)
            (bend,) = torch.autograd.grad(
                (slope + 0 * curves).sum(), curves, materialize_grads=True
            )
        slope = slope.detach()
        return slope, torch.where(bend == 0, slope.square(), bend.abs())

    def _draw(
        self, curves: Tensor, parameters: dict[str, Tensor], random: np.random.Generator
    ) -> np.ndarray:
        try:
            values = np.asarray(self.sample(curves, parameters, random), float)
            if values.shape != curves.shape or not np.isfinite(values).all():
                raise ValueError("it must give a finite value for each cell")
        except ValueError as error:
            raise InputError(
                f"{type(self).__name__}.sample failed on curves from {curves.min():.3g} to "
                f"{curves.max():.3g} ({error}). If the law is not defined there, choose a model "
                "whose curves stay where it is, such as the logistic."
            ) from error
        return values

    def _scatter(
        self, curves: Tensor, parameters: dict[str, Tensor], normal: np.ndarray
    ) -> np.ndarray:
        """Values about ``curves (draws, visits, features)``, for the quantiles of a forecast.

        All visits share their randomness, so that none depends on which others were asked for. It
        comes from the standard ``normal (draws,)``.
        """
        seed = np.argsort(normal)
        visits = [self._draw(x, parameters, np.random.default_rng(seed)) for x in curves.unbind(1)]
        return np.stack(visits, 1)


class Gaussian(NoiseLaw):
    """A feature's variance is the square of ``std`` over its entry of ``weights``."""

    def __init__(self, weights: Tensor | float = 1.0) -> None:
        self.weights = weights

    def start(self, spread: Tensor) -> dict[str, Tensor]:
        return {"std": spread}

    def log_prob(self, values: Tensor, curves: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        precision = self.weights / parameters["std"].square()
        constant = (precision / (2 * math.pi)).log() / 2
        return torch.addcmul(constant, (values - curves).square(), precision, value=-0.5)

    def sample(
        self, curves: Tensor, parameters: dict[str, Tensor], random: np.random.Generator
    ) -> np.ndarray:
        return random.normal(curves.numpy(), (parameters["std"] / self.weights**0.5).numpy())

    def _given(self, sides: Tensor) -> NoiseLaw:
        """A new subject may have a censored value, although the fit had none."""
        return _Censored(self, sides) if sides.any() else self

    def _derivatives(
        self, values: Tensor, curves: Tensor, parameters: dict[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        precision = self.weights / parameters["std"].square()
        return (values - curves) * precision, precision

    def _scatter(
        self, curves: Tensor, parameters: dict[str, Tensor], normal: np.ndarray
    ) -> np.ndarray:
        deviations = (parameters["std"] / self.weights**0.5).numpy()
        return curves.numpy() + normal[:, None, None] * deviations


class _Censored(NoiseLaw):
    def __init__(self, gaussian: Gaussian, sides: Tensor) -> None:
        self.gaussian, self.sides = gaussian, sides

    def log_prob(self, values: Tensor, curves: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        beyond = self.sides * (curves - values) * self.gaussian.weights**0.5 / parameters["std"]
        exact = self.gaussian.log_prob(values, curves, parameters)
        return torch.where(self.sides == 0, exact, torch.special.log_ndtr(beyond))

    def sample(
        self, curves: Tensor, parameters: dict[str, Tensor], random: np.random.Generator
    ) -> np.ndarray:
        return self.gaussian.sample(curves, parameters, random)


class Noise(NamedTuple):
    """A law with the values of its parameters."""

    law: NoiseLaw
    parameters: dict[str, Tensor]

    @property
    def variances(self) -> Tensor:
        """Of a Gaussian law."""
        return self.parameters["std"].square()


def check_noise_law(law: object) -> None:
    if not isinstance(law, NoiseLaw | None):
        raise InputError(f"noise_law must be an instance of a torchlong.NoiseLaw, not {law!r}.")


def describe_law(law: NoiseLaw | None) -> dict[str, str]:
    """Its entry in a run's settings, which the default law does without: its class and data."""
    if law is None:
        return {}
    data = {k: x.tolist() if hasattr(x, "tolist") else x for k, x in vars(law).items()}
    kept = {k: x for k, x in data.items() if isinstance(x, Real | str | list | tuple | dict)}
    words = (f"{name}={x!r}" for name, x in sorted(kept.items()) if not name.startswith("_"))
    return {"noise_law": f"{type(law).__name__}({', '.join(words)})"}
