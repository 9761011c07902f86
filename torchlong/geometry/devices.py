"""Choose where to work. A GPU must first do a small piece of a fit as the CPU does."""

import math
import os
import platform
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.errors import InputError
from torchlong.geometry.distances import Distance
from torchlong.geometry.geodesic import Geodesic
from torchlong.geometry.mesh import Mesh
from torchlong.kernels import GaussianKernel, backends
from torchlong.workers import ALONE, Workers

CPU = torch.device("cpu")
_FAST = {"nvrtc": "NVRTC", "keops": "KeOps"}


class Chosen(NamedTuple):
    """``reason`` is a sentence, or empty where there was nothing to choose from."""

    device: torch.device
    reason: str = ""


def gpus() -> list[torch.device]:
    """Those that CUDA can start on. Torch also counts a card whose driver is too old for it."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return [torch.device("cuda", index) for index in range(count)]


def choose_device(given: str | torch.device, shapes: bool, workers: Workers = ALONE) -> Chosen:
    """For a model that has ``shapes``, or none. Of several processes, all or none take a GPU."""
    if given != "auto":
        device = _own(_named(given), workers)
        _refuse_shared(device, workers)
        if shapes and device != CPU and not _fast_backend(device):
            warnings.warn(_slow(device), RuntimeWarning, stacklevel=2)
            return Chosen(device, _slow(device))
        return Chosen(device)
    if not all(workers.join([bool(gpus())])):
        return Chosen(CPU)
    if not shapes:
        return Chosen(CPU, "Working on the CPU, since scores have no kernel sums for a GPU to do.")
    device = _own(torch.device(gpus()[0].type), workers)
    backend = _fast_backend(device)
    if failed := workers.join([] if backend else [_slow(device)]):
        return Chosen(CPU, f"Working on the CPU. {failed[0]}")
    return Chosen(device, f"Working on {device}, where {backend} passed a self-test.")


def trial(device: torch.device, backend: str, dtype: torch.dtype, size: int = 12) -> list[Tensor]:
    """What a fit does most: follow a geodesic, shift a surface, compare it, and differentiate.

    The surface is a ring of ``2 size²`` triangles, and there are ``size // 3`` visits.
    """
    angles = np.indices((size, size)).reshape(2, -1) * 2 * np.pi / size
    radii = 1 + 0.4 * np.cos(angles[1])
    ring = np.stack([radii * np.cos(angles[0]), radii * np.sin(angles[0]), np.sin(angles[1])], 1)
    grid = np.arange(size**2).reshape(size, size)
    a, b, c, d = (
        np.roll(grid, shift, (0, 1)).ravel() for shift in [(0, 0), (1, 0), (1, 1), (0, 1)]
    )
    cells = torch.from_numpy(np.hstack([[a, b, c], [a, c, d]]).T.copy()).to(device)
    points, visits = torch.from_numpy(ring).to(device, dtype), size // 3
    centres = points[:: size**2 // 11].double()
    momenta = centres.new_tensor(np.random.default_rng(0).normal(0, 0.1, (2, *centres.shape)))
    times = centres.new_tensor(np.linspace(-1, 2, visits))
    with torch.enable_grad():
        leaves = [x.requires_grad_() for x in (momenta, times)]
        geodesic = Geodesic(GaussianKernel(1.0, backend), centres, momenta[0], points, momenta[1:])
        moved = geodesic.exp_parallel(times, times.detach()[:, None], steps=1)
        distance = Distance("varifold", 0.5, backend, exact=False)
        squares = distance.between(
            Mesh(moved, cells), distance.prepare([Mesh(1.2 * points, cells)])
        )
        slopes = torch.autograd.grad(squares.sum(), leaves)
    return [x.detach().cpu() for x in (squares, *slopes)]


def disagreement(found: list[Tensor], expected: list[Tensor]) -> float:
    errors = [((a - b).norm() / b.norm()).item() for a, b in zip(found, expected, strict=True)]
    return max(errors) if math.isfinite(sum(errors)) else math.inf


def fault(backend: str, device: torch.device) -> str | None:
    """Why it fails the :func:`trial`. Then ``"auto"`` passes it over."""
    try:
        return _lasting_fault(backend, device)
    except torch.OutOfMemoryError:  # another fit may find room
        return "the card's memory is full"


@cache
def _lasting_fault(backend: str, device: torch.device) -> str | None:
    if not backends.fault(backend, device):
        try:
            with torch.inference_mode(False), warnings.catch_warnings(action="ignore"):
                found = trial(device, backend, torch.float32)
                error = disagreement(found, trial(CPU, "torch", torch.float64))
            if error > backends.TOLERANCE:
                backends.rule_out(backend, device, f"it differs from the CPU by {error:.1%}")
        except torch.OutOfMemoryError:
            raise
        except Exception as cause:  # whatever a broken installation raises is the finding
            backends.rule_out(backend, device, cause)
    return backends.fault(backend, device)


def _fast_backend(device: torch.device) -> str | None:
    return next((name for backend, name in _FAST.items() if not fault(backend, device)), None)


def _slow(device: torch.device) -> str:
    causes = "; ".join(f"{name}: {fault(backend, device)}" for backend, name in _FAST.items())
    return (
        f"No fast back end works on {device} ({causes}), and dense torch there does far more work "
        "than the CPU's loops. torchlong doctor says how to mend that."
    )


def _named(given: str | torch.device) -> torch.device:
    try:
        device = torch.device(given)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda", *(x.type for x in gpus())):
        raise InputError(f"Cannot fit on the device {given!r}. Choose auto, cpu, cuda or cuda:N.")
    if device.type != "cpu" and (device.index or 0) >= len(gpus()):
        raise InputError(
            f"The device {given} is not there: torch sees {len(gpus())} GPUs. Choose auto or cpu."
        )
    return CPU if device.type == "cpu" else device


def _own(device: torch.device, workers: Workers) -> torch.device:
    """With its index: the card of this process's rank on its machine, or else the current one."""
    if device == CPU or device.index is not None:
        return device
    index = _current(device)
    if workers.size > 1 and len(gpus()) > 1:
        index = index or int(os.environ.get("LOCAL_RANK", 0)) % len(gpus())
    return gpus()[index]


def _current(device: torch.device) -> int:
    return torch.empty(0, device=device).device.index


def _refuse_shared(device: torch.device, workers: Workers) -> None:
    own = platform.node(), os.environ.get("CUDA_VISIBLE_DEVICES"), len(gpus())
    places = workers.join([(own, device.index)])
    if len({index is None for _, index in places}) > 1:
        raise InputError("Some processes were given a GPU, and some the CPU. Give all the same.")
    machines = ([x for other, x in places if other == machine] for machine, _ in places)
    pairs = zip(machines, places, strict=True)
    if device != CPU and any(len({*x}) < min(len(x), machine[2]) for x, (machine, _) in pairs):
        raise InputError(
            "Several processes would share one GPU while another stands idle. Give --device "
            "cuda (in Python, device='cuda'), and each takes its own."
        )
