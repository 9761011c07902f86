"""Accuracy of whole default fits of the shape model."""

import numpy as np
import synthetic
from common import Checks, data_folder

import torchlong as tl


def outlines(checks: Checks, seed: int, width: float | None) -> None:
    """The design of Bône 2018, §5.1. The outlines were made with a deformation width of 1."""
    simulated = synthetic.outlines(seed=seed)
    fit = tl.fit(tl.ShapeModel(deformation_width=width), simulated.cohort, progress=False)
    label = f"outlines {seed}, width {fit.settings['deformation_width']:.2f}"
    print(f"{label}: {fit.verdict}")
    shifts, paces = (
        fit.individuals[name] - simulated.individuals[name]
        for name in ("time_shift", "log_acceleration")
    )
    checks.at_least(f"{label}, converged", fit.converged, 1)
    checks.at_most(f"{label}, centred time shifts", (shifts - shifts.mean()).abs().mean(), 0.19)
    checks.at_most(f"{label}, log-accelerations", paces.abs().mean(), 0.022)


def hippocampi(checks: Checks, seed: int) -> None:
    """The real cohort, with no option at all."""
    fit = tl.fit("shape", data_folder("hippocampi") / "visits.csv", seed=seed, progress=False)
    print(fit)
    shapes = [fit.average_shape(age) for age in range(65, 86, 5)]
    volumes = np.array([shape.volume().item() for shape in shapes])
    print("volumes at 65, 70, ... 85:", volumes.round())
    checks.at_least(f"hippocampi {seed}, converged", fit.converged, 1)
    checks.at_most(f"hippocampi {seed}, largest change in five years", np.diff(volumes).max(), 0)
    checks.at_most(f"hippocampi {seed}, crossing triangles", sum(map(crossings, shapes)), 0)


def crossings(shape: tl.Shape) -> int:
    """How many times an edge pierces a triangle that it does not touch (Möller and Trumbore)."""
    points, cells = shape.points.numpy(), shape.cells.numpy()
    edges = np.stack([cells.ravel(), np.roll(cells, 1, 1).ravel()], 1)
    edges = edges[edges[:, 0] < edges[:, 1]]
    corner, first, second = points[cells].transpose(1, 0, 2)
    first, second = first - corner, second - corner
    along = (points[edges[:, 1]] - points[edges[:, 0]])[:, None]
    arm = points[edges[:, 0]][:, None] - corner
    p, q = np.cross(along, second), np.cross(arm, first)
    apart = ~(edges[:, None, :, None] == cells[:, None, :]).any((2, 3))
    determinant = np.where(apart, (p * first).sum(2), 1)
    u, v, t = ((a * b).sum(2) / determinant for a, b in ((p, arm), (q, along), (q, second)))
    return int((apart & (u > 0) & (v > 0) & (u + v < 1) & (t > 0) & (t < 1)).sum())


def main() -> None:
    checks = Checks()
    for seed, width in ((0, 1.0), (1, None), (2, None)):
        outlines(checks, seed, width)
    for seed in (0, 1):
        hippocampi(checks, seed)
    checks.finish()


if __name__ == "__main__":
    main()
