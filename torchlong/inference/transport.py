"""How draws from the subjects' posteriors follow a change of the parameters.

Each subject's draws are shifted, and those random effects that have a variance are also stretched
about their mean. That is a change of variables, so with its Jacobian it leaves the marginal
likelihood as it is. Its derivative is a control variate for the score (Mira, Solgi and Imparato,
2013, Zero variance Markov chain Monte Carlo for Bayesian estimators).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


class Transport(NamedTuple):
    """Draws have ``p`` random effects, of which the first ``k`` are stretched.

    Attributes
    ----------
    centres, spreads
        ``(subjects, k)``: the posterior means and standard deviations.
    rates
        ``(subjects, p + k (k + 1) / 2, parameters)``: for a step in each parameter, the shift, and
        the lower triangle of a symmetric stretch.
    """

    centres: Tensor
    spreads: Tensor
    rates: Tensor

    @classmethod
    def about(cls, rows: Tensor, stretched: int) -> "Transport":
        """For draws ``(draws, subjects, p)``. It has no rates yet."""
        first = rows[..., :stretched]
        return cls(first.mean(0), rows.std(0)[:, :stretched] + 1e-300, rows[0, :, :0, None])

    def select(self, chosen: Tensor) -> "Transport":
        return Transport(*(part[chosen] for part in self))

    def controls(self, rows: Tensor, pulls: Tensor) -> Tensor:
        """How fast each shift and stretch changes the draws' log-densities, Jacobian included.

        ``pulls`` are the log-densities' gradients. By Stein's identity, each result has mean zero.
        """
        count = self.centres.shape[1]
        products = (pulls[..., :count] * self.spreads)[..., None] * self._arms(rows)[..., None, :]
        both = products + products.mT + 2 * torch.diag(rows.new_ones(count))
        return torch.cat([pulls, both[..., *np.tril_indices(count)]], -1)

    def moved(self, rows: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The draws after those steps of the parameters, and each subject's log-Jacobian."""
        count, size = self.centres.shape[1], rows.shape[-1]
        shifts, entries = (self.rates @ steps).tensor_split([size], 1)
        lower = entries.new_zeros(len(entries), count, count)
        lower[:, *np.tril_indices(count)] = entries
        stretch = lower + lower.mT
        changes = (self._arms(rows).movedim(0, 1) @ stretch).movedim(0, 1) * self.spreads
        log_jacobian = (stretch + torch.diag(rows.new_ones(count))).logdet()
        return rows + shifts + pad(changes, (0, size - count)), log_jacobian

    def _arms(self, rows: Tensor) -> Tensor:
        return (rows[..., : self.centres.shape[1]] - self.centres) / self.spreads
