"""Each subject's own least-squares line, which owes nothing to the other subjects."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

_LEAST_FREEDOM = 5


class Lines(NamedTuple):
    """Of some columns of values. A subject who was seen at one time has a lever and slopes of zero.

    Attributes
    ----------
    slopes, residuals
        ``(subjects, columns)`` and ``(visits, columns)``.
    subject
        ``(visits,)``: the owner of each residual.
    levers, freedom
        ``(subjects,)``: the sum of squared times about their mean, and the residuals' degrees of
        freedom.
    """

    slopes: np.ndarray
    residuals: np.ndarray
    subject: np.ndarray
    levers: np.ndarray
    freedom: np.ndarray

    @classmethod
    def of(cls, subject: np.ndarray, times: np.ndarray, values: np.ndarray, count: int) -> Self:
        """Of ``count`` subjects, by their numbers. A visit with a missing value does not count."""
        values = values.reshape(len(times), -1)
        seen = np.isfinite(values).all(1)
        subject, both = subject[seen], np.column_stack([times, values])[seen]
        places = np.arange(len(subject))
        total = sparse.csr_array((1.0 + 0 * places, (subject, places)), (count, len(places)))
        firsts, visits = np.zeros(count, int), np.bincount(subject, minlength=count)
        firsts[subject] = places
        both = both - both[firsts[subject]]  # exactly zero where the times tie
        both = both - (total @ both)[subject] / visits[subject, None]
        sums = total @ (both[:, :1] * both)
        slopes = sums[:, 1:] / (sums[:, :1] + 1e-300)
        residuals = both[:, 1:] - both[:, :1] * slopes[subject]
        return cls(slopes, residuals, subject, sums[:, 0], (visits - 1 - (sums[:, 0] > 0)).clip(0))

    @property
    def followed(self) -> np.ndarray:
        return self.levers > 0

    def tell_noise(self, counts: np.ndarray | int = 1) -> bool:
        """Whether there are third visits enough to tell noise from true differences of slope."""
        return bool((counts * self.freedom).sum() >= _LEAST_FREEDOM)

    @property
    def squares(self) -> np.ndarray:
        """``(subjects,)``: the sum of their squared residuals."""
        return np.bincount(self.subject, np.square(self.residuals).sum(1), len(self.levers))

    def combined(self, weights: np.ndarray) -> "Lines":
        """Of one weighted sum of the columns, by ``weights (subjects, columns)``."""
        return self._replace(
            slopes=(self.slopes * weights).sum(1, keepdims=True),
            residuals=(self.residuals * weights[self.subject]).sum(1, keepdims=True),
        )
