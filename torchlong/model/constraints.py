"""What values a parameter may take, and the unconstrained coordinates that it is estimated in."""

import torch
from torch import Tensor
from torch.nn.functional import pad


class Constraint:
    """None at all. Each subclass gives coordinates about any allowed value."""

    def size(self, value: Tensor) -> int:
        """The number of coordinates."""
        return value.numel()

    def moved(self, value: Tensor, change: Tensor) -> Tensor:
        """The value after a change ``(size,)`` of its coordinates."""
        return value + change.view(value.shape)

    def change(self, value: Tensor, origin: Tensor) -> Tensor:
        """The change that takes ``origin`` to ``value``."""
        return (value - origin).flatten()

    def traced(self, value: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """The numbers that a trace shows, and their standard errors, from the coordinates'."""
        return value.flatten(), errors


class Fixed(Constraint):
    """A value that is not estimated, and so has no coordinates."""

    def size(self, value: Tensor) -> int:
        return 0

    def moved(self, value: Tensor, change: Tensor) -> Tensor:
        return value

    def change(self, value: Tensor, origin: Tensor) -> Tensor:
        return value.flatten()[:0]


class Positive(Constraint):
    """The coordinates are logarithms."""

    def moved(self, value: Tensor, change: Tensor) -> Tensor:
        return value * change.view(value.shape).exp()

    def change(self, value: Tensor, origin: Tensor) -> Tensor:
        return (value / origin).log().flatten()

    def traced(self, value: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        return value.flatten(), value.flatten() * errors


class Proportional(Constraint):
    """Positive numbers in fixed ratios. The one coordinate is the logarithm of a common factor."""

    def size(self, value: Tensor) -> int:
        return 1

    def moved(self, value: Tensor, change: Tensor) -> Tensor:
        return value * change.exp()

    def change(self, value: Tensor, origin: Tensor) -> Tensor:
        return (value / origin).log().mean(0, keepdim=True)

    def traced(self, value: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        return value[:1], value[:1] * errors


class Shares(Constraint):
    """Positive numbers that sum to 1. The coordinates are their log-odds against the first."""

    def size(self, value: Tensor) -> int:
        return len(value) - 1

    def moved(self, value: Tensor, change: Tensor) -> Tensor:
        return (value.log() + pad(change, (1, 0))).softmax(0)

    def change(self, value: Tensor, origin: Tensor) -> Tensor:
        logs = (value / origin).log()
        return logs[1:] - logs[0]

    def traced(self, value: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        return value, (value * (1 - value)).sqrt() * errors.mean()


class CovarianceRoot(Constraint):
    """The lower Cholesky factor of a covariance.

    The coordinates are a lower triangle, in the axes that whiten the covariance. A standard
    deviation of zero is then a finite distance away, so an estimate can reach that boundary.
    """

    def size(self, value: Tensor) -> int:
        return len(value) * (len(value) + 1) // 2

    def moved(self, value: Tensor, change: Tensor) -> Tensor:
        return value + value @ torch.zeros_like(value).index_put(_triangle(value), change)

    def change(self, value: Tensor, origin: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(origin, value - origin, upper=False)[_triangle(value)]

    def traced(self, value: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """The standard deviations."""
        stds = value.norm(dim=1)
        return stds, stds * errors.mean()


def _triangle(matrix: Tensor) -> tuple[Tensor, ...]:
    return tuple(torch.tril_indices(*matrix.shape, device=matrix.device))


CONSTRAINTS = {
    "free": Constraint(),
    "fixed": Fixed(),
    "positive": Positive(),
    "proportional": Proportional(),
    "shares": Shares(),
    "covariance root": CovarianceRoot(),
}
