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

_PAIRS_PER_SPREAD = 70  # what one channel of one triangle costs on the grid
_MOST_NODES = 2**19  # leaves room for a shape to stray far from its target


class Targets(NamedTuple):
    """Fixed shapes, ready to be compared with many times. Zero weights pad the smaller ones.

    ``nodes`` is about how many a grid around one would have, or 0 if no grid may serve.
    """

    origin: Tensor
    centres: Tensor
    weights: Tensor
    squared_norms: Tensor
    order: int
    nodes: int = 0

    def select(self, span: slice) -> "Targets":
        parts = self.centres[span], self.weights[span], self.squared_norms[span]
        return Targets(self.origin, *parts, self.order, self.nodes)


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
    exact
        If not, and the back end is ``"auto"``, float32 surfaces on the CPU are compared with
        prepared targets on a grid wherever that is faster. Its work is linear in the triangles,
        and it errs by under 0.1%.
    """

    kind: str = "varifold"
    width: float | None = None
    backend: str = "auto"
    exact: bool = True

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
        nodes = self._nodes(meshes)
        singles = [self._embed(mesh, origin, nodes) for mesh in meshes]
        return Targets(
            origin,
            pad_sequence([single.centres for single in singles], batch_first=True),
            pad_sequence([single.weights for single in singles], batch_first=True),
            torch.stack([single.squared_norms for single in singles]),
            meshes[0].order,
            nodes,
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
        if self._grid_is_faster(mesh, targets.centres.shape[-2], targets.nodes):
            return self._on_grid(
                mesh.points - targets.origin, mesh, targets.centres, targets.weights
            )
        own = self._embed(mesh, targets.origin)
        cross = self._kernel().product(
            own.centres, own.weights, targets.centres, targets.weights, self._power(mesh)
        )
        return own.squared_norms - 2 * cross + targets.squared_norms

    def _embed(self, mesh: Mesh, origin: Tensor, nodes: int = 0) -> Targets:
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
        if self._grid_is_faster(mesh, 0, nodes):
            norms = self._on_grid(points, mesh, centres[:0], weights[:0])
        else:
            norms = self._kernel().squared_norm(centres, weights, power)
        return Targets(origin, centres, weights, norms, mesh.order)

    def _nodes(self, meshes: Sequence[Mesh]) -> int:
        points = meshes[0].points
        usable = not self.exact and self.backend == "auto" and self.kind != "landmark"
        if not (
            usable and meshes[0].order == 3 and points.is_cpu and points.dtype == torch.float32
        ):
            return 0
        sides = torch.stack([mesh.points.amax(0) - mesh.points.amin(0) for mesh in meshes]).amax(0)
        nodes = (2 * sides / self._kernel().width + 9).prod().item()
        return int(nodes) if nodes < _MOST_NODES else 0

    def _grid_is_faster(self, mesh: Mesh, others: int, nodes: int) -> bool:
        """By the sizes alone, so that one comparison always goes the same way."""
        if not nodes or mesh.cells is None or mesh.points.dtype != torch.float32:
            return False
        own, channels = len(mesh.cells), 3 * self._power(mesh)
        return channels * (_PAIRS_PER_SPREAD * (own + others) + nodes) < own * (own / 2 + others)

    def _on_grid(self, points: Tensor, mesh: Mesh, centres: Tensor, weights: Tensor) -> Tensor:
        from torchlong.kernels.grid import squared_distances

        assert mesh.cells is not None
        width = self._kernel().width
        return squared_distances(
            points, mesh.cells, centres, weights, width, self.kind == "varifold"
        )

    def _power(self, mesh: Mesh) -> int:
        return 2 if self.kind == "varifold" and mesh.order > 1 else 1

    def _kernel(self) -> GaussianKernel:
        if self.width is None:
            raise InputError(f"The {self.kind} distance needs a width.")
        return GaussianKernel(self.width, self.backend)


def _origin(mesh: Mesh) -> Tensor:
    return mesh.points.detach().flatten(0, -2).mean(0)
