"""The CUDA source, run on the CPU, against dense float64. test_device.py gives it a process."""

import pretend
import pytest
import torch
from kernel_cases import TOLERANCE, WIDTH, cases, largest_error
from shapes import bean

from torchlong.errors import InputError
from torchlong.geometry import Distance, GaussianKernel, Mesh, devices
from torchlong.geometry.geodesic import Geodesic
from torchlong.kernels import backends

DEVICE = pretend.install()


@pytest.fixture(params=[1, -1], autouse=True)
def threads(request):
    """Whole blocks, whose threads take their turns in either order."""
    pretend.take_turns(request.param)


@pytest.mark.parametrize("case", [*cases()], ids=lambda case: f"{case.kind}: {case.name}")
def test_values_and_gradients_are_those_of_dense_float64_and_repeat(case):
    with pretend.counting() as counts:
        first, again = (case.on(DEVICE, "nvrtc") for _ in range(2))
    assert counts.launches["a fused kernel"]
    assert all(map(torch.equal, first, again))
    assert largest_error(first, case.reference()) < TOLERANCE


def test_only_a_time_out_of_reach_is_lost(normal):
    given = (x.to(DEVICE) for x in (normal(3, 3), normal(3, 3), normal(4, 3).float()))
    times = torch.tensor([0.1, 1e6, torch.nan, -0.1], dtype=torch.float64)
    points = Geodesic(GaussianKernel(WIDTH), *given).at(times).points.cpu()
    assert points.isfinite().flatten(1).all(1).tolist() == [True, False, False, True]


def test_cells_beyond_the_points_are_refused_before_a_kernel_reads_them():
    points, cells = bean().points.float().to(DEVICE), bean().cells.to(DEVICE)
    distance = Distance("current", 0.7)
    with pytest.raises(InputError, match="count from 0"):
        distance.between(Mesh(points[:50], cells), distance.prepare([Mesh(points, cells)]))


def test_points_left_on_the_cpu_are_refused_and_cells_are_fetched():
    points, cells = bean().points.float(), bean().cells
    there = points.to(DEVICE)
    with pytest.raises(InputError, match="on one device"):
        GaussianKernel(WIDTH).convolve(there, points, points)
    distance = Distance("varifold", 0.7)
    targets = distance.prepare([Mesh(1.2 * there, cells.to(DEVICE))])
    found = [distance.between(Mesh(there, x), targets).item() for x in (cells, cells.to(DEVICE))]
    assert found[0] == found[1] > 0


def test_the_pretend_device_refuses_what_cuda_does():
    there, here = torch.ones(3, device=DEVICE), torch.ones(3)
    for mistake in (
        lambda: there + here,
        there.numpy,
        lambda: here[there.long()],
        lambda: there.normal_(generator=torch.Generator().manual_seed(0)),
    ):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    with pretend.counting() as counts:
        (there * 2).view(1, 3).sum().item()
        there.new_tensor([1.0])
    assert counts.waits.total() == 2
    assert counts.launches["mul"] == counts.launches["sum"] == 1


def test_the_choice_counts_the_batch_and_keeps_keops_for_large_sums(monkeypatch):
    like = torch.ones(1, 3, device=DEVICE)
    for fused, keops, expected in [
        (None, None, ["nvrtc", "nvrtc", "keops"]),
        (None, "broken", ["nvrtc"] * 3),
        ("broken", None, ["torch", "keops", "keops"]),
        ("broken", "broken", ["torch"] * 3),
    ]:
        monkeypatch.setattr(
            backends, "_faults", {("nvrtc", DEVICE): fused, ("keops", DEVICE): keops}
        )
        assert [
            backends.choose("auto", like, x) for x in (48**2, 700 * 491 * 29, 10**9)
        ] == expected
    asked = []
    monkeypatch.setattr(
        "torchlong.kernels.gaussian.choose", lambda *x: asked.append(x[2]) or "torch"
    )
    GaussianKernel(1.0).convolve(like.expand(7, 5, 3), like.expand(2, 3), like.expand(2, 3))
    assert asked == [70]


@pytest.mark.parametrize("harm", [None, "no library", "a wrong flow"])
def test_auto_takes_the_gpu_only_after_its_self_test_and_says_why(harm, monkeypatch):
    from torchlong.cli import doctor
    from torchlong.kernels.cuda import driver, integrators

    def missing(*_):
        raise FileNotFoundError("NVRTC is not installed")

    monkeypatch.setattr(backends, "_faults", {("keops", DEVICE): "it found no CUDA toolkit"})
    devices._lasting_fault.cache_clear()
    flow = integrators.flow
    if harm == "no library":
        monkeypatch.setattr(driver, "_kernel", missing)
    elif harm:
        monkeypatch.setattr(integrators, "flow", lambda *x: 1.02 * flow(*x))
    device, reason = devices.choose_device("auto", shapes=True)
    cause = {None: "NVRTC passed", "no library": "not installed", "a wrong flow": "differs"}[harm]
    assert device == (devices.CPU if harm else DEVICE)
    assert cause in reason
    assert devices.choose_device("auto", shapes=False).device == devices.CPU
    if harm:
        with pytest.warns(RuntimeWarning, match="No fast back end"):
            assert devices.choose_device(DEVICE, shapes=True).device == DEVICE
    if harm == "no library":
        monkeypatch.setattr(doctor, "_SIZE", 6)
        backends.rule_out("keops", devices.CPU, "not tried")
        assert any("pip install 'nvidia-cuda-nvrtc" in x for x in doctor.advice(doctor.examine()))
    devices._lasting_fault.cache_clear()
