"""A geodesic on a manifold, with the directions in which curves run parallel to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.geometry.manifolds.base import Manifold


class Frame(NamedTuple):
    """The position is in the manifold's chart.

    The vectors are too if it is flat, where everything is then a sum; otherwise they are tangent
    vectors in the observed coordinates.

    Attributes
    ----------
    position, velocity
        ``(size,)``.
    modulation
        ``(sources, size)``.
    """

    position: Tensor
    velocity: Tensor
    modulation: Tensor

    def projected(self, manifold: Manifold) -> "Frame":
        """With tangent vectors, and the modulation orthogonal to the velocity in the metric."""
        velocity, modulation = self.velocity, self.modulation
        if not manifold.flat:
            point = manifold.from_chart(self.position)
            velocity, modulation = (manifold.tangent(point, v) for v in (velocity, modulation))
        if len(modulation):
            products = self.inner(manifold, torch.cat([velocity[None], modulation]), velocity)
            modulation = modulation - (products[1:] / (products[0] + 1e-300))[:, None] * velocity
        return Frame(self.position, velocity, modulation)

    def inner(self, manifold: Manifold, a: Tensor, b: Tensor) -> Tensor:
        if manifold.flat:
            return (a * b).sum(-1)
        return manifold.inner(manifold.from_chart(self.position), a, b)

    def observe(self, manifold: Manifold, stages: Tensor, sources: Tensor) -> Tensor:
        """``(n, size)`` from ``(n,)`` and ``(n, sources)``: Schiratti 2017, eq. 2, free of noise.

        The frame must be projected already.
        """
        position, velocity, modulation = self
        if manifold.flat:
            along = torch.addr(position, stages, velocity)
            return manifold.from_chart(torch.addmm(along, sources, modulation))
        point, travel = manifold.from_chart(position), stages[:, None] * velocity
        if not len(modulation):
            return manifold.exp(point, travel)
        return manifold.exp_parallel(point, travel, sources @ modulation)

    def slid(self, manifold: Manifold, stage: Tensor) -> "Frame":
        """The same curves from the base point at that stage. It must be projected already."""
        position, velocity, modulation = self
        if manifold.flat:
            return self._replace(position=position + stage * velocity)
        point, step = manifold.from_chart(position), stage * velocity
        vectors = manifold.transport(point, step, torch.cat([velocity[None], modulation]))
        return Frame(manifold.to_chart(manifold.exp(point, step)), vectors[0], vectors[1:])
