"""Compile the kernels with NVRTC, which comes with every CUDA build of torch."""

import ctypes
import hashlib
import sys
from contextlib import suppress
from ctypes import byref, c_char_p, c_int, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch

from torchlong.kernels.guards import cache_folder

_FILES = ("pairs.cu", "flows.cu", "surfaces.cu", "geodesics.cu")
_OPTIONS = ("--std=c++17", "--ptxas-options=-v")


class Compiled(NamedTuple):
    """The ``log`` gives each kernel's registers and spills."""

    binary: bytes
    log: str


def source() -> str:
    return "\n".join(Path(__file__).with_name(name).read_text("utf-8") for name in _FILES)


def binary(capability: int) -> bytes:
    """Kept on disk, since compiling takes seconds."""
    key = hashlib.sha256(f"{source()}{_OPTIONS}{torch.version.cuda}".encode()).hexdigest()[:16]
    path = cache_folder() / f"sm_{capability}-{key}.cubin"
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:  # another may be writing it
            return content[32:]
    content = compiled(capability).binary
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(content).digest() + content)
    return content


@cache
def compiled(capability: int) -> Compiled:
    """For one kind of card, such as 80. Machine code needs no compiler in the driver."""
    nvrtc, program, size = _library(), c_void_p(), c_size_t()
    options = [f"--gpu-architecture=sm_{_architecture(capability)}", *_OPTIONS]
    nvrtc.nvrtcVersion(byref(major := c_int()), byref(minor := c_int()))
    if (major.value, minor.value) >= (12, 9):
        options.append("--no-cache")  # what comes from the driver's cache has no log

    def fetched(what: str) -> bytes:
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, byref(size))
        getattr(nvrtc, f"nvrtcGet{what}")(program, room := ctypes.create_string_buffer(size.value))
        return room.raw

    nvrtc.nvrtcCreateProgram(byref(program), source().encode(), b"torchlong.cu", 0, None, None)
    try:
        words = (c_char_p * len(options))(*map(str.encode, options))
        status = nvrtc.nvrtcCompileProgram(program, len(options), words)
        log = fetched("ProgramLog").decode(errors="replace").strip("\0\n")
        if status:
            raise RuntimeError(f"NVRTC cannot compile for sm_{capability}: {log}")
        return Compiled(fetched("CUBIN"), log)
    finally:
        nvrtc.nvrtcDestroyProgram(byref(program))


def _architecture(capability: int) -> int:
    """A card newer than NVRTC runs the code of earlier ones with its major number."""
    _library().nvrtcGetNumSupportedArchs(byref(count := c_int()))
    _library().nvrtcGetSupportedArchs(known := (c_int * count.value)())
    return max((x for x in known if capability // 10 * 10 <= x <= capability), default=capability)


@cache
def _library() -> ctypes.CDLL:
    """That of torch's own version of CUDA, which the driver is known to accept."""
    major = (torch.version.cuda or "*").split(".")[0]
    windows, linux = ("112", "11.2") if major == "11" else (f"{major}0", major)
    name = f"nvrtc64_{windows}_0.dll" if sys.platform == "win32" else f"libnvrtc.so.{linux}"
    folders = [x for place in sys.path for x in Path(place).glob("nvidia/*/lib")]
    for folder in [Path(torch.__file__).with_name("lib"), *folders]:
        for path in sorted(folder.glob(name)):
            # It opens these by name alone, and would not find them here.
            for builtins in folder.glob("*nvrtc-builtins[.6][s4]*"):
                ctypes.CDLL(str(builtins))
            return ctypes.CDLL(str(path))
    try:
        return ctypes.CDLL(name)
    except OSError as error:
        raise FileNotFoundError("NVRTC is not installed") from error
