"""The compiled passes over many shapes, against plain torch."""

import numpy as np
import pytest
import torch
from shapes import bean, circle, rotation

from torchlong import Shape
from torchlong.data.shape import ABSENT
from torchlong.geometry.mesh import centre_and_radius
from torchlong.geometry.samples import samples_of, sizes_of
from torchlong.geometry.surveys import plain_survey, survey

RING = circle(2.0, 17, (1.5, 1.0))
SHAPES = {
    "surface": Shape(bean().points + 40, bean().cells),
    "open surface": Shape(bean().points + 40, bean().cells[30:]),
    "plane curve": Shape(RING.points - 9, RING.cells),
    "curve in space": Shape(Shape(RING.points).in_3d().points @ rotation(3), RING.cells),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_compiled_survey_is_the_plain_one(name, normal):
    shape = SHAPES[name]
    points = shape.points + 0.02 * normal(2, 3, *shape.points.shape)
    found, expected = survey(points, shape.cells), plain_survey(points, shape.cells)
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-10)
    if name != "curve in space":
        volume = Shape(points[1, 2], shape.cells).volume()
        assert found.volume[1, 2].item() == pytest.approx(volume.item(), rel=1e-10)


@pytest.mark.parametrize("name", SHAPES)
def test_sizes_are_each_meshs_own(name):
    first = SHAPES[name]
    second = Shape(2 * first.points.flip(0), len(first.points) - 1 - first.cells[5:])
    found = sizes_of([first, ABSENT, second])
    assert found.radii[1].isnan()
    for k, shape in [(0, first), (2, second)]:
        torch.testing.assert_close((found.centres[k], found.radii[k]), centre_and_radius(shape))
        expected = shape.volume().item() if shape.encloses() else np.nan
        assert found.volumes[k].item() == pytest.approx(expected, nan_ok=True)


def test_spots_fall_evenly_along_unequal_cells():
    (spots,), (units,), _ = samples_of([Shape([[0.0, 0], [1, 0], [1, 3]], [[0, 1], [1, 2]])])
    upright = spots[:, 1] > 0
    assert upright.double().mean() == pytest.approx(0.75, abs=1e-3)
    assert spots[upright].mean(0).tolist() == pytest.approx([1, 1.5], abs=0.01)
    assert units[upright].unique(dim=0).tolist() == [[1, 0]]
