"""How the values of some features scatter about their curves."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchlong.sampler.protocol import Values


class Distribution(ABC):
    """Its tensors have the features ``columns`` last, and its parameters are all positive.

    Attributes
    ----------
    shared
        Whether its features have their parameters in common, or in fixed ratios.
    """

    columns: list[int]
    shared: bool

    @abstractmethod
    def start(self, spreads: Tensor) -> Values:
        """Its parameters, from its features' residual standard deviations on the curves' scale."""

    @abstractmethod
    def log_prob(
        self, values: Values, cells: Tensor, sides: Tensor | None, curves: Tensor
    ) -> Tensor:
        """Of each cell. ``sides`` are -1 or 1 where one is censored, and ``None`` if none is."""

    @abstractmethod
    def sample(self, values: Values, curves: Tensor, random: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def scatter(self, values: Values, curves: Tensor, normal: np.ndarray) -> np.ndarray:
        """As :meth:`...model.blocks.Noise.scatter`."""

    @property
    def description(self) -> str:
        """What a paper would say that its features had."""
        return "noise of a distribution that we defined"

    @property
    def is_normal(self) -> bool:
        return False

    @property
    def logarithmic(self) -> bool:
        """Whether its noise is in proportion to the values."""
        return False

    @property
    def has_scale(self) -> bool:
        """Whether it has :meth:`residuals` and :meth:`given`, which serial correlation needs."""
        return False

    def residuals(
        self, values: Values, cells: Tensor, sides: Tensor | None, curves: Tensor
    ) -> Tensor:
        """Each cell's score for a shift of its noise by one standard deviation."""
        raise NotImplementedError

    def given(
        self, values: Values, curves: Tensor, means: Tensor, stds: Tensor
    ) -> tuple[Values, Tensor]:
        """The parameters and curves for those means and deviations, in units of its own."""
        raise NotImplementedError

    @abstractmethod
    def chances_below(
        self, values: Values, cells: Tensor, sides: Tensor | None, curves: Tensor
    ) -> Tensor:
        """``(2, ...)``: of a value below each cell's, and of one at most as high."""

    def scale_of(self, feature: str) -> str:
        """What the curve of one of its features is of, in words."""
        return feature

    def working(self, cells: np.ndarray) -> np.ndarray:
        """The user's values on the curves' scale."""
        return cells

    def typical(self, values: Values, curves: Tensor) -> Tensor:
        return curves

    def expected(self, values: Values, curves: Tensor) -> Tensor:
        return curves

    def from_mean(self, means: Tensor) -> Tensor:
        return means

    def log_prior(self, values: Values) -> Tensor | float:
        return 0.0

    def by_feature(self, values: Values) -> Values:
        """``(features,)`` of each parameter that a fit reports as ``noise_NAME``."""
        return values

    def others(self, values: Values) -> Values:
        """Further numbers to report, under their whole names."""
        return {}

    def faults(self, cells: np.ndarray, censored: np.ndarray) -> tuple[np.ndarray, Sequence[str]]:
        """Which of the user's cells it does not allow, and for each feature why."""
        return np.zeros(cells.shape, bool), [""] * cells.shape[1]
