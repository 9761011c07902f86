import numpy as np
import pytest
import pyvista as pv
import torch
from shapes import circle, near, rotation, sphere

from torchlong import Shape
from torchlong.geometry import Distance, Mesh
from torchlong.shapes.remeshing import handles
from torchlong.shapes.template import first_template

AXES = (1.6, 1.0, 0.8)


def template_of(*meshes, width=0.4):
    return first_template([Mesh(m.points.float(), m.cells) for m in meshes], Distance(width=width))


def soup(mesh, generator, flipped=0.0):
    """No shared vertices, a few holes, doubled faces, a stray fragment, and some faces turned."""
    order = mesh.order
    kept = torch.randperm(len(mesh.cells), generator=generator)[len(mesh.cells) // 30 :]
    corners = mesh.points[mesh.cells[kept]]
    turn = torch.rand(len(corners), 1, 1, generator=generator) < flipped
    corners = torch.where(turn, corners.flip(1), corners)
    corners = torch.cat([corners, corners[:2], corners[:1] * 0.3 + 2.0])
    return Mesh(corners.flatten(0, 1), torch.arange(order * len(corners)).view(-1, order))


@pytest.mark.parametrize("flipped", [0.0, 0.4, 1.0])
def test_a_clean_surface_comes_from_a_soup(flipped, generator):
    template = template_of(soup(sphere(level=3, stretch=AXES), generator, flipped))
    surface = template.to_pyvista()
    assert surface.is_manifold
    assert surface.n_open_edges == 0
    assert surface.clean().n_points == surface.n_points
    assert surface.n_points - surface.n_cells // 2 == 2  # one part, with no handle
    assert ((template.points / torch.tensor(AXES)).norm(dim=1) - 1).abs().max() < 0.12
    areas = template.elements()[1].norm(dim=1)
    assert areas.min() > 0.05 * areas.mean()
    assert template.volume() > 0


def test_a_closed_outline_comes_from_a_broken_one(generator):
    template = template_of(soup(circle(count=120), generator))
    for end in template.cells.T:
        assert sorted(end.tolist()) == list(range(len(template.points)))
    assert template.volume() == near(np.pi, rel=0.06)


def test_a_real_handle_is_kept():
    torus = Shape.from_pyvista(pv.ParametricTorus(1.0, 0.45, u_res=40, v_res=20))
    assert handles(template_of(torus)) == 1


def test_an_open_surface_stays_open():
    ball = sphere(level=3)
    cap = Mesh(ball.points, ball.cells[ball.elements()[0][:, 2] > 0])
    template = template_of(cap)
    assert len(template.cells) == len(cap.cells)
    assert len(template.points) == len(cap.cells.unique())


def test_the_most_central_shape_is_taken():
    template = template_of(circle(0.7), circle(1.6), circle(1.0), circle(1.1), circle(0.9))
    assert template.points.norm(dim=1).mean() == near(1.0, abs=0.03)


def test_the_template_turns_with_the_data():
    ball, turn = sphere(level=3, stretch=AXES), rotation(3)
    points = ball.points + 0.2 * ball.points.roll(1, 1) ** 2
    upright, turned = (template_of(Mesh(p, ball.cells)) for p in (points, points @ turn))
    torch.testing.assert_close(upright.points @ turn, turned.points, atol=1e-3, rtol=0)
