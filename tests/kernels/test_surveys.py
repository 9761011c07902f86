"""The compiled passes over one shape, against torch and numpy."""

import numpy as np
import pytest
import torch
from shapes import bean, circle, rotation

from torchlong import Shape
from torchlong.data.rigid import spins, spread_over
from torchlong.kernels.surveys import rigid_sums, survey

RING = circle(2.0, 17, (1.5, 1.0))
SHAPES = {
    "surface": Shape(bean().points + 40, bean().cells),
    "open surface": Shape(bean().points + 40, bean().cells[30:]),
    "plane curve": Shape(RING.points - 9, RING.cells),
    "curve in space": Shape(Shape(RING.points).in_3d().points @ rotation(3), RING.cells),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_survey_has_the_meshs_own_measures(name):
    shape = SHAPES[name]
    cells, (centres, vectors) = shape.cells.numpy(), (x.numpy() for x in shape.elements())
    found = survey(shape.points.numpy(), cells)
    vectors = vectors[:, ::-1] * [1, -1] if name == "plane curve" else vectors
    about = np.zeros((len(shape.points), vectors.shape[1] + 1))
    table = np.column_stack([vectors, np.linalg.norm(vectors, axis=1)])
    np.add.at(about, cells, table[:, None])
    expected = centres, vectors, table[:, -1], about[:, :-1], about[:, -1]
    for ours, theirs in zip(found[:-1], expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    if name != "curve in space":
        assert found.volume == pytest.approx(shape.volume().item(), rel=1e-10)


def test_spots_fall_evenly_along_unequal_cells():
    spots, units, _ = spread_over(Shape([[0.0, 0], [1, 0], [1, 3]], [[0, 1], [1, 2]]))
    upright = spots[:, 1] > 0
    assert upright.mean() == pytest.approx(0.75, abs=1e-3)
    assert spots[upright].mean(0) == pytest.approx([1, 1.5], abs=0.01)
    assert np.unique(units[upright], axis=0).tolist() == [[1, 0]]


@pytest.mark.parametrize(("dimension", "kept"), [(2, [0, 1, 3, 6]), (3, [*range(7)])])
def test_the_normal_equations_of_a_rigid_step(dimension, kept, normal):
    arms, gaps = normal(2, 9, dimension).numpy()
    roots, turn = normal(4, dimension, dimension).numpy(), rotation(dimension).contiguous().numpy()
    metrics, rows = roots @ roots.transpose(0, 2, 1), torch.arange(9).numpy() % 4
    rigid_sums(arms, gaps, metrics, rows, turn, found := np.zeros((7, 7)))
    shifts = np.broadcast_to(np.eye(dimension), (9, dimension, dimension))
    turns = np.einsum("sij,nj->nis", spins(dimension), arms)
    moves = np.concatenate([shifts, turns, gaps[..., None]], 2)
    expected = np.einsum("nia,nij,njb->ab", moves, turn @ metrics[rows] @ turn.T, moves)
    np.testing.assert_allclose(found[kept][:, kept], expected, atol=1e-10)
