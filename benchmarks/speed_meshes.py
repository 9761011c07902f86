"""The cost of a distance and its gradient as meshes grow, on the grid and by exact sums."""

import timeit
from functools import partial

import pyvista as pv
import torch
from common import Checks

import torchlong as tl
from torchlong.geometry import Distance, Mesh
from torchlong.geometry.distances import Targets

SIZES, BATCH = (1250, 5000, 20_000), 16


def body(triangles: int, scale: float) -> Mesh:
    """About as large as a hippocampus, in mm."""
    side = round((triangles / 2) ** 0.5)
    ball = pv.Sphere(radius=scale, theta_resolution=side, phi_resolution=side + 2).scale([22, 9, 6])
    shape = tl.read_shape(ball)
    return Mesh(shape.points.float(), shape.cells)


def gradient(distance: Distance, mesh: Mesh, targets: Targets) -> torch.Tensor:
    points = mesh.points.repeat(BATCH, 1, 1).requires_grad_()
    squares = distance.between(Mesh(points, mesh.cells), targets)
    squares.sum().backward()
    return squares.detach()


def main() -> None:
    checks = Checks()
    for kind in ("current", "varifold"):
        seconds = {}
        for size in SIZES:
            values = []
            for exact in (False, True):
                distance = Distance(kind, 5.0, exact=exact)
                work = partial(
                    gradient, distance, body(size, 1.0), distance.prepare([body(size, 1.1)])
                )
                values.append(work())
                seconds[size, exact] = (
                    min(timeit.repeat(work, number=1, repeat=1 if exact else 5)) / BATCH
                )
            times = (f"{1000 * seconds[size, exact]:.3g} ms" for exact in (False, True))
            print(f"{kind}, {size} triangles: grid {next(times)}, exact {next(times)}")
            checks.at_most("  relative error", (values[0] / values[1] - 1).abs().max().item(), 1e-3)
        checks.at_most(
            "  time for four times the triangles",
            seconds[20_000, False] / seconds[5000, False],
            4.8,
        )
    checks.finish()


if __name__ == "__main__":
    main()
