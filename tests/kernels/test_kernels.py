import subprocess
import sys
import warnings
from contextlib import suppress

import filelock
import pytest
import torch

from torchlong.errors import InputError
from torchlong.kernels import GaussianKernel, backends, dense
from torchlong.kernels.fused import Plain
from torchlong.kernels.nearest import Nearest

WIDTH = 1.3


def gram(x, y):
    return torch.exp(-((x[..., :, None, :] - y[..., None, :, :]) ** 2).sum(-1) / WIDTH**2)


def force_by_autograd(x, a):
    energy = (gram(x, x) * (a @ a.mT)).sum() / 2
    return -torch.autograd.grad(energy, x, create_graph=True)[0]


# Each sum through the interface, and written out from its definition.
SUMS = {
    "convolve": (lambda k, x, a, y, b: k.convolve(x, y, b), lambda x, a, y, b: gram(x, y) @ b),
    "force": (lambda k, x, a, y, b: k.force(x, a), lambda x, a, y, b: force_by_autograd(x, a)),
    "product": (
        lambda k, x, a, y, b: k.product(x, a, y, b),
        lambda x, a, y, b: (gram(x, y) * (a @ b.mT)).sum((-1, -2)),
    ),
    "squared product": (
        lambda k, x, a, y, b: k.product(x, a, y, b, power=2),
        lambda x, a, y, b: (gram(x, y) * (a @ b.mT) ** 2).sum((-1, -2)),
    ),
    "norm": (
        lambda k, x, a, y, b: k.squared_norm(x, a),
        lambda x, a, y, b: (gram(x, x) * (a @ a.mT)).sum((-1, -2)),
    ),
    "squared norm": (
        lambda k, x, a, y, b: k.squared_norm(x, a, power=2),
        lambda x, a, y, b: (gram(x, x) * (a @ a.mT) ** 2).sum((-1, -2)),
    ),
}


def assert_near(found, expected, tolerance):
    assert found.shape == expected.shape
    assert (found - expected).abs().max() <= tolerance * expected.abs().max()


def check_sum(name, backend, dtype, inputs, normal):
    ours, definition = SUMS[name]
    tolerance = 2e-5 if dtype == torch.float32 else 1e-12
    exact = [tensor.clone().requires_grad_() for tensor in inputs]
    cast = [tensor.to(dtype).requires_grad_() for tensor in inputs]
    kernel = GaussianKernel(WIDTH, backend)
    expected, found = definition(*exact), ours(kernel, *cast)
    assert_near(found, expected, tolerance)
    with torch.no_grad():
        assert_near(ours(kernel, *cast), expected, tolerance)
    upstream = normal(*expected.shape)
    (expected * upstream).sum().backward()
    (found * upstream).sum().backward()
    for mine, reference in zip(cast, exact, strict=True):
        if reference.grad is not None:
            assert_near(mine.grad, reference.grad, tolerance)


@pytest.mark.parametrize("name", SUMS)
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_values_and_gradients_follow_the_definition(name, dimension, dtype, backend, normal):
    inputs = [normal(2, 3, n, dimension) for n in (71, 71, 45, 45)]
    check_sum(name, backend, dtype, inputs, normal)


@pytest.mark.parametrize("name", SUMS)
@pytest.mark.filterwarnings("error:KeOps cannot be used")
def test_keops_follows_the_definition(name, normal):
    pytest.importorskip("pykeops")
    check_sum(name, "keops", torch.float32, [normal(2, n, 3) for n in (71, 71, 45, 45)], normal)
    assert not backends.known_fault("keops", torch.device("cpu"))


@pytest.mark.parametrize("name", SUMS)
def test_one_large_shape_split_over_threads(name, normal):
    check_sum(name, "numba", torch.float64, [normal(n, 3) for n in (601, 601, 499, 499)], normal)


@pytest.mark.parametrize("name", SUMS)
@pytest.mark.parametrize("budget", [100, 5000])
def test_chunks_change_nothing(name, budget, normal, monkeypatch):
    monkeypatch.setitem(dense.PAIRS_PER_CHUNK, "cpu", budget)
    check_sum(name, "torch", torch.float64, [normal(5, n, 3) for n in (41, 41, 30, 30)], normal)


def test_chunks_keep_no_matrix_for_the_backward_pass(normal, monkeypatch):
    monkeypatch.setitem(dense.PAIRS_PER_CHUNK, "cpu", 20_000)
    x, saved = normal(500, 3).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()), lambda t: t):
        GaussianKernel(WIDTH, "torch").squared_norm(x, x)
    assert sum(saved) < 500 * 500 / 4


@pytest.mark.parametrize("name", SUMS)
def test_gradcheck_of_the_hand_derived_passes(name, normal):
    kernel = GaussianKernel(WIDTH, "numba")
    inputs = [normal(2, n, 3).requires_grad_() for n in (5, 5, 4, 4)]
    assert torch.autograd.gradcheck(lambda *t: SUMS[name][0](kernel, *t), inputs)


@pytest.mark.parametrize("name", ["product", "squared product", "norm"])
def test_zero_weights_pad_a_batch(name, normal):
    x, a, y, b = (normal(3, n, 3) for n in (40, 40, 50, 50))
    a[0, 33:], b[1, 7:], b[2] = 0, 0, 0
    check_sum(name, "numba", torch.float64, [x, a, y, b], normal)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_batches_broadcast_and_weights_have_any_width(backend, normal):
    x, y, b = normal(4, 1, 9, 2), normal(6, 2), normal(5, 6, 7)
    assert_near(GaussianKernel(WIDTH, backend).convolve(x, y, b), gram(x, y) @ b, 1e-12)


