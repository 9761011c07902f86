"""The average geodesic on a manifold, and the curves parallel to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.geometry.manifolds.base import Manifold
from torchlong.models.effects import Expansion
from torchlong.models.sources import canonical_axes

_POWER_STEPS = 3


class Frame(NamedTuple):
    """The population variables of a geodesic model.

    The position is in the manifold's chart. The vectors are too if it is flat, where everything is
    then a sum; otherwise they are tangent vectors in the observed coordinates.

    Attributes
    ----------
    position, velocity
        ``(size,)``.
    modulation
        ``(sources, size)``, before its projection.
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

    def source_axes(self, manifold: Manifold, law: str) -> Tensor:
        """Those along which the sources are reported. The frame must be projected already."""
        gram = self.inner(manifold, self.modulation[:, None], self.modulation)
        # Each source raises the features that come first; the weights only break ties.
        emphasis = 0.5 ** torch.arange(manifold.size, dtype=gram.dtype, device=gram.device)
        return canonical_axes(gram, self.modulation @ emphasis, law)

    def observe(self, manifold: Manifold, stages: Tensor, sources: Tensor) -> Tensor:
        """``(visits, size)`` from ``(visits,)`` and ``(visits, sources)``: eq. 2, free of noise.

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

    def expanded(self, manifold: Manifold, expansion: Expansion) -> "Frame":
        """The same curves, described from another base point and on other scales."""
        position, velocity, modulation = self.projected(manifold)
        if manifold.flat:
            position = position + expansion.slide * velocity + expansion.centre @ modulation
        else:
            point, vectors = manifold.from_chart(position), torch.cat([velocity[None], modulation])
            # First along the trajectory, and then across it.
            slide, centre = expansion.slide[None], expansion.centre
            for weights in (torch.cat([slide, 0 * centre]), torch.cat([0 * slide, centre])):
                step = weights @ vectors
                point, vectors = manifold.exp(point, step), manifold.transport(point, step, vectors)
            position, velocity, modulation = manifold.to_chart(point), vectors[0], vectors[1:]
        return Frame(position, expansion.pace * velocity, expansion.mixing @ modulation)


def common_frame(positions: Tensor, velocities: Tensor, modulation: Tensor) -> Frame:
    """Of latent classes ``(classes, size)`` in a flat chart, with the modulation that they share.

    Its velocity is along their main axis, and not their mean, which opposite classes would cancel.
    What the modulation has along that axis would change hardly any curve, and is taken out.
    """
    speeds = velocities.norm(dim=1, keepdim=True)
    units = velocities / (speeds + 1e-300)
    axis = velocities.new_tensor([0.6**k for k in range(velocities.shape[1])])
    for _ in range(_POWER_STEPS):
        axis = units @ axis @ units
    axis = axis / (axis.norm() + 1e-300)
    velocity = torch.where(velocities.sum(0) @ axis < 0, -axis, axis) * speeds.mean()
    return Frame(positions.mean(0), velocity, modulation - (modulation @ axis)[:, None] * axis)
