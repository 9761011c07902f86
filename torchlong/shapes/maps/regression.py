"""Generalised least squares of the subjects' contrasts, for many columns such as vertices."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, sparse, special
from torch import Tensor

from torchlong.errors import InputError

_RANK = 1e-6  # the tolerance of what counts as nothing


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
    """For the coefficient of the first column of ``design (rows, p)``, given the others.

    A row's ``owner`` is a subject or a cluster, by default its own. The errors are the sandwich's
    by owner, corrected for leverage (HC2), with the degrees of freedom of Bell and McCaffrey. So
    they hold if groups differ in size and in variance, and if the ``weights`` are not the best.
    It needs ``spare`` subjects beyond the number of coefficients.
    """

    def __init__(
        self,
        design: np.ndarray,
        weights: np.ndarray,
        owner: np.ndarray | None = None,
        spare: int = 2,
    ) -> None:
        rows = np.arange(len(design))
        owner = rows if owner is None else owner
        self._total = sparse.csr_array((np.ones(len(rows)), (owner, rows)))
        self._roots = np.sqrt(weights / weights.max())[:, None]
        white = self._roots * design
        scales = np.linalg.norm(white, axis=0) + 1e-300
        # Among the subjects who count, the other columns may repeat each other.
        others = linalg.orth((white / scales)[:, 1:], _RANK) if len(scales) > 1 else white[:, 1:]
        own = white[:, 0] - others @ (white[:, 0] @ others)
        size, count = np.linalg.norm(own) + 1e-300, len(np.unique(owner[weights > 0]))
        self._others, self._contrast = others, own / size**2
        self._span = np.column_stack([own / size, others])
        # By subject: their variance in the estimate, and the parts of it that the fit takes away.
        whole, self._taken = (
            self._total @ self._contrast**2,
            self._total @ (self._contrast[:, None] * self._span),
        )
        left, under_null = (whole - np.square(x).sum(1) for x in (self._taken, self._taken[:, 1:]))
        decisive = (whole > _RANK**2 * whole.sum()) & (left < _RANK * whole)
        if count < self._span.shape[1] + spare or size < _RANK * scales[0] or decisive.any():
            raise InputError(
                f"The {count} subjects or clusters that count are too few for this estimate. "
                "Each group that it compares needs at least two."
            )
        self._factors, self._null_factors = (
            np.divide(whole, x, out=np.ones_like(x), where=x > 1e-12 * whole)
            for x in (left, under_null)
        )
        explained = self._taken.T * self._factors @ self._taken
        squares = self._factors**2 @ (whole * (2 * left - whole)) + np.square(explained).sum()
        self.freedom = float(whole.sum() ** 2 / squares)

    def fit(self, rows: np.ndarray) -> Estimates:
        """Of ``(rows, columns)``."""
        errors = np.sqrt(np.square(self.influences(rows)).sum(0))
        return Estimates(self._contrast @ (self._roots * rows), errors, self.freedom)

    def influences(self, rows: np.ndarray) -> np.ndarray:
        """``(subjects, columns)``: each one's part of the estimate's error."""
        white = self._roots * rows
        residuals = white - self._span @ (self._span.T @ white)
        return np.sqrt(self._factors)[:, None] * (
            self._total @ (self._contrast[:, None] * residuals)
        )

    def flipped(self, rows: np.ndarray, signs: Tensor) -> tuple[Tensor, Tensor]:
        """``(draws, columns)`` of the coefficient and its variance, were it truly zero.

        This is the wild bootstrap: each row of ``signs`` flips the subjects' residuals under that
        hypothesis. A subject's whole map flips at once, which keeps its correlations.
        """
        white = self._roots * rows
        left = white - self._others @ (self._others.T @ white)
        sums = [self._total @ (x[:, None] * left) for x in (self._contrast, *self._span.T)]
        scaled = signs.new_tensor(np.sqrt(self._null_factors)[:, None] * np.stack(sums))
        (own,), spanned = scaled.tensor_split([1])
        factors, taken = signs.new_tensor(self._factors), signs.new_tensor(self._taken.T)
        fitted, crossed = signs @ spanned, (signs * (factors * taken)[:, None]) @ own
        explained = torch.tensordot(taken * factors @ taken.T, fitted, 1)
        variances = factors @ own**2 + (fitted * (explained - 2 * crossed)).sum(0)
        return signs @ own, variances.clamp(min=0)
