"""The Gaussian kernel and its four sums."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlong.errors import InputError
from torchlong.kernels.backends import BACKENDS, choose, fault, fuses, implementation


@dataclass(frozen=True)
class GaussianKernel:
    """The kernel ``k(x, y) = exp(-|x - y|² / width²)``.

    Point axes come last and the others broadcast. Every sum is differentiable in all its tensors.
    In float32, centre the coordinates first: the sums lose the digits that an offset takes.

    Parameters
    ----------
    width
        In the unit of the coordinates.
    backend
        ``"torch"``, ``"numba"`` (CPU only), ``"keops"`` or ``"nvrtc"`` (float32 on CUDA only).
        ``"auto"`` takes numba on the CPU. On CUDA it takes what passes a self-test: KeOps for
        large sums and NVRTC for the rest, or else torch. Only ``"torch"`` has second derivatives.
    """

    width: float
    backend: str = "auto"

    def __post_init__(self) -> None:
        if not (math.isfinite(self.width) and self.width > 0):
            raise InputError(f"A kernel width must be a positive number, not {self.width}.")
        if self.backend not in BACKENDS:
            raise InputError(f"Unknown back end {self.backend!r}. Choose from {BACKENDS}.")

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        """The dense matrix ``(..., n, m)`` between ``x (..., n, d)`` and ``y (..., m, d)``."""
        offsets = x.unsqueeze(-2) - y.unsqueeze(-3)
        return torch.exp(offsets.square().sum(-1) / -(self.width**2))

    def convolve(self, x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        """``Σ_j k(x_i, y_j) weights_j``, of shape ``(..., n, c)``.

        Shapes: ``x (..., n, d)``, ``y (..., m, d)``, ``weights (..., m, c)``.
        """
        _check_weighted(y, weights)
        return self._run("convolve", (x, y, weights), y)

    def force(self, points: Tensor, momenta: Tensor) -> Tensor:
        """``-½ ∇_points Σ_ij k(points_i, points_j) momenta_i·momenta_j``; all ``(..., n, d)``."""
        _check_weighted(points, momenta, channels=points.shape[-1])
        return self._run("force", (points, momenta), points)

    def product(self, x: Tensor, a: Tensor, y: Tensor, b: Tensor, power: int = 1) -> Tensor:
        """``Σ_ij k(x_i, y_j) (a_i·b_j)^power``, of shape ``(...)`` and summed in float64.

        Shapes: ``x (..., n, d)``, ``a (..., n, c)``, ``y (..., m, d)``, ``b (..., m, c)``, with
        ``c`` at most 3. The power is 1 or 2.
        """
        _check_weighted(x, a, power=power)
        _check_weighted(y, b, channels=a.shape[-1])
        return self._run("product", (x, a, y, b), y, power)

    def squared_norm(self, x: Tensor, a: Tensor, power: int = 1) -> Tensor:
        """``product(x, a, x, a, power)``, at about half the cost on the CPU."""
        _check_weighted(x, a, power=power)
        return self._run("squared_norm", (x, a), x, power)

    def _compiles(self, points: Tensor) -> bool:
        """Whether the :mod:`.integrators` may carry these points."""
        usable = points.is_cpu and points.dtype == torch.float32 and points.shape[-1] <= 3
        return usable and self.backend in ("auto", "numba")

    def _fuses(self, points: Tensor) -> bool:
        """Likewise, those of :mod:`.cuda`."""
        return fuses(self.backend, points)

    def _run(self, name: str, tensors: tuple[Tensor, ...], y: Tensor, *options: int) -> Tensor:
        x = tensors[0]
        if x.shape[-1] != y.shape[-1] or x.shape[-1] > 3:
            raise InputError(
                f"Points need the same dimension, at most 3; got {x.shape[-1]} and {y.shape[-1]}."
            )
        dtypes = {tensor.dtype for tensor in tensors}
        if dtypes not in ({torch.float32}, {torch.float64}):
            raise InputError(f"Kernel sums need all float32 or all float64 tensors; got {dtypes}.")
        batch = x.shape[:-2]
        if any(tensor.shape[:-2] != batch for tensor in tensors):
            batch = torch.broadcast_tensors(*(t[..., :1, :1] for t in tensors))[0].shape[:-2]
            tensors = tuple(t.expand(*batch, *t.shape[-2:]) for t in tensors)
        backend = choose(self.backend, x, math.prod(batch) * x.shape[-2] * y.shape[-2])
        if backend == "numba" and not x.is_cpu:
            raise InputError(f"The numba back end runs on the CPU only, not on {x.device}.")
        if backend == "nvrtc":
            if cause := "it needs a GPU" if x.is_cpu else fault(backend, x.device):
                raise InputError(f"The nvrtc back end cannot run on {x.device}: {cause}.")
            backend = backend if self._fuses(x) else "torch"
        if backend == "keops" and min(x.shape[-2], y.shape[-2]) < 2:
            backend = "torch"  # KeOps tells rows from columns by which axis has length 1
        operation = implementation(backend, name, x.device)
        if len(batch) == 1:
            return operation(*tensors, float(self.width), *options)
        flat = (t.reshape(math.prod(batch), *t.shape[-2:]) for t in tensors)
        result = operation(*flat, float(self.width), *options)
        return result.reshape(batch + result.shape[1:])


def _check_weighted(
    points: Tensor, weights: Tensor, channels: int | None = None, power: int | None = None
) -> None:
    # The compiled loops do not check bounds, so shapes are settled here.
    if (
        min(points.ndim, weights.ndim) < 2
        or points.shape[-2] != weights.shape[-2]
        or channels not in (None, weights.shape[-1])
    ):
        raise InputError(
            f"Weights of shape {tuple(weights.shape)} do not suit points of shape "
            f"{tuple(points.shape)}: expected one row per point"
            + (f", of {channels} numbers." if channels else ".")
        )
    if power is not None and (power not in (1, 2) or weights.shape[-1] > 3):
        raise InputError("A kernel product needs power 1 or 2, and at most 3 numbers per weight.")
