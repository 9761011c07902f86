"""The prior of a velocity field: smooth, with little sliding, and with a straight geodesic."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlong.geometry.deformation import Deformation
from torchlong.geometry.indexing import gather_rows, sum_rows

# No mesh shows points that slide along it, and a fit would let them race, to bend its curves. Their
# mean square speed is free up to this multiple of the start's across the shapes, and then gripped.
_FREE_SLIDING, _GRIP = 1.0, 200.0
# Fine detail needs large momenta that all but cancel. Those bend the geodesic, and a subject's pace
# would be read from the bend. So momenta depart from their start by about this share of its norm.
_DEPARTURE, _SHARED = 0.35, 0.01


@dataclass(frozen=True, eq=False)
class VelocityPrior:
    """Lengths are in deformation widths, and the sums are over the template's vertices.

    Attributes
    ----------
    vertex, directions, areas
        Those of the components, ``(r,)`` and ``(r, d)`` times the roots of their weights; and the
        vertices' weights ``(m, 1)``.
    analysis
        ``(2 k, r)``: from those components to the harmonics, by the probes and then by all.
    smoothness, fineness
        The precision ``(k,)`` of each harmonic of the velocity, and that of whatever is finer.
    allowance
        The mean square speed across the shapes.
    straightness
        ``(n d, n d)``: a precision of the momenta.
    """

    vertex: Tensor
    directions: Tensor
    areas: Tensor
    analysis: Tensor
    smoothness: Tensor
    fineness: float = 0.0
    allowance: float = 1.0
    straightness: Tensor | None = None

    def straightened(
        self, start: Deformation, broad: Tensor, basis: Tensor, std: float, shared: bool = False
    ) -> Self:
        """With the kernel's own prior, for momenta that have about that ``std`` in its ``basis``.

        It leaves free the start's velocities, and the ``broad (k,)`` harmonics. If the start is
        ``shared`` by several classes, it all but fixes the rest: they would fit noise with it.
        """
        seen = self.analysis[: len(broad)][broad] @ self._across_each(*start[:2], basis)
        axes = torch.diag(basis.new_ones(start.template.shape[1]))
        whitening = torch.kron(basis.inverse().contiguous(), axes)
        free = torch.cat([start.velocities.flatten(1) @ whitening.T, seen])
        free = torch.nn.functional.normalize(free, eps=1e-150)
        held = whitening - torch.linalg.pinv(free, rtol=1e-6) @ (free @ whitening)
        return replace(
            self, straightness=held.T @ held / (std * (_SHARED if shared else _DEPARTURE)) ** 2
        )

    def speed_across(self, template: Tensor, centres: Tensor, momenta: Tensor) -> Tensor:
        """Its mean square."""
        return self._across(_gram(template, centres) @ momenta).square().sum()

    def penalty(self, template: Tensor, centres: Tensor, momenta: Tensor) -> Tensor:
        """Twice the negative log-density, but for a constant."""
        found, flat = _Penalty.apply(template, centres, momenta, self), momenta.flatten()
        return found if self.straightness is None else found + flat @ (self.straightness @ flat)

    def curvature(self, template: Tensor, centres: Tensor, basis: Tensor) -> Tensor:
        """Of half that penalty, but for the sliding, in the weights of a basis of the momenta."""
        across = self._across_each(template, centres, basis)
        harmonics = self.analysis @ across
        found = harmonics.T * self._precisions @ harmonics + self.fineness * across.T @ across
        if self.straightness is None:
            return found
        held = self.straightness.view(len(basis), -1, len(basis), template.shape[1])
        return found + torch.einsum("ia,idje,jb->adbe", basis, held, basis).reshape(found.shape)

    def _across(self, velocities: Tensor) -> Tensor:
        return (gather_rows(velocities, self.vertex) * self.directions).sum(1)

    def _across_each(self, template: Tensor, centres: Tensor, basis: Tensor) -> Tensor:
        bumps = gather_rows(_gram(template, centres) @ basis, self.vertex)
        return (bumps[..., None] * self.directions[:, None]).flatten(1)

    @cached_property
    def _precisions(self) -> Tensor:
        """What lies beyond the harmonics is the whole, less what they hold."""
        return torch.cat([self.smoothness, torch.full_like(self.smoothness, -self.fineness)])


def _gram(points: Tensor, centres: Tensor) -> Tensor:
    """About the shapes' centre, float64 can take the distances from products."""
    exponent = torch.addmm(centres.square().sum(1), points, centres.T, beta=-1, alpha=2)
    return exponent.sub_(points.square().sum(1, keepdim=True)).exp_()


class _Penalty(torch.autograd.Function):
    """Autograd would take twice as many operators."""

    @staticmethod
    def forward(
        ctx: Any, points: Tensor, centres: Tensor, momenta: Tensor, own: VelocityPrior
    ) -> Tensor:
        gram = _gram(points, centres)
        velocities = gram @ momenta
        across, weighted = own._across(velocities), own.areas * velocities
        harmonics, square = own.analysis @ across, across @ across
        pulls = own._precisions * harmonics
        along = weighted.flatten() @ velocities.flatten() - square
        sliding = (along / own.allowance - _FREE_SLIDING).relu_()
        ctx.save_for_backward(points, centres, momenta, gram, across, weighted, pulls, sliding)
        ctx.own = own
        rough = torch.add(pulls @ harmonics, square, alpha=own.fineness)
        return torch.addcmul(rough, sliding, sliding, value=_GRIP)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        points, centres, momenta, gram, across, weighted, pulls, sliding = ctx.saved_tensors
        own, grip = ctx.own, sliding * (2 * _GRIP / ctx.own.allowance)
        on_across = torch.addmv((own.fineness - grip) * across, own.analysis.T, pulls)
        on_velocities = sum_rows(on_across[:, None] * own.directions, own.vertex, len(points))
        on_velocities = on_velocities.addcmul_(grip, weighted) * (2 * upstream)
        pairs = (on_velocities @ momenta.T).mul_(gram)
        on_points = torch.addmm(pairs.sum(1)[:, None] * points, pairs, centres, beta=-2, alpha=2)
        on_centres = torch.addmm(pairs.sum(0)[:, None] * centres, pairs.T, points, beta=-2, alpha=2)
        return on_points, on_centres, gram.T @ on_velocities, None
