"""Cohorts drawn from the paper's model, for the tests and the benchmarks.

Each visit is meshed anew, so that no two shapes correspond.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

import torchlong as tl
from torchlong.data.cohort import Cohort, Columns
from torchlong.data.shape import Shape
from torchlong.geometry.deformation import Deformation
from torchlong.geometry.distances import Distance
from torchlong.geometry.objects import Part
from torchlong.shapes.space import Objects, ShapeSpace


@dataclass(frozen=True, eq=False)
class Truth(ShapeSpace):
    """The paper's model with values."""

    reference_time: float

    def observe(self, rows: pd.DataFrame, times: np.ndarray) -> Objects:
        stages = np.exp(rows["log_acceleration"]) * (times - rows["onset"])
        return self.shapes(torch.tensor(np.column_stack([stages, rows.filter(like="source_")])))

    def average(self, ages: object) -> Objects:
        stages = torch.tensor(np.ravel(ages) - self.reference_time)[:, None]
        return self.shapes(torch.nn.functional.pad(stages, (0, self.sources)))


class Simulated(NamedTuple):
    """A cohort, and the trajectory and individual effects that made it."""

    cohort: Cohort
    trajectory: Truth
    individuals: pd.DataFrame


def outlines(
    subjects: int = 100,
    visits: int = 5,
    sources: int = 4,
    seed: int = 0,
    head_start: float | None = None,
) -> Simulated:
    """A five-armed star that swings one arm, in the design of Bône 2018, §5.1.

    Five control points at kernel width 1, ``t0 = 70``, ``σ_τ = 1``, ``σ_ξ = 0.1`` and no noise.
    With a ``head_start``, every other subject is a ``carrier``, whose onset is so much earlier.
    """
    random = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    radii = 1.15 + 0.5 * np.sin(5 * angles) + 0.1 * np.cos(2 * angles + 1)
    template = Shape(radii[:, None] * _directions(angles), _loop(len(angles)))
    tips = np.pi / 10 + 2 * np.pi / 5 * np.arange(5)
    momenta = np.zeros((5, 2))
    momenta[0], momenta[2] = (-0.08, 0.25), (0.02, -0.05)
    modulation = 0.06 * random.standard_normal((sources, 5, 2))
    trajectory = _trajectory(template, 1.5 * _directions(tips), momenta, modulation, 1.0, 70.0)

    def observe(shape: Shape) -> Shape:
        ring = np.vstack([shape.points.numpy(), shape.points[:1].numpy()])
        travelled = np.append(0, np.linalg.norm(np.diff(ring, axis=0), axis=1).cumsum())
        count = int(random.integers(100, 140))
        stops = (np.arange(count) + random.random()) / count * travelled[-1]
        return Shape(np.stack([np.interp(stops, travelled, x) for x in ring.T], 1), _loop(count))

    spans = random.uniform(2, 4, (subjects, 1))
    ages = random.normal(70, 1, (subjects, 1)) + spans * np.linspace(-0.5, 0.5, visits)
    return _simulate(trajectory, ages, 1.0, 0.1, observe, random, head_start)


def hippocampi(
    subjects: int = 12, visits: int = 3, sources: int = 2, triangles: int = 500, seed: int = 0
) -> Simulated:
    """A bent body with a broad head, in mm, that thins with age. Its meshes are rough and holed."""
    import pyvista as pv

    def observe(shape: Shape, random: np.random.Generator) -> Shape:
        surface = shape.to_pyvista()
        surface.points += random.normal(0, 0.05, surface.points.shape)
        coarse = surface.decimate(1 - triangles * random.uniform(0.9, 1.1) / surface.n_cells)
        kept = random.permutation(coarse.n_cells)[2:]
        return Shape(coarse.points, coarse.regular_faces[kept])

    ball = Shape.from_pyvista(pv.Icosphere(nsub=4))
    return bent_bodies(ball, observe, subjects, visits, sources, seed)


def from_start(folder: Path, subjects: int, seed: int) -> Simulated:
    """Three to seven meshes over five years, from a deformation of width 10 in a peer's files."""
    random, template = np.random.default_rng(seed), tl.read_shape(folder / "template.vtk")
    names = "control_points", "momenta", "modulation"
    centres, momenta, modulation = (np.loadtxt(folder / f"{x}.txt") for x in names)
    modulation = modulation.T.reshape(-1, *momenta.shape)
    trajectory = _trajectory(template, centres, momenta, modulation, 10.0, 74.0)

    def observe(shape: Shape) -> Shape:
        return Shape.from_pyvista(shape.to_pyvista().decimate(random.uniform(0.1, 0.3)))

    counts = random.integers(3, 8, (subjects, 1))
    years = np.where(np.arange(7) < counts, 5 * np.arange(7) / (counts - 1), np.nan)
    ages = random.normal(71.5, 3, (subjects, 1)) + years
    return _simulate(trajectory, ages, 3.0, 0.3, observe, random)


