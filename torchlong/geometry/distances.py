"""Squared distances between shapes: current, varifold and landmark."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchlong.errors import InputError
from torchlong.geometry.mesh import KINDS, Mesh
from torchlong.kernels import GaussianKernel

DISTANCES = ("varifold", "current", "landmark")


class Targets(NamedTuple):
    """Fixed shapes, ready to be compared with many times. Zero weights pad the smaller ones."""

    origin: Tensor
    centres: Tensor
    weights: Tensor
    squared_norms: Tensor
    order: int

    def select(self, span: slice) -> "Targets":
        parts = self.centres[span], self.weights[span], self.squared_norms[span]
        return Targets(self.origin, *parts, self.order)


@dataclass(frozen=True)
class Distance:
    """A squared distance between two surfaces, two curves or two sets of points.

    Parameters
    ----------
    kind
        ``"current"`` and ``"varifold"`` need no correspondence. The current compares oriented
        cells; the varifold ignores their orientation. On point sets both compare the two
        distributions of unit mass. ``"landmark"`` sums over points that correspond in order.
    width
        The scale below which details blur. Landmarks need none.
    backend
        As for :class:`GaussianKernel`.
    """

    kind: str = "varifold"
    width: float | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        if self.kind not in DISTANCES:
            raise InputError(f"Unknown distance {self.kind!r}. Choose {', '.join(DISTANCES)}.")
        if self.kind != "landmark":
            self._kernel()

    def __call__(self, first: Mesh, second: Mesh) -> Tensor:
        """The squared distance ``(...)``, in float64. The batches of points broadcast."""
        return self.between(first, self._embed(second, _origin(second)))

    def prepare(self, meshes: Sequence[Mesh]) -> Targets:
        """Batch single shapes of any sizes, and compute each one's own norm once."""
        if len({(mesh.order, mesh.points.shape[-1]) for mesh in meshes}) != 1:
            raise InputError("Give one or more shapes, all of the same kind and dimension.")
        if self.kind == "landmark" and len({len(mesh.points) for mesh in meshes}) > 1:
            raise InputError("The landmark distance needs equally many points in every shape.")
        origin = _origin(meshes[0])
        singles = [self._embed(mesh, origin) for mesh in meshes]
        return Targets(
            origin,
            pad_sequence([single.centres for single in singles], batch_first=True),
            pad_sequence([single.weights for single in singles], batch_first=True),
            torch.stack([single.squared_norms for single in singles]),
            meshes[0].order,
        )

    def between(self, mesh: Mesh, targets: Targets) -> Tensor:
        """The squared distance from each shape of a batch to its own prepared target."""
        if self.kind == "landmark":
            if mesh.points.shape[-2:] != targets.centres.shape[-2:]:
                raise InputError(
                    "The landmark distance needs equally many points in both shapes, not "
                    f"{[*mesh.points.shape[-2:]]} and {[*targets.centres.shape[-2:]]}."
                )
            offsets = mesh.points - targets.origin - targets.centres
            return offsets.square().sum((-1, -2), dtype=torch.float64)
        if mesh.order != targets.order:
            raise InputError(f"Cannot compare a {KINDS[mesh.order]} and a {KINDS[targets.order]}.")
        own = self._embed(mesh, targets.origin)
        cross = self._kernel().product(
            own.centres, own.weights, targets.centres, targets.weights, self._power(mesh)
        )
        return own.squared_norms - 2 * cross + targets.squared_norms

    def _embed(self, mesh: Mesh, origin: Tensor) -> Targets:
        points = mesh.points - origin  # far from the origin, float32 has no digits left
        if self.kind == "landmark":
            norms = (points - points.mean(-2, keepdim=True)).square().sum((-1, -2))
            return Targets(origin, points, points[..., :0], norms.double(), mesh.order)
        centres, weights = Mesh(points, mesh.cells).elements()
        power = self._power(mesh)
        if power == 2:
            # (a·b)² is the squared cosine times both sizes, once each is divided by √size.
            # The floor keeps the gradient of a collapsed cell finite.
            floor = torch.finfo(weights.dtype).tiny ** 0.7
            weights = weights * (weights.square().sum(-1, keepdim=True) + floor).sqrt().rsqrt()
        norms = self._kernel().squared_norm(centres, weights, power)
        return Targets(origin, centres, weights, norms, mesh.order)

    def _power(self, mesh: Mesh) -> int:
        return 2 if self.kind == "varifold" and mesh.order > 1 else 1

    def _kernel(self) -> GaussianKernel:
        if self.width is None:
            raise InputError(f"The {self.kind} distance needs a width.")
        return GaussianKernel(self.width, self.backend)


def _origin(mesh: Mesh) -> Tensor:
    return mesh.points.detach().flatten(0, -2).mean(0)
