"""Gaussian kernel sums, with one interface over dense torch, numba, KeOps and NVRTC."""

from torchlong.kernels.gaussian import GaussianKernel

__all__ = ["GaussianKernel"]
