"""Time and memory as meshes grow: of one distance with its gradient, and of a whole fit."""

import tempfile
import timeit
from functools import partial
from pathlib import Path

import pyvista as pv
import synthetic
import torch
from common import Checks, time_fit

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


def one_distance(checks: Checks) -> None:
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
                    min(timeit.repeat(work, number=1, repeat=1 if exact else 15)) / BATCH
                )
            times = (f"{1000 * seconds[size, exact]:.3g} ms" for exact in (False, True))
            print(f"{kind}, {size} triangles: grid {next(times)}, exact {next(times)}")
            checks.at_most("  relative error", (values[0] / values[1] - 1).abs().max().item(), 1e-3)
        growth = seconds[20_000, False] / seconds[5000, False]
        print(f"  four times the triangles take {growth:.2f} times as long")


def quartered(shape: tl.Shape) -> tl.Shape:
    """VTK's own subdivision refuses a mesh with a non-manifold edge."""
    edges = shape.cells[:, [[0, 1], [1, 2], [2, 0]]].sort(-1).values.flatten(0, 1)
    edges, middles = edges.unique(dim=0, return_inverse=True)
    corners = torch.cat([shape.cells, len(shape.points) + middles.view(-1, 3)], 1)
    cells = corners[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].flatten(0, 1)
    return tl.Shape(torch.cat([shape.points, shape.points[edges].mean(1)]), cells)


def whole_fits(checks: Checks, folder: Path) -> None:
    """Of one simulated cohort, with each triangle cut in four, and in four again."""
    table, costs = synthetic.hippocampi(16, 4, 4, SIZES[0]).cohort.to_frame(), {}
    for size in SIZES:
        if size != SIZES[0]:
            table = table.assign(mesh=[*map(quartered, table["mesh"])])
        tl.write_cohort(table, folder / f"{size}.csv")
        costs[size] = time_fit(
            folder / f"{size}.csv", run := folder / f"run-{size}", "varifold", "sources"
        )
        fit = tl.load(run)
        print(f"64 meshes of {size} triangles: %.0f s, %.2f GB." % costs[size], fit.verdict)
        print(f"  mean squared distance {fit.residuals['squared_distance'].mean():.4g}")
    for name, small, large in zip(("time", "memory"), costs[5000], costs[20_000], strict=True):
        checks.at_most(f"whole fit, {name} for four times the triangles", large / small, 4.8)


def main() -> None:
    one_distance(checks := Checks())
    with tempfile.TemporaryDirectory() as scratch:
        whole_fits(checks, Path(scratch))
    checks.finish()


if __name__ == "__main__":
    main()