def test_the_inline_exponential_is_accurate_over_its_range():
    x = torch.linspace(0, 12, 5000)[:, None]
    found = GaussianKernel(1.0, "numba").convolve(x, torch.zeros(1, 1), torch.ones(1, 1))
    assert (found - torch.exp(-(x.double() ** 2))).abs().max() < 3e-7


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_nan_spoils_its_own_shape_only(backend, normal):
    x, a = normal(2, 40, 3, dtype=torch.float32), normal(2, 40, 3, dtype=torch.float32)
    x[0, 3, 1] = torch.nan
    assert GaussianKernel(WIDTH, backend).squared_norm(x, a).isnan().tolist() == [True, False]


@pytest.fixture
def keops_as(monkeypatch):
    def use(module):
        monkeypatch.setitem(sys.modules, "torchlong.kernels.keops", module)

    monkeypatch.setattr(backends, "_faults", {})
    backends._sums.cache_clear()
    yield use
    backends._sums.cache_clear()


@pytest.mark.parametrize("broken", [None, "convolve", "convolve_backward"])
def test_broken_keops_warns_once_and_falls_back(broken, normal, keops_as):
    def fail(*arguments):
        raise ValueError("Error compiling formula")

    keops_as(broken and type("Broken", (Plain,), {broken: fail})())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            check_sum("convolve", "keops", torch.float64, [normal(9, 3) for _ in range(4)], normal)
    assert ["KeOps cannot be used" in str(warning.message) for warning in caught] == [True]


@pytest.mark.filterwarnings("error")
def test_keops_out_of_memory_is_that_and_does_not_turn_it_off(normal, keops_as):
    class Small(Plain):
        def convolve(self, x, *rest):
            if len(x) > 2:
                raise RuntimeError("[KeOps] Cuda error.")
            return 2 * dense.convolve(x, *rest)

    keops_as(Small())
    x, kernel = normal(4, 9, 3), GaussianKernel(WIDTH, "keops")
    with pytest.raises(torch.OutOfMemoryError):
        kernel.convolve(x, x, x)
    assert_near(kernel.convolve(x[:2], x[:2], x[:2]), 2 * (gram(x, x) @ x)[:2], 1e-12)


def test_keops_builds_under_a_lock(normal, keops_as, tmp_path, monkeypatch):
    class Looking(Plain):
        def convolve(self, *given):
            with suppress(filelock.Timeout), filelock.FileLock(tmp_path / "keops.lock", 0):
                free.append(given[0].shape[1])
            return dense.convolve(*given)

    monkeypatch.setenv("KEOPS_CACHE_FOLDER", str(tmp_path))
    keops_as(Looking())
    x, free = normal(9, 3), []
    GaussianKernel(WIDTH, "keops").convolve(x, x, x)
    assert free == [9]  # and not for the two points that it was built on


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(("count", "dimension"), [(1, 3), (33, 2), (3000, 3), (20_001, 3)])
def test_the_nearest_point_is_found(count, dimension, backend, normal):
    points, asked = normal(2, count, dimension), 3 * normal(3, 100, dimension)
    found = Nearest(points, backend)(asked, sets := torch.tensor([1, 0, 1]))
    assert found.tolist() == torch.cdist(asked, points[sets]).argmin(2).tolist()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(("size", "place", "reach"), [(1e-9, 0, 1), (1, 1e6, 1), (1e30, 0, 1e3)])
def test_it_is_found_whatever_the_unit_and_however_far(size, place, reach, backend, normal):
    points, asked = place + size * normal(2000, 3), place + size * reach * normal(300, 3)
    expected = (asked[:, None] - points).square().sum(-1).argmin(1)
    found = Nearest(points[None], backend)(asked[None], torch.tensor([0]))
    assert found[0].tolist() == expected.tolist()


def test_a_new_process_reuses_the_compiled_loops_and_keeps_its_thread_count():
    x = torch.ones(5, 3)
    GaussianKernel(1.0, "numba").convolve(x, x, x)
    script = (
        "import torch; torch.set_num_threads(1)\n"
        "from torchlong.kernels import GaussianKernel, tasks\n"
        "x = torch.ones(5, 3); GaussianKernel(1.0).convolve(x, x, x)\n"
        "stats = tasks.convolve.stats\n"
        "print(len(stats.cache_hits), len(stats.cache_misses), torch.get_num_threads())"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["1", "0", "1"], done.stderr


def test_mistakes_are_named(normal):
    kernel, x = GaussianKernel(1.0), normal(5, 3)
    with pytest.raises(InputError, match="positive"):
        GaussianKernel(0.0)
    with pytest.raises(InputError, match="back end"):
        GaussianKernel(1.0, "jax")
    with pytest.raises(InputError, match="one row per point"):
        kernel.convolve(x, x, x[:4])
    with pytest.raises(InputError, match="same dimension"):
        kernel.convolve(x[:, :2], x, x)
    with pytest.raises(InputError, match="float32"):
        kernel.convolve(x.float(), x, x)
