"""What slope to expect of a subject, given their age and covariates, and how far it may stray."""

import numpy as np
from scipy import optimize, special

from torchlong.inference.lines import Lines

SPARE = 3
"""The subjects that a norm needs beyond the number of its terms."""


class Norm:
    """A linear regression of a cohort's own slopes on a ``design (subjects, p)``.

    A slope's variance has three parts: the noise over its lever, a constant, and a multiple of its
    squared mean, since groups that change faster vary more. They are estimated by REML.
    If the noise cannot be told from the rest, a subject whose lever is unlike the cohort's gets the
    most variance that any division of them would give.
    """

    def __init__(self, design: np.ndarray, lines: Lines) -> None:
        followed = lines.followed
        self._design, self._levers = design[followed], lines.levers[followed]
        self._slopes, self._rank = lines.slopes[followed, 0], np.linalg.matrix_rank(self._design)
        self._squares, self._freedom = lines.squares.sum(), lines.freedom.sum()
        self._is_told = lines.tell_noise()
        spread = self._slopes.std() + 1e-100
        self._units = np.array([spread * np.sqrt(np.median(self._levers)), spread, 1.0])
        self._stds = self._units * [0.7, 0.5, 0.2]
        self._solve(np.ones_like(self._slopes))
        for _ in range(2):
            given = self._stds / self._units, (self._design @ self._coefficients,)
            best = optimize.minimize(self._deviance, *given, "Nelder-Mead", tol=1e-3)
            self._deviance(best.x, *given[1])

    @classmethod
    def of(cls, design: np.ndarray, lines: Lines) -> "Norm | None":
        """Nothing, if too few subjects were followed."""
        return cls(design, lines) if lines.followed.sum() >= design.shape[1] + SPARE else None

    def centiles(self, design: np.ndarray, lines: Lines) -> np.ndarray:
        """From 0 to 100, low for a low slope; missing for a subject who was seen once."""
        means, stds = self._predicted(design, lines.levers)
        shares = special.stdtr(self._left, (lines.slopes[:, 0] - means) / stds)
        return np.where(lines.followed, 100 * shares, np.nan)

    def quantiles(self, design: np.ndarray, lines: Lines, shares: list[float]) -> np.ndarray:
        """``(subjects, shares)``: of the slope that those subjects' visits would show."""
        means, stds = self._predicted(design, lines.levers)
        return means[:, None] + stds[:, None] * special.stdtrit(self._left, shares)

    @property
    def _left(self) -> int:
        return len(self._slopes) - self._rank

    def _predicted(self, design: np.ndarray, levers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, unsure = design @ self._coefficients, (design @ self._covariance * design).sum(1)
        usual, variances = np.median(self._levers), self._variances(means, levers)
        if not self._is_told:
            variances = self._variances(means, usual) * (usual / (levers + 1e-100)).clip(1)
        return means, np.sqrt(variances + unsure)

    def _variances(self, means: np.ndarray, levers: np.ndarray) -> np.ndarray:
        noise, constant, share = self._stds**2
        return noise / (levers + 1e-100) + constant + share * means**2 + 1e-200

    def _solve(self, variances: np.ndarray) -> float:
        """It gives the logarithm of the determinant of the coefficients' precision."""
        _, sizes, axes = np.linalg.svd(self._design / np.sqrt(variances)[:, None], False)
        root = axes[: self._rank].T / sizes[: self._rank]
        self._covariance = root @ root.T
        self._coefficients = self._covariance @ (self._slopes / variances @ self._design)
        return 2 * np.log(sizes[: self._rank]).sum()

    def _deviance(self, scaled: np.ndarray, means: np.ndarray) -> float:
        self._stds = scaled * self._units
        variances, noise = self._variances(means, self._levers), self._stds[0] ** 2 + 1e-200
        total = self._solve(variances) + self._squares / noise + self._freedom * np.log(noise)
        left = self._slopes - self._design @ self._coefficients
        return total + (left**2 / variances + np.log(variances)).sum()
