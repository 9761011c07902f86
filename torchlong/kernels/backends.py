"""Which back ends work on a device, and which one serves a given sum."""

import importlib
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchlong.kernels import dense
from torchlong.kernels.fused import Fused, Plain, Sums
from torchlong.kernels.guards import Guarded

BACKENDS = ("auto", "torch", "numba", "keops", "nvrtc")
TOLERANCE = 2e-3
"""Of a self-test, against dense sums in float64 on the CPU."""

_MODULES = {"numba": "cpu", "keops": "keops", "nvrtc": "cuda.sums"}
# The pairs, over the whole batch, from which KeOps repays its wait for the device.
_BESIDE_DENSE, _BESIDE_NVRTC = 2**20, 2**27

_faults: dict[tuple[str, torch.device], str | None] = {}


def choose(backend: str, like: Tensor, pairs: int) -> str:
    """Resolve ``"auto"`` for a sum over so many pairs in all. KeOps is not tried until needed."""
    if backend != "auto":
        return backend
    if like.is_cpu:
        return "numba"
    fused = fuses(backend, like)
    if pairs >= (_BESIDE_NVRTC if fused else _BESIDE_DENSE) and not fault("keops", like.device):
        return "keops"
    return "nvrtc" if fused else "torch"


def fuses(backend: str, like: Tensor) -> bool:
    """Whether the kernels in :mod:`.cuda` are to serve such tensors."""
    if like.is_cpu or like.dtype != torch.float32 or like.shape[-1] > 3:
        return False
    return backend in ("auto", "nvrtc") and not fault("nvrtc", like.device)


def fault(backend: str, device: torch.device) -> str | None:
    """Why KeOps or NVRTC cannot serve there. The first call tests its sums against the CPU's."""
    if (backend, device) not in _faults:
        _faults[backend, device] = None
        try:
            with torch.inference_mode(False), warnings.catch_warnings(action="ignore"):
                error = _error(_sums(backend, device), device)
            if not error < TOLERANCE:
                rule_out(backend, device, f"its sums differ from the CPU's by {error:.1%}")
        except (KeyboardInterrupt, torch.OutOfMemoryError):  # it has neither passed nor failed
            del _faults[backend, device]
            raise
        except Exception as cause:  # whatever a broken installation raises is the finding
            rule_out(backend, device, cause)
    return _faults[backend, device]


def rule_out(backend: str, device: torch.device, cause: object) -> None:
    _faults[backend, device] = str(cause).strip().partition("\n")[0][:200] or type(cause).__name__


def known_fault(backend: str, device: torch.device) -> str | None:
    """Without a test."""
    return _faults.get((backend, device))


def implementation(backend: str, operation: str, device: torch.device) -> Callable[..., Tensor]:
    """One of ``convolve``, ``force``, ``product`` and ``squared_norm`` from a back end.

    Each takes tensors with exactly one batch axis, then the width, as in :mod:`.dense`.
    """
    return getattr(dense if backend == "torch" else Fused(_sums(backend, device)), operation)


@cache
def _sums(backend: str, device: torch.device) -> Sums:
    def load() -> Any:  # on first use: importing numba is slow, and importing KeOps runs a compiler
        return importlib.import_module(f"torchlong.kernels.{_MODULES[backend]}")

    def failing(error: Exception) -> Sums:
        rule_out(backend, device, error)
        warnings.warn(
            f"KeOps cannot be used ({type(error).__name__}: {error}). Another back end gives the "
            "same values, perhaps more slowly. torchlong doctor says how to mend that.",
            RuntimeWarning,
            stacklevel=2,
        )
        return Plain()

    guarded: Any = Guarded(load, failing)
    return guarded if backend == "keops" else load()


def _error(sums: Sums, device: torch.device) -> float:
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(2, 336, 3, generator=generator, device="cpu", dtype=torch.float64)
    x, a, y, b = draws.split([37, 37, 131, 131], 1)
    expected = Plain().product_and_gradient(x, a, y, b, 1.5, 1)
    x, a, y, b = draws.float().to(device).split([37, 37, 131, 131], 1)
    found = sums.product_and_gradient(x, a, y, b, 1.5, 1)
    pairs = zip(found, expected, strict=True)
    return torch.stack([(a.cpu() - b).norm() / b.norm() for a, b in pairs]).max().item()
