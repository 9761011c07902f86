"""Population variables, and the Gaussian hierarchy that they all share."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Block:
    """A population variable ``z ~ N(mean, spread² B Bᵀ)``, with a like prior on its mean.

    The sampler chooses the small ``spread``, and estimates the mean. It works in *coordinates*
    ``(rows, q)``, in which both covariances are diagonal.

    Parameters
    ----------
    prior_mean, prior_std
        Of the mean. The prior mean has the shape of the variable, and the deviation may be given
        for each coordinate.
    basis
        ``B (n, k)``, for a variable ``(..., n, d)``; each leading index is then a row. A smooth
        basis gives the smooth proposals of Bône 2018, §4.3. ``None`` is the identity, in one row.
    carries_prior
        Whether parameter expansion moves the prior mean along with the variable. That suits a
        prior which says "near the start", since an expansion only describes the start anew.
    mixed
        Whether the coordinates are of different kinds, so that each needs a spread of its own.
    rows
        With no basis: the variable's entries go round so many rows, which the data inform apart.
    partner
        An earlier block that the data inform independently of this one. Langevin proposals move
        the two at once, for the price of one evaluation.
    """

    name: str
    prior_mean: Tensor
    prior_std: float | Tensor
    basis: Tensor | None = None
    carries_prior: bool = False
    mixed: bool = False
    rows: int = 1
    partner: str | None = None

    def coordinates(self, change: Tensor) -> Tensor:
        """Those of a change of the variable."""
        return self._apply(None if self.basis is None else self._inverse, change)

    def pull_back(self, gradient: Tensor) -> Tensor:
        """A gradient with respect to the variable, as one with respect to the coordinates."""
        return self._apply(None if self.basis is None else self.basis.T, gradient)

    def change(self, coordinates: Tensor) -> Tensor:
        """The change of the variable that has these coordinates."""
        if self.basis is not None:
            coordinates = self.basis @ coordinates.unflatten(-1, (self.basis.shape[1], -1))
        elif self.rows > 1:
            coordinates = coordinates.T
        return coordinates.reshape(self.prior_mean.shape)

    def maximise(self, statistic: Tensor, prior_mean: Tensor, spread: Tensor) -> Tensor:
        """The conjugate update of the mean, from the averaged draws."""
        weight = spread.square() / (spread.square() + self.prior_std**2)
        return statistic + self.change(weight * self.coordinates(prior_mean - statistic))

    def choose_spread(self, information: Tensor) -> Tensor:
        """About as wide as the data leave the variable in a typical direction, by row.

        A narrower spread would limit how far the mean moves in one iteration, and a wider one
        would only add noise. Being drawn from the data, it suits any unit and any cohort size.
        """
        if self.mixed:
            typical = information.diagonal(dim1=1, dim2=2) / 4
        else:
            typical = torch.linalg.eigvalsh(information).median(-1, keepdim=True).values
        return (typical.clamp(min=0) + 25 / self.prior_std**2).rsqrt()

    @cached_property
    def _inverse(self) -> Tensor:
        assert self.basis is not None
        return torch.linalg.pinv(self.basis)

    def _apply(self, matrix: Tensor | None, value: Tensor) -> Tensor:
        if matrix is None:
            return value.reshape(1, -1) if self.rows == 1 else value.view(-1, self.rows).T
        return (matrix @ value).reshape(-1, len(matrix) * value.shape[-1])
