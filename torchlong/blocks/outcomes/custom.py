"""A noise distribution of the user's own."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlong.blocks.outcomes.distribution import Distribution
from torchlong.errors import InputError, NotApplicable, blaming
from torchlong.sampler.protocol import Values

_MEAN_DRAWS = 8  # for each curve; a mean averages many curves


class NoiseLaw(ABC):
    """The distribution of an observed value, given the subject's curve at that visit.

    Subclass it, and give an instance to a model of numbers as ``noise_law``. Values and curves are
    float64, in the user's units, with the features last. ``parameters`` holds a tensor for each
    name that :meth:`start` gave, which broadcasts against them. Cells are independent.
    """

    def start(self, spread: Tensor) -> dict[str, Tensor]:
        """The starting values of its own parameters, which are positive. By default none.

        ``spread (features,)`` is roughly the residuals' standard deviation, and each result has
        that shape. A fit reports the parameter ``df`` as ``noise_df``.
        """
        return {}

    @abstractmethod
    def log_prob(self, values: Tensor, curves: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        """Each cell's log-density, with its constants, twice differentiable by autograd.

        Where a curve is impossible, give NaN or minus infinity; do not raise.
        """

    @abstractmethod
    def sample(
        self, curves: Tensor, parameters: dict[str, Tensor], random: np.random.Generator
    ) -> ArrayLike:
        """One value for each cell. The tensors are on the CPU."""

    def log_tail(
        self, values: Tensor, curves: Tensor, parameters: dict[str, Tensor], sides: Tensor
    ) -> Tensor:
        """Each cell's log-probability of its value or one beyond. Censoring and residuals need it.

        Beyond is above where ``sides`` is 1, and below where it is -1.
        """
        raise NotImplementedError

    @property
    def _has_tails(self) -> bool:
        return type(self).log_tail is not NoiseLaw.log_tail


@dataclass(frozen=True, eq=False)
class Custom(Distribution):
    """Such a ``law``, for all the features. Nothing beyond ``limits (2, features)`` is observed."""

    law: NoiseLaw
    columns: list[int]
    limits: np.ndarray
    shared: bool
    units: Tensor

    def start(self, spreads: Tensor) -> Values:
        if self.shared:
            spreads = (spreads / self.units).square().mean().sqrt() * self.units
        with blaming(self.law, "start"):
            given = self.law.start(spreads).items()
            first = {
                name: 0 * spreads + torch.as_tensor(x, device=spreads.device) for name, x in given
            }
            if wrong := [name for name, x in first.items() if not (x.isfinite() & (x > 0)).all()]:
                raise ValueError(f"it must give {wrong[0]!r} a positive value")
        return first

    def log_prob(
        self, values: Values, cells: Tensor, sides: Tensor | None, curves: Tensor
    ) -> Tensor:
        exact = self.law.log_prob(cells, curves, values)
        if sides is None:
            return exact
        tails = self.law.log_tail(cells, curves, values, torch.where(sides < 0, -1, 1))
        return torch.where(sides == 0, exact, tails)

    def chances_below(
        self, values: Values, cells: Tensor, sides: Tensor | None, curves: Tensor
    ) -> Tensor:
        if not self.law._has_tails:
            raise NotApplicable(
                f"For standardised residuals, {type(self.law).__name__} needs a method log_tail."
            )
        ups = torch.ones_like(cells, dtype=torch.long)
        above, below = (self.law.log_tail(cells, curves, values, x).exp() for x in (ups, -ups))
        marks = 0 * ups if sides is None else sides
        return torch.stack([(1 - above).masked_fill(marks < 0, 0), below.masked_fill(marks > 0, 1)])

    def sample(self, values: Values, curves: Tensor, random: np.random.Generator) -> np.ndarray:
        try:
            drawn = np.asarray(self.law.sample(curves, values, random), float)
            if drawn.shape != curves.shape or not np.isfinite(drawn).all():
                raise ValueError("it must give a finite value for each cell")
        except ValueError as error:
            raise InputError(
                f"{type(self.law).__name__}.sample failed on curves from {curves.min():.3g} to "
                f"{curves.max():.3g} ({error}). If the distribution is not defined there, choose a "
                "model whose curves stay where it is, such as the logistic."
            ) from error
        return drawn.clip(*self.limits)

    def scatter(self, values: Values, curves: Tensor, normal: np.ndarray) -> np.ndarray:
        seed = np.argsort(normal)
        visits = [self.sample(values, x, np.random.default_rng(seed)) for x in curves.unbind(1)]
        return np.stack(visits, 1)

    def expected(self, values: Values, curves: Tensor) -> Tensor:
        """The curve is taken for the mean. Where limits cut the values off, draws tell it."""
        if not np.isfinite(self.limits).any():
            return curves
        draws = (self.sample(values, curves, np.random.default_rng(k)) for k in range(_MEAN_DRAWS))
        return torch.from_numpy(sum(draws, np.zeros(curves.shape)) / _MEAN_DRAWS)

    def faults(self, cells: np.ndarray, censored: np.ndarray) -> tuple[np.ndarray, Sequence[str]]:
        why = f"That is censored, so {type(self.law).__name__} needs a method log_tail."
        return censored & (not self.law._has_tails), [why] * cells.shape[1]
