import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from shapes import near

from torchlong.geometry import (
    GaussianKernel,
    Geodesic,
    exp_parallel,
    flow,
    inner_product,
    shoot,
    transport,
)

KERNEL = GaussianKernel(1.0)


@pytest.fixture(params=[2, 3])
def scene(request, normal):
    """Control points, three sets of momenta, and points."""
    d = request.param
    centres = torch.cartesian_prod(*[torch.tensor([0.0, 0.9], dtype=torch.float64)] * d)
    return centres + 0.1 * normal(2**d, d), *(0.3 * normal(3, 2**d, d)), normal(7, d)


def hamiltonian_field(c, m):
    c, m = c.detach().requires_grad_(), m.detach().requires_grad_()
    by_c, by_m = torch.autograd.grad(inner_product(KERNEL, c, m, m) / 2, (c, m))
    return by_m, -by_c


def test_shooting_solves_hamiltons_equations(scene):
    c, m, *_ = scene

    def field(_, state):
        return (
            torch.cat(hamiltonian_field(*torch.tensor(state).view(2, *c.shape))).flatten().numpy()
        )

    exact = solve_ivp(field, (0, 1.5), torch.cat([c, m]).flatten().numpy(), rtol=1e-11, atol=1e-12)
    found = torch.cat(shoot(KERNEL, c, m, duration=1.5, steps=60)).flatten()
    np.testing.assert_allclose(found, exact.y[:, -1], atol=1e-7)


def test_energy_and_total_momentum_are_conserved(scene):
    c, m, *_ = scene
    end, m_end = shoot(KERNEL, c, m, duration=2.0, steps=40)
    assert (end - c).norm(dim=-1).max() > 0.5
    assert inner_product(KERNEL, end, m_end, m_end) == near(
        inner_product(KERNEL, c, m, m), rel=1e-6
    )
    torch.testing.assert_close(m_end.sum(0), m.sum(0))


def test_the_flow_carries_control_points_and_can_be_undone(scene):
    c, m, _, _, points = scene
    end, m_end = shoot(KERNEL, c, m, steps=30)
    torch.testing.assert_close(flow(KERNEL, c, m, c, steps=30), end)
    there = flow(KERNEL, c, m, points, steps=30)
    back = flow(KERNEL, end, m_end, there, duration=-1.0, steps=30)
    torch.testing.assert_close(back, points, atol=1e-7, rtol=0)


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 1e-6), ("fanning", 1e-2)])
def test_transport_keeps_inner_products(scene, method, tolerance):
    c, m, a, b, _ = scene
    before = torch.stack([m, a, b])
    after = transport(KERNEL, c, m, before, steps=40, method=method)
    end, m_end = shoot(KERNEL, c, m, steps=40)
    assert (after - before).abs().max() > 0.05
    torch.testing.assert_close(after[0], m_end, atol=1e-6, rtol=0)
    torch.testing.assert_close(
        inner_product(KERNEL, end, after[:, None], after),
        inner_product(KERNEL, c, before[:, None], before),
        atol=tolerance,
        rtol=0,
    )


@pytest.mark.parametrize("duration", [1.0, -1.0])
def test_fanning_tends_to_the_exact_transport_at_first_order(scene, duration):
    c, m, w, *_ = scene
    exact = transport(KERNEL, c, m, w, duration, steps=40)
    coarse, fine = (
        (transport(KERNEL, c, m, w, duration, steps, "fanning") - exact).norm() / exact.norm()
        for steps in (20, 80)
    )
    assert fine < 0.01
    assert fine < coarse / 3


@pytest.mark.parametrize("method", ["exact", "fanning"])
def test_transport_of_nothing_and_along_nothing(scene, method):
    c, m, w, *_ = scene
    torch.testing.assert_close(transport(KERNEL, c, m, 0 * w, method=method), 0 * w)
    torch.testing.assert_close(transport(KERNEL, c, 0 * m, w, method=method), w)
    torch.testing.assert_close(transport(KERNEL, c, m, w, 0.0, method=method), w)


