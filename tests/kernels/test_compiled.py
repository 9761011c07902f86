"""The compiled flow, geodesic field and grid, against dense torch under autograd."""

import pytest
import torch
from shapes import bean, sphere

from torchlong import InputError
from torchlong.geometry import Distance, GaussianKernel, Geodesic, Mesh, flow


def assert_alike(function, inputs, tolerance):
    """Its value, and the gradient of a random projection of that, on both back ends."""
    found = []
    for backend in ("auto", "torch"):
        leaves = [x.clone().requires_grad_() for x in inputs]
        value = function(backend, *leaves)
        weights = torch.randn(value.shape, generator=torch.Generator().manual_seed(1))
        found.append((value, *torch.autograd.grad((value * weights).sum(), leaves)))
    for fast, exact in zip(*found, strict=True):
        assert 0 < (fast - exact).norm() < tolerance * exact.norm()


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_flow(dimension, normal):
    def run(backend, centres, momenta, points):
        return flow(GaussianKernel(1.3, backend), centres, momenta, points, -0.7, 3)

    sizes = [(9, dimension), (2, 4, 9, dimension), (4, 37, dimension)]
    assert_alike(run, [normal(*size, dtype=torch.float32) for size in sizes], 2e-5)


@pytest.mark.parametrize(("dimension", "sources"), [(2, 0), (2, 1), (3, 3)])
def test_the_geodesic(dimension, sources, normal):
    def run(backend, centres, momenta, points, *vectors):
        geodesic = Geodesic(
            GaussianKernel(0.9, backend), centres, 0.3 * momenta, points.float(), *vectors
        )
        return torch.cat([part.flatten() for part in geodesic.at(torch.tensor([-0.8, 0.1, 1.1]))])

    sizes = [(7, dimension), (7, dimension), (20, dimension)] + [(sources, 7, dimension)] * bool(
        sources
    )
    assert_alike(run, [normal(*size) for size in sizes], 1e-5)


def low(mesh):
    return Mesh(mesh.points.float(), mesh.cells)


@pytest.mark.parametrize("kind", ["current", "varifold"])
@pytest.mark.parametrize("width", [0.35, 2.0])
@pytest.mark.parametrize("kept", [False, True])
def test_the_grid_errs_by_under_a_thousandth(kind, width, kept, normal, monkeypatch):
    monkeypatch.setattr("torchlong.geometry.distances._NODES_PER_TRIANGLE", 1000 * kept)
    ball, targets = sphere(level=3), [low(bean(0.6)), low(sphere(1.05, 3)), low(sphere(0.9, 4))]

    def run(backend, points):
        distance = Distance(kind, width, backend, exact=False)
        prepared = distance.prepare(targets)
        assert backend == "torch" or bool(prepared.grids.fields.numel()) == kept
        values = distance.between(Mesh(points, ball.cells), prepared)
        return values.log() + prepared.squared_norms.log() / 10

    assert_alike(run, [(ball.points + 0.01 * normal(3, *ball.points.shape)).float()], 1e-3)


@pytest.mark.parametrize("far", [torch.nan, torch.inf, 1e4, 1e30])
def test_a_shape_that_blew_up_gives_nan_on_the_grid_and_spares_the_others(far):
    ball, distance = low(sphere(level=3)), Distance("current", 0.5, exact=False)
    points = ball.points.repeat(2, 1, 1)
    points[1, 5] = far
    values = distance.between(Mesh(points, ball.cells), distance.prepare([ball]))
    assert values[0] < 1e-8
    assert values[1].isnan()


def test_the_grid_refuses_corners_that_are_not_there():
    ball, distance = low(sphere(level=3)), Distance("current", 0.5, exact=False)
    with pytest.raises(InputError, match="from 0 to 641"):
        distance.between(Mesh(ball.points, ball.cells + 1), distance.prepare([ball]))


def test_a_target_that_needs_its_gradient_gets_it():
    ball, distance = low(sphere(level=3)), Distance("current", 0.5, exact=False)
    points = ball.points.clone().requires_grad_()
    distance.between(ball, distance.prepare([Mesh(points, ball.cells)])).backward()
    assert points.grad.norm() < 1e-4
