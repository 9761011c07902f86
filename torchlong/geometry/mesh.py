"""Points joined into cells, and the measures of those cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchlong.errors import InputError
from torchlong.geometry.indexing import every, gather_rows

KINDS = {1: "point set", 2: "curve", 3: "surface"}
SHAPES_PER_BATCH = 256
OPENING = 0.01  # the share of its area by which a closed shape may be open


@dataclass(frozen=True, eq=False)
class Mesh:
    """A surface, a curve or a set of points; or a batch of them that share their cells.

    Parameters
    ----------
    points
        ``(..., n, d)``, with ``d`` 2 or 3.
    cells
        Indices: ``(m, 3)`` for triangles in 3D, ``(m, 2)`` for segments, ``None`` for points.
    """

    points: Tensor
    cells: Tensor | None = None

    def __post_init__(self) -> None:
        if self.points.ndim < 2 or self.points.shape[-1] not in (2, 3):
            raise InputError(f"Points need the shape (n, 2) or (n, 3), not {[*self.points.shape]}.")
        if self.cells is not None and (
            self.cells.ndim != 2 or not 2 <= self.cells.shape[1] <= self.points.shape[-1]
        ):
            raise InputError(
                "Cells need the shape (m, 2) for a curve, or (m, 3) for a surface in 3D, "
                f"not {[*self.cells.shape]}."
            )

    @property
    def order(self) -> int:
        """Corners per cell: 3 for a surface, 2 for a curve and 1 for a point set."""
        return 1 if self.cells is None else self.cells.shape[1]

    def elements(self) -> tuple[Tensor, Tensor]:
        """Each cell's centre, and a vector as long as the cell is large.

        That is a triangle's normal, a segment's tangent, or the weight ``1 / n`` of a point.
        """
        if self.cells is None:
            return self.points, torch.full_like(self.points[..., :1], 1 / self.points.shape[-2])
        if self.order == 2:
            a, b = (gather_rows(self.points, corner) for corner in self.cells.T)
            return (a + b) / 2, b - a
        a, b, c = (gather_rows(self.points, corner) for corner in self.cells.T)
        return (a + b + c) / 3, torch.linalg.cross(b - a, c - a) / 2

    def encloses(self) -> bool:
        """Whether this one shape is a closed surface or plane curve, but for small holes."""
        if self.order != self.points.shape[-1]:
            return False
        vectors = self.elements()[1]
        return bool(vectors.sum(0).norm() < OPENING * vectors.norm(dim=1).sum())

    def volume(self) -> Tensor:
        """The signed volume within a surface, or the signed area within a plane curve.

        Small holes are harmless, since the cones are drawn from the shape's own centre.
        """
        if self.order != self.points.shape[-1]:
            raise InputError("Only a surface in 3D or a curve in 2D encloses a volume.")
        return enclosed(*self.elements())


def enclosed(centres: Tensor, vectors: Tensor) -> Tensor:
    """:meth:`Mesh.volume`, from the elements."""
    if vectors.shape[-1] == 2:
        vectors = torch.stack([vectors[..., 1], -vectors[..., 0]], -1)
    sizes = vectors.norm(dim=-1, keepdim=True)
    arms = centres - (sizes * centres).sum(-2, keepdim=True) / sizes.sum(-2, keepdim=True)
    return (arms * vectors).sum((-1, -2)) / vectors.shape[-1]


def padded_elements(meshes: Sequence[Mesh], origin: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """``(meshes, cells, ...)``: those of single shapes of one kind, about that origin.

    Cells of no size pad the smaller ones.
    """
    points = pad_sequence([mesh.points for mesh in meshes], batch_first=True) - origin
    counts = points.new_tensor([len(mesh.points) for mesh in meshes])[:, None]
    if meshes[0].cells is None:
        return points, ((every(points[0]) < counts) / counts)[..., None]
    own = [mesh.cells.to(points.device) for mesh in meshes if mesh.cells is not None]
    cells = pad_sequence(own, batch_first=True) + points.shape[1] * every(points)[:, None, None]
    centres, vectors = Mesh(points.flatten(0, 1), cells.flatten(0, 1)).elements()
    return centres.unflatten(0, cells.shape[:2]), vectors.unflatten(0, cells.shape[:2])


def centre_and_radius(mesh: Mesh) -> tuple[Tensor, Tensor]:
    """The centre of mass ``(..., d)``, and the root mean square distance ``(...)`` from it."""
    centres, vectors = mesh.elements()
    sizes = vectors.norm(dim=-1, keepdim=True)
    weights = sizes / sizes.sum(-2, keepdim=True)
    centre = (weights * centres).sum(-2)
    return centre, (weights * (centres - centre.unsqueeze(-2)).square()).sum((-1, -2)).sqrt()


def spread_points(points: Tensor, spacing: float, most: int = 1000) -> Tensor:
    """Some of ``points (n, d)``, at least ``spacing`` apart, that leave none further than that.

    Farthest-point sampling uses no grid, so its choice turns with the points.
    """
    with torch.no_grad():
        index = (points - points.mean(0)).norm(dim=-1).argmax()
        gaps = torch.full_like(points[:, 0], torch.inf)
        chosen: list[Tensor] = []
        while len(chosen) < most and gaps[index] >= spacing:
            chosen.append(index)
            gaps = torch.minimum(gaps, (points - points[index]).norm(dim=-1))
            index = gaps.argmax()
    return points[torch.stack(chosen)]