@pytest.mark.parametrize("method", ["exact", "fanning"])
def test_transport_agrees_with_the_peer(shared_data, method):
    def read(name, skip=1):
        return torch.tensor(np.loadtxt(shared_data / "transport" / f"{name}.txt", skiprows=skip))

    kernel, c, m = GaussianKernel(0.01), read("control_points", 0), read("geodesic_momenta")
    w, truth = read("momenta_to_transport"), read("ground_truth_transport")
    end, _ = shoot(kernel, c, m, 9.0, steps=45)

    def gap(vector):
        error = inner_product(kernel, end, vector - truth, vector - truth)
        return (error / inner_product(kernel, end, truth, truth)).sqrt()

    found = gap(transport(kernel, c, m, w, 9.0, steps=90, method=method))
    assert found < 2e-3
    assert found < gap(w) / 5


def test_a_batch_equals_its_members(scene):
    c, m, a, b, points = scene
    momenta, durations = torch.stack([m, a]), torch.tensor([0.7, -0.4])
    together = exp_parallel(KERNEL, c, momenta, b, points, durations)
    for found, one, duration in zip(together, momenta, durations, strict=True):
        torch.testing.assert_close(found, exp_parallel(KERNEL, c, one, b, points, duration))


def test_the_tabulated_geodesic_matches_direct_integration(scene):
    c, m, a, b, points = scene
    times = torch.tensor([-1.7, -0.2, 0.0, 0.33, 2.1], dtype=torch.float64)
    mix = torch.linspace(-1, 1, 10, dtype=torch.float64).view(5, 2)
    shifts = torch.einsum("tl,lnd->tnd", mix, torch.stack([a, b]))
    direct = exp_parallel(KERNEL, c, m, shifts, points, times, steps=30)
    for stride, tolerance in [(0.3, 3e-3), (0.05, 1e-5)]:
        geodesic = Geodesic(KERNEL, c, m, points, torch.stack([a, b]), stride)
        found = geodesic.exp_parallel(times, mix, steps=30)
        torch.testing.assert_close(found, direct, atol=tolerance, rtol=0)


def test_a_geodesic_ignores_the_unit_of_time_and_the_order_of_requests(scene):
    c, m, _, _, points = scene
    years, days = Geodesic(KERNEL, c, m, points), Geodesic(KERNEL, c, m / 365, points)
    days.at(2000.0)
    torch.testing.assert_close(years.at(0.5).points, days.at(182.5).points)


def test_a_geodesic_at_rest_and_one_asked_too_far(scene):
    c, m, _, _, points = scene
    torch.testing.assert_close(Geodesic(KERNEL, c, 0 * m, points).at(5.0).points, points)
    found = Geodesic(KERNEL, c, m, points).at(torch.tensor([0.1, 1e9, torch.nan])).points
    assert found.isnan().flatten(1).all(1).tolist() == [False, True, True]


@pytest.mark.parametrize("name", ["flow", "exact", "fanning", "exp-parallel", "table"])
def test_gradcheck(scene, name):
    c, m, w, _, points = (tensor[:3].clone().requires_grad_() for tensor in scene)
    t = torch.tensor([0.4, -0.3], dtype=torch.float64, requires_grad=True)
    function = {
        "flow": lambda c, m, w, x, t: flow(KERNEL, c, m, x, t, 2),
        "exact": lambda c, m, w, x, t: transport(KERNEL, c, m, w, t, 2),
        "fanning": lambda c, m, w, x, t: transport(KERNEL, c, m, w, t, 2, "fanning"),
        "exp-parallel": lambda c, m, w, x, t: exp_parallel(KERNEL, c, m, w, x, t, 2),
        "table": lambda c, m, w, x, t: Geodesic(KERNEL, c, m, x, w[None], 0.03).exp_parallel(
            t, t[:, None], 2
        ),
    }[name]
    assert torch.autograd.gradcheck(function, (c, m, w, points, t), fast_mode=True)


def test_a_blow_up_far_along_a_geodesic_spares_the_near_times():
    centres = torch.tensor([[-0.5, 0.0], [0.5, 0.0]], dtype=torch.float64)
    geodesic = Geodesic(KERNEL, centres, -2 * centres, centres, centres.flip(1)[None])
    found = geodesic.at(torch.tensor([0.1, 30.0])).vectors
    assert found.isfinite().flatten(1).all(1).tolist() == [True, False]
