import math

import pytest
import pyvista as pv
import torch
from scipy.special import ive
from shapes import circle, near, rotation, sphere

from torchlong.errors import InputError
from torchlong.geometry import Distance, Mesh
from torchlong.geometry.curvature import curvature


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("kind", "peer"), [("current", 2127.723), ("varifold", 3905.838)])
def test_agrees_with_the_peer(shared_data, kind, peer, dtype, backend):
    files = (pv.read(shared_data / "hippocampi" / "meshes" / f"S01_v{i}.vtk") for i in (0, 1))
    a, b = (Mesh(torch.tensor(f.points, dtype=dtype), torch.tensor(f.regular_faces)) for f in files)
    assert Distance(kind, 5.0, backend)(a, b) == near(peer, rel=1e-4)


@pytest.mark.parametrize("kind", ["current", "varifold"])
def test_concentric_circles_have_a_closed_form(kind):
    def product(r, s, width=0.8):
        z = 2 * r * s / width**2
        mean = ive(1, z) if kind == "current" else (ive(0, z) + ive(2, z)) / 2
        return 4 * math.pi**2 * r * s * math.exp(-((r - s) ** 2) / width**2) * mean

    expected = product(1, 1) - 2 * product(1, 1.3) + product(1.3, 1.3)
    found = Distance(kind, 0.8)(circle(1.0, 400), circle(1.3, 517, phase=0.1))
    assert found == near(expected, rel=1e-3)


def test_two_points_have_a_closed_form():
    a, b = Mesh(torch.zeros(1, 3)), Mesh(torch.tensor([[0.0, 3.0, 4.0]]))
    assert Distance("landmark")(a, b) == near(25)
    assert Distance("current", 5.0)(a, b) == near(2 - 2 / math.e)


@pytest.mark.parametrize("shape", [sphere(), circle()])
def test_only_the_current_sees_orientation(shape):
    flipped = Mesh(shape.points, shape.cells.flip(1))
    assert Distance("varifold", 0.5)(shape, flipped) == near(0, abs=1e-10)
    norm = Distance("current", 0.5).prepare([shape]).squared_norms[0]
    assert Distance("current", 0.5)(shape, flipped) == near(4 * norm)


@pytest.mark.parametrize("kind", ["current", "varifold", "landmark"])
def test_rigid_motion_changes_nothing_even_far_from_the_origin(kind):
    a, b, distance = sphere(), sphere(stretch=(1.3, 1, 0.8)), Distance(kind, 0.5)
    far = (Mesh((m.points @ rotation(3) + 500).float(), m.cells) for m in (a, b))
    assert distance(*far) == near(distance(a, b), rel=2e-4)


@pytest.mark.parametrize("kind", ["current", "varifold"])
def test_a_prepared_batch_of_different_sizes(kind):
    targets, source = [sphere(1.2, 1), sphere(0.9, 3), sphere(1.1, 2)], sphere()
    distance = Distance(kind, 0.7)
    expected = torch.stack([distance(source, target) for target in targets])
    torch.testing.assert_close(distance.between(source, distance.prepare(targets)), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["current", "varifold"])
def test_a_collapsed_triangle_counts_for_nothing(kind, dtype):
    a, b = (Mesh(m.points.to(dtype), m.cells) for m in (sphere(), sphere(1.2)))
    points = a.points.clone().requires_grad_()
    value = Distance(kind, 0.5)(Mesh(points, torch.cat([a.cells, torch.tensor([[3, 3, 7]])])), b)
    value.backward()
    assert value.item() == near(Distance(kind, 0.5)(a, b), rel=1e-5)
    assert points.grad.isfinite().all()


@pytest.mark.parametrize("kind", ["current", "varifold", "landmark"])
@pytest.mark.parametrize("shape", [sphere(level=0), circle(count=7), Mesh(circle(count=5).points)])
def test_gradcheck(kind, shape, normal):
    points = [(shape.points + 0.1 * normal(*shape.points.shape)).requires_grad_() for _ in "ab"]
    assert torch.autograd.gradcheck(
        lambda a, b: Distance(kind, 0.8)(Mesh(a, shape.cells), Mesh(b, shape.cells)), points
    )


@pytest.mark.parametrize("kind", ["current", "varifold", "landmark"])
def test_curvature_predicts_small_distances(kind, normal):
    shape, distance = sphere(), Distance(kind, 0.6)
    basis, x = torch.exp(-(torch.cdist(shape.points, shape.points[:6]) ** 2)), 1e-3 * normal(6, 3)
    expected = distance(Mesh(shape.points + basis @ x, shape.cells), shape)
    found = x.flatten() @ curvature(distance, shape, basis) @ x.flatten()
    assert found == near(expected, rel=0.03)


def test_volumes():
    assert sphere(2.0, 4).volume() == near(32 * math.pi / 3, rel=5e-3)
    assert circle(2.0, 500).volume() == near(4 * math.pi, rel=1e-3)


def test_mistakes_are_named():
    with pytest.raises(InputError, match="needs a width"):
        Distance("current")
    with pytest.raises(InputError, match="Unknown distance"):
        Distance("hausdorff", 1.0)
    with pytest.raises(InputError, match="equally many"):
        Distance("landmark")(sphere(level=1), sphere(level=2))
    with pytest.raises(InputError, match="surface and a point set"):
        Distance("current", 1.0)(sphere(), Mesh(sphere().points))
