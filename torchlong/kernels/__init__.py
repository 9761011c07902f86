"""Gaussian kernel sums, with one interface over dense torch, numba and KeOps."""

from torchlong.kernels.gaussian import GaussianKernel

__all__ = ["GaussianKernel"]
