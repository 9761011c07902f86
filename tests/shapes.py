"""Small shapes with known measures."""

import math

import pytest
import pyvista as pv
import torch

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
