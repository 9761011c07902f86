"""Squared distances between shapes: current, varifold and landmark."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.errors import InputError
from torchlong.geometry.mesh import KINDS, SHAPES_PER_BATCH, Mesh, padded_elements
from torchlong.kernels import GaussianKernel

DISTANCES = ("varifold", "current", "landmark")

_PAIRS_PER_SPREAD = 70  # what one channel of one triangle costs on the grid
_NODES_PER_TRIANGLE = 4  # a field is then at most four times as large as the triangles
_MOST_NODES = 2**19  # leaves room for a shape to stray far from its target


class Grids(NamedTuple):
    """How targets meet the grid, which has about so many ``nodes`` around one of them.

    Fine surfaces are spread once, and kept as ``fields`` in place of their triangles.
    """

    nodes: int
    fields: Tensor
    anchors: Tensor


class Targets(NamedTuple):
    """Fixed shapes, ready to be compared with many times. Zero weights pad the smaller ones."""

    origin: Tensor
    centres: Tensor
    weights: Tensor
    squared_norms: Tensor
    order: int
    grids: Grids | None = None

    def select(self, span: slice) -> "Targets":
        parts = self.centres[span], self.weights[span], self.squared_norms[span]
        grids = self.grids and Grids(self.grids.nodes, *(x[span] for x in self.grids[1:]))
        return Targets(self.origin, *parts, self.order, grids)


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
        if sides := self._grid_sides(meshes):
            return self._prepare_for_grid(meshes, origin, sides)
        if self.kind == "landmark":
            return self._embed(
                Mesh(torch.stack([x.points for x in meshes]), meshes[0].cells), origin
            )
        size = max(len(x.points if x.cells is None else x.cells) for x in meshes)

        def embedded(some: Sequence[Mesh]) -> tuple[Tensor, ...]:
            centres, vectors = padded_elements(some, origin)
            weights, room = self._weights(vectors, some[0]), (0, 0, 0, size - centres.shape[1])
            norms = self._kernel().squared_norm(centres, weights, self._power(some[0]))
            return pad(centres, room), pad(weights, room), norms

        each = (meshes[k : k + SHAPES_PER_BATCH] for k in range(0, len(meshes), SHAPES_PER_BATCH))
        centres, weights, norms = map(torch.cat, zip(*map(embedded, each), strict=True))
        return Targets(origin, centres, weights, norms, meshes[0].order)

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
        if targets.grids and mesh.cells is not None and self._takes_grid(mesh, targets):
            from torchlong.kernels.grid import squared_distances

            points, (_, fields, anchors) = (mesh.points - targets.origin).float(), targets.grids
            fixed = targets.centres, targets.weights, fields, anchors
            return squared_distances(points, mesh.cells, *fixed, self._kernel().width)
        if mesh.cells is not None and self._fuses(mesh, targets):
            from torchlong.kernels.cuda import surfaces

            options = self._kernel().width, self._power(mesh)
            found = surfaces.squared_distances(mesh.points, mesh.cells, *targets[:3], *options)
            return found + targets.squared_norms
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
        centres, weights = self._elements(Mesh(points, mesh.cells))
        norms = self._kernel().squared_norm(centres, weights, self._power(mesh))
        return Targets(origin, centres, weights, norms, mesh.order)

    def _elements(self, mesh: Mesh) -> tuple[Tensor, Tensor]:
        centres, vectors = mesh.elements()
        return centres, self._weights(vectors, mesh)

    def _weights(self, vectors: Tensor, like: Mesh) -> Tensor:
        if self._power(like) == 1:
            return vectors
        # (a·b)² is the squared cosine times both sizes, once each is divided by √size.
        # The floor keeps the gradient of a collapsed cell finite.
        floor = torch.finfo(vectors.dtype).tiny ** 0.7
        return vectors * (vectors.square().sum(-1, keepdim=True) + floor).sqrt().rsqrt()

    def _grid_sides(self, meshes: Sequence[Mesh]) -> list[int] | None:
        """Of a grid that holds any one of the meshes, if a grid may serve them."""
        points = meshes[0].points
        usable = not self.exact and self.backend == "auto" and self.kind != "landmark"
        if not (
            usable and meshes[0].order == 3 and points.is_cpu and points.dtype == torch.float32
        ):
            return None
        if any(mesh.points.requires_grad for mesh in meshes):
            return None
        extent = torch.stack([mesh.points.amax(0) - mesh.points.amin(0) for mesh in meshes]).amax(0)
        sides = (2 * extent / self._kernel().width + 9.01).floor()
        return sides.long().tolist() if sides.prod() < _MOST_NODES else None

    def _prepare_for_grid(
        self, meshes: Sequence[Mesh], origin: Tensor, sides: list[int]
    ) -> Targets:
        from torchlong.kernels.grid import embed

        nodes, channels = math.prod(sides), 3 * self._power(meshes[0])
        sizes = [len(mesh.cells) for mesh in meshes if mesh.cells is not None]
        fine = nodes < _NODES_PER_TRIANGLE * sum(sizes) / len(sizes)
        sides, room = (sides, 0) if fine else ([0, 0, 0], max(sizes))
        centres, weights = origin.new_zeros(2, len(meshes), room, 3)
        fields = origin.new_empty(len(meshes), channels, *sides)
        anchors = origin.new_zeros(len(meshes), 3, dtype=torch.long)
        norms = origin.new_empty(len(meshes), dtype=torch.float64)
        for k, (mesh, size) in enumerate(zip(meshes, sizes, strict=True)):
            assert mesh.cells is not None
            points = mesh.points - origin
            if fine or _grid_is_faster(size, 0, channels, nodes):
                found = embed(points, mesh.cells, self._kernel().width, channels, sides)
                fields[k], anchors[k], norms[k] = found
            else:
                norms[k] = self._embed(mesh, origin).squared_norms
            if not fine:
                centres[k, :size], weights[k, :size] = self._elements(Mesh(points, mesh.cells))
        return Targets(origin, centres, weights, norms, 3, Grids(nodes, fields, anchors))

    def _takes_grid(self, mesh: Mesh, targets: Targets) -> bool:
        assert mesh.cells is not None and targets.grids
        own, others, channels = len(mesh.cells), targets.centres.shape[1], 3 * self._power(mesh)
        return not others or _grid_is_faster(own, others, channels, targets.grids.nodes)

    def _fuses(self, mesh: Mesh, targets: Targets) -> bool:
        given, centres = (targets.origin, targets.weights, mesh.points), targets.centres
        fixed = centres.ndim == 3 and not centres.requires_grad
        alike = all((x.dtype, x.device) == (centres.dtype, centres.device) for x in given)
        return mesh.order == 3 and fixed and alike and self._kernel()._fuses(mesh.points)

    def _power(self, mesh: Mesh) -> int:
        return 2 if self.kind == "varifold" and mesh.order > 1 else 1

    def _kernel(self) -> GaussianKernel:
        if self.width is None:
            raise InputError(f"The {self.kind} distance needs a width.")
        return GaussianKernel(self.width, self.backend)


def _grid_is_faster(own: int, others: int, channels: int, nodes: int) -> bool:
    """By the counts of triangles alone, so that one comparison always goes the same way."""
    return channels * (_PAIRS_PER_SPREAD * (own + others) + nodes) < own * (own / 2 + others)


def _origin(mesh: Mesh) -> Tensor:
    return mesh.points.detach().flatten(0, -2).mean(0)
