"""Which devices and back ends work on this machine, whether they agree, and how fast they are."""

import platform
import time
import warnings
from importlib.metadata import PackageNotFoundError, version

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.errors import DisplayError
from torchlong.geometry import Distance, GaussianKernel, Mesh, flow
from torchlong.kernels.backends import keops_has_failed
from torchlong.viz.display import require_opengl

TOLERANCE = 2e-3
_PACKAGES = ("torchlong", "torch", "numba", "pykeops", "pyvista", "vtk")
_SHAPES = 8


def describe_machine() -> list[str]:
    def installed(name: str) -> str:
        try:
            return f"{name} {version(name)}"
        except PackageNotFoundError:
            return f"no {name}"

    lines = [
        ", ".join([f"Python {platform.python_version()}", *map(installed, _PACKAGES)]),
        f"cpu: {platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, "
        f"{torch.get_num_threads()} threads",
    ]
    for index in range(torch.cuda.device_count()):
        card = torch.cuda.get_device_properties(index)
        lines.append(f"cuda:{index}: {card.name}, {card.total_memory / 2**30:.0f} GiB")
    if not torch.cuda.device_count():
        cause = "torch sees no GPU" if torch.version.cuda else "this torch is built without it"
        lines.append(f"cuda: none; {cause}")
    try:
        require_opengl()
        return [*lines, "Drawing: OpenGL works"]
    except DisplayError as error:
        return [*lines, f"Drawing: {error}"]


def examine() -> pd.DataFrame:
    """A row per device and back end. ``error`` is relative to dense float64 sums on the CPU."""
    reference, rows = _work(torch.device("cpu"), "torch", torch.float64), []
    cards = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    ways = [("cpu", name) for name in ("auto", "numba", "torch", "keops")]
    on_cards = [(card, name) for card in cards for name in ("auto", "torch", "keops")]
    for device, backend in ways + on_cards:
        error, seconds = np.nan, np.nan
        try:
            with warnings.catch_warnings(action="ignore"):
                _work(torch.device(device), backend, torch.float32)  # which compiles
            began = time.perf_counter()
            found = _work(torch.device(device), backend, torch.float32)
            if backend == "keops" and keops_has_failed():
                raise RuntimeError("KeOps is missing, or found no working C++ compiler")
            seconds = time.perf_counter() - began
            pairs = zip(found, reference, strict=True)
            error = max(((a - b).norm() / b.norm()).item() for a, b in pairs)
            verdict = "works" if error < TOLERANCE else "disagrees"
        except Exception as fault:  # whatever a broken installation raises is the finding
            cause = str(fault).splitlines()[0][:80] if str(fault) else type(fault).__name__
            verdict = f"fails: {cause}"
        rows.append((device, backend, error, 1000 * seconds, verdict))
    return pd.DataFrame(rows, columns=["device", "backend", "error", "milliseconds", "verdict"])


def _work(device: torch.device, backend: str, dtype: torch.dtype) -> list[Tensor]:
    """What a fit does most: deform a surface, compare it with another, and differentiate."""
    import pyvista

    ball = pyvista.Icosphere(nsub=3)
    arrays = (ball.points, ball.regular_faces)
    points, cells = (torch.from_numpy(np.array(x)).to(device) for x in arrays)
    points, cells = points.to(dtype), cells.long()
    draws = np.random.default_rng(0).normal(0, 0.05, (_SHAPES, 12, 3))
    momenta = points.new_tensor(draws).requires_grad_()
    with torch.enable_grad():
        moved = flow(GaussianKernel(1.0, backend), points[:12], momenta, points, steps=1)
        distance = Distance("varifold", 0.5, backend, exact=False)
        targets = distance.prepare([Mesh(1.2 * points, cells)])
        squares = distance.between(Mesh(moved, cells), targets)
        (gradient,) = torch.autograd.grad(squares.sum(), momenta)
    return [squares.detach().cpu(), gradient.double().cpu()]
