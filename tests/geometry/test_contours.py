import numpy as np
import pytest
import pyvista as pv
from scipy import ndimage
from scipy.spatial import KDTree

from torchlong import Shape
from torchlong.geometry.cells import is_watertight
from torchlong.geometry.contours import contour


@pytest.mark.parametrize("size", [(30, 31), (22, 23, 24)])
def test_white_noise_has_every_case_and_gives_a_closed_boundary_that_faces_outward(size):
    field = np.pad(np.random.default_rng(0).normal(size=size), 1, constant_values=-1)
    corners = np.lib.stride_tricks.sliding_window_view(field > 0, (2,) * len(size))
    assert len(np.unique(corners.reshape(-1, 2 ** len(size)), axis=0)) == 2**2 ** len(size)
    points, cells = contour(field, 0)
    assert is_watertight(cells)
    assert not is_watertight(cells[1:])
    sides = np.stack([cells.ravel(), np.roll(cells, 1, 1).ravel()], 1)
    starts = cells[:, :1] if len(size) == 2 else sides
    assert len(np.unique(starts, axis=0)) == len(starts)  # neighbouring cells face the same way
    assert Shape(points, cells).volume() > 0
    np.testing.assert_allclose(ndimage.map_coordinates(field, points.T, order=1), 0, atol=1e-12)


@pytest.mark.parametrize(("dimension", "volume"), [(2, np.pi * 12**2), (3, 4 / 3 * np.pi * 12**3)])
def test_a_ball_has_its_volume(dimension, volume):
    radii = np.linalg.norm(np.indices((30,) * dimension) - 14.3, axis=0)
    assert Shape(*contour(-radii, -12)).volume().item() == pytest.approx(volume, rel=0.005)


def test_the_surface_is_that_of_vtk():
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(20, 24, 28)), 3)
    field = np.pad(noise, 1, constant_values=-0.05)
    theirs = pv.ImageData(dimensions=field.shape).contour([0.0], scalars=field.ravel(order="F"))
    points, cells = contour(field, 0)
    assert len(points) == theirs.n_points
    assert KDTree(theirs.points).query(points)[0].max() < 1e-5
    assert Shape(points, cells).volume().item() == pytest.approx(theirs.volume, rel=0.005)


def test_a_level_that_is_not_reached_gives_no_cells():
    points, cells = contour(np.zeros((3, 4, 5)), 1)
    assert points.shape == cells.shape == (0, 3)
