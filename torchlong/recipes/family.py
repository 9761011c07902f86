"""What a recipe must know of one kind of curve: its constants, its blocks and its start."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlong.blocks.outcomes.custom import NoiseLaw
from torchlong.data.cohort import Columns
from torchlong.fitting.density import Start
from torchlong.geometry.manifolds.base import Manifold
from torchlong.inference.results import Result
from torchlong.model.blocks import Clock, Curve, Effects
from torchlong.model.model import Model
from torchlong.model.panel import Panel
from torchlong.model.terms import Terms
from torchlong.sampler.protocol import Values

SCHEDULE: dict[str, Any] = {
    "iterations": 4000,
    "window": 160,
    "review_every": 20,
    "start_rounds": 0,
    "redraws": 2,
    "averaging": 100,
    "patience": 50,
}
"""The fast sampler's settings for numbers, whose iterations are quick and effects weakly informed.

The averaging is short, since Newton's steps on the marginal likelihood follow it.
"""


class OwnCode(NamedTuple):
    """The parts of a model that are the user's code. A run holds none, so it needs them again."""

    manifold: Manifold | None = None
    noise_law: NoiseLaw | None = None
    curve: Curve | Callable[..., Tensor] | None = None


class Family(ABC):
    """It is made from a run's ``name`` and ``settings``, alike for a new fit and a saved one."""

    def __init__(
        self, name: str, settings: dict[str, Any], columns: Columns, code: OwnCode
    ) -> None:
        self.name, self.settings, self.columns, self.code = name, settings, columns, code

    @property
    def schedule(self) -> dict[str, Any]:
        return SCHEDULE

    def constants(self, data: Panel, common: Values) -> Values:
        """What it draws from the data, beyond those that all families have."""
        return {}

    @abstractmethod
    def blocks(self, constants: Values, terms: Terms) -> tuple[Effects, Clock, Curve]: ...

    def units(self, constants: Values) -> Tensor:
        """``(features,)``: the ratios of the noise's standard deviations, if they are shared."""
        return torch.ones_like(constants["spreads"])

    def weights(self, like: Tensor) -> Tensor | None:
        """``(features,)``: how often each counts in a squared residual, unless all count once."""
        return None

    @abstractmethod
    def start(
        self, build: Callable[[Values], Model], data: Panel, constants: Values
    ) -> tuple[Values, Start]:
        """Any constants that it finds, and first values of the clock, the curve and the effects.

        From constants, ``build`` gives the model with one class, Gaussian noise and nothing else.
        """

    def settled(self, constants: Values) -> dict[str, Any]:
        """The settings that only the start could choose."""
        return {}

    def review(self, result: Result) -> None:
        """Warn of what is amiss in a finished fit."""
        return


def described(own: object) -> str:
    """A user's object, as a run's settings name it: its class, and its public plain attributes."""
    data = {k: x.tolist() if hasattr(x, "tolist") else x for k, x in vars(own).items()}
    kept = {k: x for k, x in data.items() if not k.startswith("_") and _is_plain(x)}
    return f"{type(own).__name__}({', '.join(f'{k}={x!r}' for k, x in sorted(kept.items()))})"


def _is_plain(value: object) -> bool:
    if isinstance(value, Sequence) and not isinstance(value, str):
        return all(x is None or _is_plain(x) for x in value)
    return isinstance(value, Real | str | dict)
