"""One weighted regression of the subjects' rates for each of many columns, such as vertices."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, special
from torch import Tensor

from torchlong.errors import InputError

_RANK = 1e-6  # the tolerance of what counts as nothing
_LEAST_SPARE = 2  # subjects beyond the number of coefficients


class Estimates(NamedTuple):
    """Of one coefficient, by column, with Student's degrees of ``freedom``."""

    values: np.ndarray
    errors: np.ndarray
    freedom: float

    def bounds(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        reach = special.stdtrit(self.freedom, (1 + level) / 2) * self.errors
        return self.values - reach, self.values + reach

    @property
    def p_values(self) -> np.ndarray:
        return 2 * special.stdtr(self.freedom, -np.abs(self.values) / (self.errors + 1e-300))


class Regression:
    """For the coefficient of the first column of ``design (subjects, p)``, given the others.

    Its errors are the sandwich's (HC2), with the degrees of freedom of Bell and McCaffrey. So they
    hold if groups differ in size and in variance, and if the ``weights`` are not the best.
    """

    def __init__(self, design: np.ndarray, weights: np.ndarray) -> None:
        self._roots = np.sqrt(weights / weights.max())[:, None]
        white = self._roots * design
        scales = np.linalg.norm(white, axis=0) + 1e-300
        # Among the subjects who count, the other columns may repeat each other.
        self._others = (
            linalg.orth((white / scales)[:, 1:], _RANK) if len(scales) > 1 else white[:, 1:]
        )
        own = white[:, 0] - self._others @ (white[:, 0] @ self._others)
        size, count = np.linalg.norm(own) + 1e-300, np.count_nonzero(weights)
        self._contrast, self._span = own / size**2, np.column_stack([own / size, self._others])
        decisive = (np.abs(own) > _RANK * size) & (_unexplained(self._span) < _RANK)
        if count < self._span.shape[1] + _LEAST_SPARE or size < _RANK * scales[0] or decisive.any():
            raise InputError(
                f"The {count} subjects with shapes at two times are too few, or too alike in their "
                "covariates, for this estimate. Each group that it compares needs at least two."
            )
        self._shares = self._contrast**2 / _unexplained(self._span)

        explained = self._span.T * self._shares @ self._span
        squares = self._shares**2 @ (2 * _unexplained(self._span) - 1) + np.square(explained).sum()
        self.freedom = float((self._contrast @ self._contrast) ** 2 / squares)

    def fit(self, rates: np.ndarray) -> Estimates:
        """Of ``(subjects, columns)``."""
        white = self._roots * rates
        residuals = white - self._span @ (self._span.T @ white)
        return Estimates(self._contrast @ white, np.sqrt(self._shares @ residuals**2), self.freedom)

    def flipped(self, rates: np.ndarray, signs: Tensor) -> tuple[Tensor, Tensor]:
        """``(draws, columns)`` of the coefficient and its variance, were it truly zero.

        This is the wild bootstrap: each row of ``signs`` flips the subjects' residuals under that
        hypothesis. A subject's whole map flips at once, which keeps its correlations.
        """
        white = self._roots * rates
        left = white - self._others @ (self._others.T @ white)
        left /= np.sqrt(_unexplained(self._others))[:, None]
        rest, span, shares, contrast = map(
            signs.new_tensor, (left, self._span.T, self._shares, self._contrast)
        )
        fitted, crossed = ((signs * x[:, None]) @ rest for x in (span, shares * span))
        explained = torch.tensordot(span * shares @ span.T, fitted, 1)
        variances = shares @ rest**2 + (fitted * (explained - 2 * crossed)).sum(0)
        return (signs * contrast) @ rest, variances.clamp(min=0)


def _unexplained(span: np.ndarray) -> np.ndarray:
    """One less each subject's leverage."""
    return (1 - np.square(span).sum(1)).clip(1e-12)
