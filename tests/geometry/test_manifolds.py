"""Every manifold, through the same laws."""

import pytest
import torch

from torchlong import geometry as g


def half_plane(point):
    return torch.eye(2, dtype=point.dtype) / point[1] ** 2


def hills(point):
    slope = torch.stack([point[0].cos(), point[1] * point[2], point[1].sin()])
    return torch.eye(3, dtype=point.dtype) + 0.5 * torch.outer(slope, slope)


MANIFOLDS = {
    "euclidean": g.Euclidean(3),
    "logistic": g.Logistic(2),
    "sphere": g.Sphere(4),
    "affine 1": g.AffineInvariant(1),
    "affine 3": g.AffineInvariant(3),
    "log-euclidean 2": g.LogEuclidean(2),
    "log-euclidean 4": g.LogEuclidean(4),
    "flat product": g.Product(g.Logistic(1), g.Euclidean(2)),
    "curved product": g.Product(g.Sphere(3), g.AffineInvariant(2), g.Logistic(1)),
    "metric": g.MetricManifold(3, hills, steps=12),
}


def close(found, expected, tolerance=1e-6):
    torch.testing.assert_close(found, expected.expand_as(found), atol=tolerance, rtol=0)


@pytest.fixture(params=MANIFOLDS)
def scene(request, normal):
    """A manifold, five points, and three tangent vectors of length 0.7 at each."""
    manifold = MANIFOLDS[request.param]
    point = manifold.from_chart(0.6 * normal(5, manifold.size))
    vectors = manifold.tangent(point, normal(3, 5, manifold.size))
    return (
        manifold,
        point,
        *(0.7 * vectors / manifold.inner(point, vectors, vectors).sqrt()[..., None]),
    )


def test_the_inner_product_is_symmetric_and_bilinear(scene):
    m, p, a, b, c = scene
    close(m.inner(p, a, b), m.inner(p, b, a))
    close(m.inner(p, 2 * a - c, b), 2 * m.inner(p, a, b) - m.inner(p, c, b))


def test_a_geodesic_has_the_transported_velocity(scene):
    m, p, v, *_ = scene
    close(m.exp(p, 0 * v), p)
    for t in (0.0, 1.0):
        slope = (m.exp(p, (t + 1e-5) * v) - m.exp(p, (t - 1e-5) * v)) / 2e-5
        close(slope, m.transport(p, t * v, v), 1e-5)


def test_a_geodesic_continues_itself_and_can_be_undone(scene):
    m, p, v, w, _ = scene
    middle, onward, carried = m.exp(p, v), m.transport(p, v, v), m.transport(p, v, w)
    close(m.exp(middle, 0.5 * onward), m.exp(p, 1.5 * v))
    close(m.transport(middle, 0.5 * onward, carried), m.transport(p, 1.5 * v, w))
    close(m.exp(middle, -onward), p)


def test_transport_is_an_isometry_between_tangent_spaces(scene):
    m, p, v, a, b = scene
    end, moved = m.exp(p, v), m.transport(p, v, torch.stack([a, b]))
    close(m.inner(end, *moved), m.inner(p, a, b))
    close(m.tangent(end, moved), moved)


def test_the_connection_has_no_torsion(scene):
    """With the isometry above, this makes it the Levi-Civita connection of the inner product."""
    m, p, a, b, _ = scene
    gap = m.exp_parallel(p, 1e-2 * a, 1e-2 * b) - m.exp_parallel(p, 1e-2 * b, 1e-2 * a)
    assert gap.abs().max() < 2e-6  # torsion would open the parallelogram at order 1e-4


def test_exp_parallel_is_its_definition_and_broadcasts(scene):
    m, p, v, w, _ = scene
    times = torch.tensor([-1.0, 0.0, 0.5], dtype=torch.float64)[:, None]
    found = m.exp_parallel(p[0], times * v[0], w[0])
    for row, t in zip(found, times, strict=True):
        close(row, m.exp(m.exp(p[0], t * v[0]), m.transport(p[0], t * v[0], w[0])))


def test_the_chart_is_inverted_and_is_an_isometry_if_flat(scene):
    m, p, v, *_ = scene
    close(m.from_chart(m.to_chart(p)), p)
    if m.flat:
        close((m.to_chart(m.exp(p, v)) - m.to_chart(p)).norm(dim=-1), torch.tensor(0.7).double())


@pytest.mark.parametrize("at_rest", [False, True])
def test_gradcheck(scene, at_rest):
    """At rest means no velocity, and for matrices the identity, whose eigenvalues all repeat."""
    m, p, v, w, _ = scene
    chart = m.to_chart(p[0]) * (not at_rest or m.dimension < m.size)
    inputs = [x.clone().requires_grad_() for x in (chart, v[0] * (not at_rest), w[0])]

    def function(chart, v, w):
        point = m.from_chart(chart)
        return m.exp_parallel(point, v, w), m.inner(point, w, w)

    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)


def test_the_logistic_metric_and_its_curves():
    m, (p, v) = g.Logistic(1), torch.tensor([[0.3], [0.04]], dtype=torch.float64)
    close(m.inner(p, v, v), (v / (p * (1 - p)))[0] ** 2)
    close(m.exp(p, 7 * v), 1 / (1 + (1 / p - 1) * torch.exp(-7 * v / (p * (1 - p)))))


def test_the_affine_metric_is_invariant_and_follows_equation_12(normal):
    m, mix = g.AffineInvariant(3), normal(3, 3)
    p, v, w = m.from_chart(0.5 * normal(6)), *(0.3 * normal(2, 6))
    moved = [m.coordinates(mix @ m.matrix(x) @ mix.T) for x in (p, v, w)]
    close(m.inner(*moved), m.inner(p, v, w))
    half = torch.linalg.matrix_exp(m.matrix(v) @ m.matrix(p).inverse() / 2)
    close(m.matrix(m.transport(p, v, w)), half @ m.matrix(w) @ half.T)


def test_a_metric_alone_gives_the_half_planes_semicircles():
    m = g.MetricManifold(2, half_plane, steps=20)
    p, v, up = torch.tensor([[0.0, 1], [1.2, 0], [0, 1]], dtype=torch.float64)
    sine, cosine = v[0].tanh(), 1 / v[0].cosh()
    close(m.exp(p, v), torch.stack([sine, cosine]))
    close(m.transport(p, v, up), cosine * torch.stack([sine, cosine]))


def test_the_matrix_exponential_is_accurate_for_very_unequal_eigenvalues(normal):
    m, axes = g.LogEuclidean(3), torch.linalg.qr(normal(3, 3)).Q
    spectrum = torch.tensor([1e-3, 1e-9, 2e-9], dtype=torch.float64)
    chart = m.coordinates(axes * spectrum.log() @ axes.T) * m.noise_weights(axes).sqrt()
    close(1e3 * m.matrix(m.from_chart(chart)), 1e3 * axes * spectrum @ axes.T, 1e-9)
