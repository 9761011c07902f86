"""Launch the kernels through CUDA's driver, in torch's own context and on its current stream."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_double, c_int, c_longlong, c_void_p
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchlong.errors import InputError
from torchlong.kernels.cuda.compiler import binary

THREADS = 128  # to a block, as the kernels are compiled for
_MAJOR, _MINOR, _OUT_OF_MEMORY = 75, 76, 2  # as cuda.h numbers them


def launch(name: str, blocks: int, first: Tensor, *others: Tensor | int | float | None) -> None:
    """Tensors must be contiguous. Whole numbers pass as 64 bits, and others as doubles."""
    for other in others:  # the card would follow a foreign address, and fail from then on
        if isinstance(other, Tensor) and other.device != first.device:
            raise InputError(
                f"The tensors must be on one device; got {first.device} and {other.device}."
            )
    if blocks:
        index, values = first.device.index, [*map(_value, (first, *others))]
        places = (c_void_p * len(values))(*map(ctypes.addressof, values))
        stream = c_void_p(_stream(first.device))
        with _current(index):
            kernel = _kernel(index, name)
            _call("cuLaunchKernel", kernel, blocks, 1, 1, THREADS, 1, 1, 0, stream, places, None)


def blocks_for(threads: int) -> int:
    return -(-threads // THREADS)


def _value(given: Tensor | int | float | None) -> Any:
    if isinstance(given, Tensor):
        assert given.is_contiguous()
        return c_void_p(given.data_ptr())
    if given is None:
        return c_void_p()
    return c_double(given) if isinstance(given, float) else c_longlong(given)


def _stream(device: torch.device) -> int:
    return torch.cuda.current_stream(device).cuda_stream


@cache
def _kernel(index: int, name: str) -> c_void_p:
    _call("cuModuleGetFunction", byref(kernel := c_void_p()), _module(index), name.encode())
    return kernel


@cache
def _module(index: int) -> c_void_p:
    major, minor, module = c_int(), c_int(), c_void_p()
    _call("cuDeviceGetAttribute", byref(major), _MAJOR, _card(index))
    _call("cuDeviceGetAttribute", byref(minor), _MINOR, _card(index))
    _call("cuModuleLoadData", byref(module), binary(10 * major.value + minor.value))
    return module


@contextmanager
def _current(index: int) -> Iterator[None]:
    """Autograd's threads may have no context, and the user's another card's."""
    _call("cuCtxPushCurrent_v2", _context(index))
    try:
        yield
    finally:
        _call("cuCtxPopCurrent_v2", byref(c_void_p()))


@cache
def _context(index: int) -> c_void_p:
    _call("cuDevicePrimaryCtxRetain", byref(context := c_void_p()), _card(index))
    return context


def _card(index: int) -> c_int:
    _call("cuInit", 0)
    _call("cuDeviceGet", byref(card := c_int()), index)
    return card


def _call(name: str, *arguments: Any) -> None:
    if status := getattr(_library(), name)(*arguments):
        _library().cuGetErrorName(status, byref(cause := c_char_p()))
        kind = torch.OutOfMemoryError if status == _OUT_OF_MEMORY else RuntimeError
        raise kind(f"{name} gave {cause.value.decode() if cause.value else status}")


@cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
