"""The kernels on the device: whether they are right, safe and fast."""

import itertools
import re
import shutil
import subprocess
import sys
import timeit
from collections.abc import Callable, Iterator
from functools import partial

import torch
from gpu_rows import CPU, DEVICE, HAS_GPU, Row, wait
from kernel_cases import TOLERANCE, cases, largest_error

from torchlong.geometry import GaussianKernel
from torchlong.kernels import backends
from torchlong.kernels.cuda import compiler

FUSED = "nvrtc" if HAS_GPU else "numba"
# Per pair, with the gradient: 3 for the offset, 5 for its square, 2 for the exponential, 6 for the
# weights' product and 12 to add the terms.
_OPERATIONS = 28
_SIZES = (
    [(64, 1280, 720), (1000, 1800, 1800), (1, 100_000, 100_000)] if HAS_GPU else [(4, 320, 180)]
)


def accuracy(backend: str) -> Iterator[Row]:
    if backend == "keops" and (cause := _keops_fault()):
        yield Row(f"keops is not checked: {cause}", None)
        return
    unequal = 0
    for kind, group in itertools.groupby(cases(), lambda case: case.kind):
        errors = []
        for case in group:
            first, again = (case.on(DEVICE, backend) for _ in range(2))
            errors.append(largest_error(first, case.reference()))
            unequal += not all(map(torch.equal, first, again))
        worst = torch.tensor(errors).max().item()
        yield Row(f"{backend}, {kind} and their gradients: error", worst, limit=TOLERANCE)
    yield Row(f"{backend}: cases that differ on a second run", unequal, limit=0)
    if cause := backends.known_fault(backend, DEVICE):
        yield Row(f"{backend} gave way to another back end", cause, limit=0)


def sanitized(tool: str) -> Iterator[Row]:
    """Torch's pool is off, since a stray address within the pool would pass unseen."""
    if not (HAS_GPU and shutil.which("compute-sanitizer")):
        yield Row(f"{tool} is not run: it needs a GPU and compute-sanitizer", None)
        return
    words = ["env", "PYTORCH_NO_CUDA_MEMORY_CACHING=1", "compute-sanitizer", "--tool", tool]
    for name in re.findall(r"(?m)^KERNEL (\w+)", compiler.source()):  # and not torch's own
        words += ["--kernel-name", f"kne={name}"]
    words += [sys.executable, __file__]
    done = subprocess.run(words, capture_output=True, text=True, timeout=150)
    counted = re.search(r"SUMMARY: (\d+) (error|hazard)", done.stdout)
    if done.returncode or not counted or int(counted[1]):
        print(done.stdout[:4000], done.stderr[-2000:], file=sys.stderr)
    errors = int(counted[1]) if counted and not done.returncode else "it did not finish"
    yield Row(f"compute-sanitizer, {tool}: errors", errors, limit=0)


def throughput() -> Iterator[Row]:
    """A product of two sets of oriented cells with its gradient, which is a distance's work."""
    side = 8192 if HAS_GPU else 512
    square = torch.randn(side, side, device=DEVICE)
    peak = 2 * side**3 / _seconds(lambda: square @ square)
    yield Row("peak, as of a matrix product in float32: GFLOP/s", peak / 1e9)

    def rate(backend: str, device: torch.device, batch: int, n: int, m: int) -> float:
        x, a, y, b = (2 * torch.rand(batch, size, 3, device=device) for size in (n, n, m, m))
        work = partial(GaussianKernel(1.0, backend).product, x.requires_grad_(), a, y, b)
        return batch * n * m / _seconds(work) / 1e9

    for sizes in _SIZES:
        name, fused = "{:,} × {:,} × {:,} pairs".format(*sizes), rate(FUSED, DEVICE, *sizes)
        yield Row(f"{name}, {FUSED}: billions a second", fused, rate("numba", CPU, *sizes))
        yield Row(f"{name}, {FUSED}: % of that peak", 100 * _OPERATIONS * 1e9 * fused / peak)
        if not _keops_fault():
            yield Row(f"{name}, keops: billions a second", rate("keops", DEVICE, *sizes))


def _keops_fault() -> str | None:
    return backends.fault("keops", DEVICE) if HAS_GPU else "it serves a GPU only"


def _seconds(work: Callable[[], object]) -> float:
    """The least of five runs, after one that compiles."""
    return min(timeit.repeat(lambda: (work(), wait()), number=1, repeat=6)[1:])


if __name__ == "__main__":  # what the sanitizer watches
    for case in cases():
        case.on(DEVICE, FUSED)