def bent_bodies(
    ball: Shape,
    observe: Callable[[Shape, np.random.Generator], Shape],
    subjects: int,
    visits: int,
    sources: int,
    seed: int,
) -> Simulated:
    """Such bodies with the cells of a unit ball, until ``observe`` makes a visit's mesh of each."""
    random = np.random.default_rng(seed)
    across, along, up = ball.points.numpy().T
    bulk = 1 - 0.45 * along + 0.3 * along**2
    bend, radius = 0.95 * along, 24 + 7.5 * bulk * across
    points = [radius * np.cos(bend), radius * np.sin(bend), 5.5 * bulk * up + 4 * along**2]
    template = Shape(np.stack(points, 1), ball.cells)

    # Pairs of control points face each other across the body, and squeeze it; the head most.
    spine = _directions(np.linspace(-0.8, 0.8, 4))
    middle, outward = np.pad(24 * spine, ((0, 0), (0, 1))), np.pad(spine, ((0, 0), (0, 1)))
    sides = np.concatenate([outward, -outward, 0 * outward + [0, 0, 1], 0 * outward - [0, 0, 1]])
    centres = np.tile(middle + np.array([0, 0, 1.5]), (4, 1)) + 7 * sides
    momenta = -np.tile([0.16, 0.13, 0.08, 0.06], 4)[:, None] * sides
    modulation = 0.55 * random.standard_normal((sources, len(centres), 3))
    modulation -= modulation.mean(1, keepdims=True)  # the bodies stay in place, as aligned ones do
    trajectory = _trajectory(template, centres, momenta, modulation, 10.0, 74.0)

    ages = random.normal(72, 4, (subjects, 1)) + np.linspace(0, 4, visits)
    return _simulate(trajectory, ages, 3.0, 0.3, lambda shape: observe(shape, random), random)


def _simulate(
    trajectory: Truth,
    ages: np.ndarray,
    time_shift_std: float,
    log_acceleration_std: float,
    observe: Callable[[Shape], Shape],
    random: np.random.Generator,
    head_start: float | None = None,
) -> Simulated:
    count, visits = len(ages), np.isfinite(ages).sum(1)
    ages = ages[np.isfinite(ages)].round(2)
    shifts, paces = random.normal(0, [[time_shift_std], [log_acceleration_std]], (2, count))
    sources = random.standard_normal((count, len(trajectory.deformation.modulation)))
    carriers = np.arange(count) % 2
    shifts -= (head_start or 0) * (carriers - carriers.mean())
    timing = {
        "time_shift": shifts,
        "log_acceleration": paces,
        "onset": trajectory.reference_time + shifts,
    }
    truth = pd.DataFrame(timing | {f"source_{k + 1}": x for k, x in enumerate(sources.T)})
    truth.insert(0, "subject", [f"simulated-{index + 1:03d}" for index in range(count)])
    rows = truth.loc[truth.index.repeat(visits)]
    shapes = tuple(map(observe, trajectory.observe(rows, ages)["mesh"]))
    cohort = Cohort(tuple(rows["subject"]), ages, Columns(), {"mesh": shapes}, truth=truth)
    if head_start is not None:
        cohort = replace(
            cohort, others=pd.DataFrame({"carrier": np.where(carriers, "yes", "no").repeat(visits)})
        )
    return Simulated(cohort, trajectory, truth)


def _trajectory(
    template: Shape,
    centres: np.ndarray,
    momenta: np.ndarray,
    modulation: np.ndarray,
    width: float,
    reference_time: float,
) -> Truth:
    deformation = Deformation(
        template.points, *map(torch.from_numpy, (centres, momenta, modulation))
    )
    return Truth(
        deformation,
        (Part("mesh", len(template.points), template.cells, Distance("varifold", width / 2)),),
        width,
        5,
        reference_time,
    )


def _directions(angles: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angles), np.sin(angles)], 1)


def _loop(count: int) -> np.ndarray:
    return np.stack([np.arange(count), np.roll(np.arange(count), -1)], 1)
