"""A manifold given by its metric alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlong.geometry.integration import runge_kutta, stack_rows
from torchlong.geometry.manifolds.base import Manifold


class MetricManifold(Manifold):
    """Geodesics and transport by integration, with Christoffel symbols from autograd.

    This is far slower than a subclass of :class:`Manifold` with closed forms.

    Parameters
    ----------
    size
        The number of coordinates.
    metric
        A torch function from one point ``(size,)`` to its positive definite matrix.
    steps
        Of fourth-order Runge-Kutta along a geodesic.
    """

    def __init__(self, size: int, metric: Callable[[Tensor], Tensor], steps: int = 4) -> None:
        super().__init__(size)
        self.metric, self.steps = metric, steps

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        matrix = torch.func.vmap(self.metric)(point.reshape(-1, self.size))
        matrix = matrix.reshape(*point.shape, self.size)
        return (a.unsqueeze(-2) @ matrix @ b.unsqueeze(-1))[..., 0, 0]

    def exp(self, point: Tensor, velocity: Tensor) -> Tensor:
        return self._integrate(point, velocity)[0]

    def transport(self, point: Tensor, velocity: Tensor, vector: Tensor) -> Tensor:
        return self._integrate(point, velocity, vector)[2]

    def exp_parallel(self, point: Tensor, velocity: Tensor, shift: Tensor) -> Tensor:
        end, _, carried = self._integrate(point, velocity, shift)
        return self.exp(end, carried)

    def _integrate(self, *rows: Tensor) -> tuple[Tensor, ...]:
        """The rows are a point, its velocity, and any vectors to carry."""
        state, step = stack_rows([row.unsqueeze(-2) for row in rows], 1.0, self.steps)
        shape, state = state.shape, state.reshape(-1, len(rows), self.size)
        for _ in range(self.steps):
            state = runge_kutta(self._field, state, step)
        return state.reshape(shape).unbind(-2)

    def _field(self, state: Tensor) -> Tensor:
        """``dw/dt = -Γ(v, w)``, with ``2 G Γ(v, w) = ∂_v G w + ∂_w G v - ∇(vᵀ G w)``."""

        def twice(point: Tensor) -> tuple[Tensor, Tensor]:
            matrix = self.metric(point)
            return matrix, matrix

        slopes, matrix = torch.func.vmap(torch.func.jacrev(twice, has_aux=True))(state[:, 0])
        velocity, vectors = state[:, 1], state[:, 1:]
        along = (slopes * velocity[:, None, None]).sum(-1)  # ∂_v G
        across = (slopes * velocity[:, None, :, None]).sum(2)  # ∂(G v)_i / ∂x_k
        rates, _ = torch.linalg.solve_ex(matrix, (along + across - across.mT) @ vectors.mT / -2)
        return torch.cat([velocity[:, None], rates.mT], 1)
