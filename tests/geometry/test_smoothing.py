"""Smoothing on surfaces and curves, against the heat kernel's known decay of harmonics."""

import numpy as np
import pytest
from shapes import circle, sphere

from torchlong.geometry.smoothing import Smoother, connected_parts, vertex_sizes


def lopsided_sphere():
    """Its vertices crowd towards one pole."""
    ball = sphere(1.0, 4)
    points = ball.points.numpy() + np.array([0, 0, 0.6])
    return points / np.linalg.norm(points, axis=1, keepdims=True), ball.cells.numpy()


@pytest.mark.parametrize("order", [2, 3])
def test_a_harmonic_decays_as_under_a_gaussian_of_that_width_whatever_the_meshing(order):
    ring = circle(1.0, 200)
    points, cells = lopsided_sphere() if order == 3 else (ring.points.numpy(), ring.cells.numpy())
    field, eigenvalue = points[:, 0] * points[:, 1], 6 if order == 3 else 4
    expected = np.exp(-eigenvalue * 0.5**2 / (16 * np.log(2))) * field
    np.testing.assert_allclose(Smoother(points, cells, 0.5)(field[None])[0], expected, atol=0.004)


def test_a_denser_part_counts_no_more():
    points, cells = lopsided_sphere()
    areas = vertex_sizes(points, cells)
    assert areas.sum() == pytest.approx(4 * np.pi, rel=0.01)
    assert points[:, 2].mean() > 0.3
    assert np.abs(Smoother(points, cells, 100)(points[None, :, 2])).max() < 0.01


def test_parts_end_where_the_kind_changes():
    kinds = np.array([1, 1, 0, 1, -1, -1, 0, 1])
    parts = connected_parts(circle(1.0, 8).cells.numpy(), kinds)
    assert [np.flatnonzero(parts == parts[k]).tolist() for k in (0, 3, 4)] == [
        [0, 1, 7],
        [3],
        [4, 5],
    ]
