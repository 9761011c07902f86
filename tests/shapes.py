"""Small shapes with known measures."""

import math

import pandas as pd
import pytest
import pyvista as pv
import torch

from torchlong import Shape
from torchlong.geometry import Mesh


def sphere(radius=1.0, level=2, stretch=(1.0, 1.0, 1.0)):
    surface = pv.Icosphere(radius=radius, nsub=level)
    points = torch.tensor(surface.points, dtype=torch.float64) * torch.tensor(stretch)
    return Mesh(points, torch.tensor(surface.regular_faces, dtype=torch.long))


def circle(radius=1.0, count=60, stretch=(1.0, 1.0), phase=0.0):
    angles = torch.arange(count, dtype=torch.float64) * 2 * math.pi / count + phase
    points = radius * torch.stack([angles.cos(), angles.sin()], 1) * torch.tensor(stretch)
    return Mesh(points, torch.stack([torch.arange(count), torch.arange(count).roll(-1)], 1))


def rotation(dimension, seed=0):
    generator = torch.Generator().manual_seed(seed)
    matrix = torch.randn(dimension, dimension, generator=generator, dtype=torch.float64)
    return torch.linalg.matrix_exp(matrix - matrix.T)


def near(expected, **tolerances):
    """pytest.approx, for a number that may be a tensor."""
    return pytest.approx(float(expected), **tolerances)


def growing(make, subjects=4, visits=2):
    """A table of shapes that grow with age; `make(radius, stretch)` gives each mesh."""
    rows = []
    for i in range(subjects):
        for j in range(visits):
            mesh = make(1 + 0.05 * j * (1 + 0.1 * i) + 0.03 * i, 1 + 0.1 * math.sin(2.0 * i))
            rows.append((f"s{i}", 60.0 + i + 2 * j, Shape(mesh.points, mesh.cells)))
    return pd.DataFrame(rows, columns=["subject", "age", "mesh"])


def ellipse(radius, stretch):
    return circle(radius, 30, (1.4 * stretch, 1.0))


def ellipsoid(radius, stretch):
    return sphere(radius, 1, (1.4 * stretch, 1.0, 0.8))


def bean(radius=1.0, stretch=1.0):
    """With no symmetry, so that it has one pose and a distinct mirror image."""
    ball = sphere(radius, 2, (2.2 * stretch, 1.0, 0.6))
    x, y, z = ball.points.T / radius
    points = torch.stack([x, y * (1 + 0.2 * x) + 0.25 * x**2, z + 0.35 * x * y + 0.06 * x**3], 1)
    return Shape(radius * points, ball.cells)


def scattered(table, seed=0):
    """Each visit's shapes in a pose of their own."""
    table, columns = table.copy(), list(table)[2:]
    for row in table.index:
        turn = rotation(table.loc[row, columns[0]].points.shape[1], seed + row)
        for name in columns:
            shape = table.loc[row, name]
            table.loc[row, name] = Shape(shape.points @ turn + 5 * turn[0], shape.cells)
    return table
