"""The objects that one deformation carries. Their points follow one another in the template."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.geometry.distances import Distance, Targets
from torchlong.geometry.mesh import Mesh, spread_points
from torchlong.kernels import GaussianKernel


class Part(NamedTuple):
    """One object: its ``size`` in points, and how many numbers a residual of it counts as."""

    name: str
    size: int
    cells: Tensor | None
    distance: Distance
    noise_dimension: float = 1.0

    @property
    def paired(self) -> bool:
        return self.distance.kind == "landmark"

    @property
    def power(self) -> int:
        """Its distance is a length to this power: that of the cells' sizes, or of a gap."""
        return 1 if self.paired else 0 if self.cells is None else self.cells.shape[1] - 1

    def in_unit(self, unit: float, device: torch.device | str) -> "Part":
        width = self.distance.width and self.distance.width / unit
        return self._replace(
            cells=None if self.cells is None else self.cells.to(device),
            distance=Distance(self.distance.kind, width, self.distance.backend, exact=False),
        )


def split(parts: Sequence[Part], points: Tensor) -> list[Mesh]:
    pieces = points.split([part.size for part in parts], -2) if len(parts) > 1 else [points]
    return [Mesh(piece, part.cells) for part, piece in zip(parts, pieces, strict=True)]


def squared_distances(parts: Sequence[Part], points: Tensor, targets: Sequence[Targets]) -> Tensor:
    """``(..., objects)``."""
    triples = zip(parts, split(parts, points), targets, strict=True)
    return torch.stack([part.distance.between(mesh, target) for part, mesh, target in triples], -1)


def working_bytes(parts: Sequence[Part], centres: Tensor, steps: int) -> int:
    """About what one visit's deformation, distances and gradient hold at once."""
    # Dense torch keeps a few matrices of points by control points for each stage of Runge-Kutta.
    kernel, like = GaussianKernel(1.0, parts[0].distance.backend), centres.float()
    compiled = kernel._compiles(like) or kernel._fuses(like) or kernel.backend == "nvrtc"
    stage = 64 if compiled else 128 + 24 * len(centres)
    return (sum(part.size for part in parts) + 2 * len(centres)) * (4 * steps * stage + 800)


def smooth_basis(parts: Sequence[Part], points: Tensor, width: float) -> tuple[Tensor, float]:
    """Bumps ``(m, k)`` as fine as the distances see, within ``width``, and their own width."""
    smooth = GaussianKernel(min(width, *(part.distance.width or width / 3 for part in parts)))
    return smooth.matrix(points, spread_points(points, 0.7 * smooth.width, most=600)), smooth.width
