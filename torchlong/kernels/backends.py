"""What a back end provides, and which one serves a given sum."""

import functools
import importlib
import warnings
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from torchlong.kernels import dense
from torchlong.kernels.fused import Fused, Sums

BACKENDS = ("auto", "torch", "numba", "keops")

# Below this many pairs per shape, a dense matrix is small and KeOps's launch cost dominates.
_LARGE_SUM = 2**17


def choose(backend: str, device: torch.device, pairs: int) -> str:
    """Resolve ``"auto"`` for a sum over so many pairs per shape."""
    if backend != "auto":
        return backend
    if device.type == "cpu":
        return "numba"
    return "keops" if device.type == "cuda" and pairs >= _LARGE_SUM else "torch"


def _load(module: str) -> Fused:
    # On first use only: importing numba is slow, and importing KeOps runs a compiler.
    return Fused(cast(Sums, importlib.import_module(f"torchlong.kernels.{module}")))


class _GuardedKeOps:
    """KeOps until it first fails to import or compile, and dense torch from then on."""

    def __init__(self) -> None:
        self.failed = False

    def run(self, operation: str, *arguments: Any) -> Tensor:
        if not self.failed:
            try:
                return getattr(_load("keops"), operation)(*arguments)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # KeOps reports a broken tool chain with many types
                self.failed = True
                warnings.warn(
                    f"KeOps cannot be used ({type(error).__name__}: {error}). "
                    "Kernel sums run on dense torch instead: the same values, more slowly.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return getattr(dense, operation)(*arguments)


_keops = _GuardedKeOps()


def keops_has_failed() -> bool:
    return _keops.failed


def implementation(backend: str, operation: str) -> Callable[..., Tensor]:
    """One of ``convolve``, ``force``, ``product`` and ``squared_norm`` from a back end.

    Each takes tensors with exactly one batch axis, then the width, as in :mod:`.dense`.
    """
    if backend == "keops":
        return functools.partial(_keops.run, operation)
    if backend == "numba":
        return getattr(_load("cpu"), operation)
    return getattr(dense, operation)
