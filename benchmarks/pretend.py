"""A pretend GPU, which holds real numbers on the CPU and runs the CUDA kernels' own source there.

It refuses what CUDA would, and counts what a card would be asked. It says nothing of time. Torch
keeps the device until the process ends, so give it a process of its own.
"""

import ctypes
import hashlib
import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torchlong.geometry import devices
from torchlong.kernels import backends
from torchlong.kernels.cuda import compiler, driver

NAME = "pretend"
# CUDA tells the host a value, a size or a status.
_WAITS = {
    *("_local_scalar_dense", "nonzero", "equal", "masked_select", "bincount", "repeat_interleave"),
    *("_unique2", "unique_dim", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
    *("linalg_pinv", "linalg_lstsq"),
}
_NO_WORK = {"_unsafe_view", "resize_", "lift_fresh", "_linalg_check_errors"}
_COPIES = {"_to_copy", "copy_"}
_INDEXED = {"index", "index_put", "index_put_", "_index_put_impl_"}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "convolution"}  # which TF32 may serve


@dataclass
class Counts:
    """By operator, or by the line of torchlong that asked for it if ``by_line``."""

    by_line: bool = False
    launches: Counter[str] = field(default_factory=Counter)
    waits: Counter[str] = field(default_factory=Counter)
    moved: int = 0
    low_products: int = 0

    def place(self, name: str) -> str:
        frame: Any = sys._getframe() if self.by_line else None
        while frame and not frame.f_globals["__name__"].startswith("torchlong."):
            frame = frame.f_back
        return f"{frame.f_globals['__name__']}:{frame.f_lineno} {name}" if frame else name


_counts = [Counts()]


@contextmanager
def counting(by_line: bool = False) -> Iterator[Counts]:
    """A launch is an operator that is no view or allocation. It moves its tensors once."""
    _counts.append(Counts(by_line))
    try:
        yield _counts[-1]
    finally:
        _counts.pop()


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    held: Tensor

    @staticmethod
    def __new__(cls: Any, held: Tensor) -> "OnDevice":
        layout = held.shape, held.stride(), held.storage_offset()
        made = Tensor._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=f"{NAME}:0")
        made.held = held
        return made

    def data_ptr(self) -> int:
        return self.held.data_ptr()

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def __repr__(self) -> str:  # type: ignore[override]
        return f"OnDevice({self.held})"

    @classmethod
    def __torch_dispatch__(cls, operator: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        return _run(operator, given, named or {})


def _run(operator: Any, given: Any, named: dict[str, Any]) -> Any:
    name, counts = operator.overloadpacket.__name__, _counts[-1]
    tensors = [x for x in _flat((*given, *named.values())) if isinstance(x, Tensor)]
    hosted = [x for x in tensors if not isinstance(x, OnDevice) and (x.ndim or name in _COPIES)]
    may_mix = name in _COPIES or (name in _INDEXED and isinstance(given[0], OnDevice))
    if hosted and not may_mix and len(hosted) < len(tensors):
        raise RuntimeError(f"{operator} was given tensors on {NAME} and on the CPU")
    if name in _INDEXED and not isinstance(given[0], OnDevice):
        raise RuntimeError(f"{operator} was given indices on {NAME} for a tensor on the CPU")
    if (generator := named.get("generator")) and generator.initial_seed() not in _Generator.seeds:
        raise RuntimeError(f"{operator} on {NAME} was given a generator of the CPU")

    leaves = named.get("device") is not None and torch.device(named["device"]).type != NAME
    inner = _mapped(_held, given), {key: _mapped(_held, x) for key, x in named.items()}
    if named.get("device") is not None:
        inner[1]["device"] = "cpu"
    found = operator(*inner[0], **inner[1])
    if name == "_to_copy" and found is inner[0][0]:
        found = found.clone()
    if name in ("empty", "empty_like", "new_empty") and found.is_floating_point():
        found.fill_(torch.nan)  # so that what no kernel wrote shows

    outputs = [x for x in _flat([found]) if isinstance(x, Tensor)]
    masked = name in _INDEXED and any(x is not None and x.dtype == torch.bool for x in given[1])
    if name in _WAITS or masked or leaves or (hosted and may_mix):
        counts.waits[counts.place(name)] += 1
    idle = operator.is_view or "empty" in name or name in _NO_WORK
    if not idle and any(x.numel() for x in outputs):
        counts.launches[counts.place(name)] += 1
        counts.moved += sum(
            map(_bytes, [*(x.held for x in tensors if isinstance(x, OnDevice)), *outputs])
        )
        counts.low_products += name in _PRODUCTS and outputs[0].dtype == torch.float32

    if operator._schema.is_mutable and outputs:
        first = named.get("out", given[0])
        if isinstance(first, OnDevice) and first.held.shape != first.shape:
            first.data = OnDevice(first.held)
        return first
    return found if leaves else _mapped(OnDevice, found)


def _flat(items: Any) -> list[Any]:
    return [y for x in items for y in (x if isinstance(x, list | tuple) else [x])]


def _mapped(change: Callable[[Tensor], Tensor], given: Any) -> Any:
    if isinstance(given, list | tuple):
        return type(given)(_mapped(change, x) for x in given)
    return change(given) if isinstance(given, Tensor) else given


def _held(given: Tensor) -> Tensor:
    return given.held if isinstance(given, OnDevice) else given


def _bytes(given: Tensor) -> int:
    return min(given.nbytes, given.untyped_storage().nbytes())


class _Generator(torch.Generator):
    """Torch has none for such a device. Those that were asked for on it are known by their seed."""

    seeds: set[int] = set()  # noqa: RUF012

    def __new__(cls, device: Any = "cpu") -> "_Generator":
        made = super().__new__(cls, "cpu")
        made.place = torch.device(device)
        return made

    def __init__(self, device: Any = "cpu") -> None:
        pass

    @property
    def device(self) -> torch.device:  # type: ignore[override]
        return self.place

    def manual_seed(self, seed: int) -> "_Generator":
        if self.place.type == NAME:
            self.seeds.add(seed := (seed + 0x9E3779B9) % 2**64)  # a GPU draws other numbers
        super().manual_seed(seed)
        return self


@cache
def host_driver() -> ctypes.CDLL:
    source, shim = compiler.source(), Path(__file__).with_name("host_driver.cpp")
    key = hashlib.sha256((source + shim.read_text("utf-8")).encode()).hexdigest()[:16]
    library = Path(__file__).parents[1] / "build" / f"host-driver-{key}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        names = "".join(f"ENTRY({name})" for name in re.findall(r"(?m)^KERNEL (\w+)", source))
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            Path(folder, "kernels.cu").write_text(source, "utf-8")
            options = ["-std=c++17", "-O2", "-shared", "-fPIC", f"-DKERNELS={names}", f"-I{folder}"]
            subprocess.run(["g++", *options, shim, "-o", made := Path(folder, "a.so")], check=True)
            made.replace(library)
    return ctypes.CDLL(str(library))


def take_turns(order: int) -> None:
    """As ``turns`` in host_driver.cpp."""
    ctypes.c_int.in_dll(host_driver(), "turns").value = order


@cache
def install() -> torch.device:
    """From now on, torchlong finds this one GPU, on which KeOps does not work."""
    _setup_privateuseone_for_python_backend(NAME)
    aten, library = torch.ops.aten, torch.library.Library("aten", "IMPL")
    made = aten.empty.memory_format, aten.empty_strided.default, aten.arange.start_step
    for operator in made:
        library.impl(operator, lambda *x, _own=operator, **y: _run(_own, x, y), "PrivateUse1")
    # torch.tensor copies to its device without telling a subclass.
    library.impl(
        aten._copy_from.default,
        lambda a, b, _=False: _run(aten.copy_.default, (b, a), {}),
        "PrivateUse1",
    )
    install.library = library  # type: ignore[attr-defined]
    torch.autograd.set_multithreading_enabled(False)
    torch.Generator = _Generator  # type: ignore[misc]

    def counted(name: str, *arguments: Any) -> None:
        if name == "cuLaunchKernel":
            _counts[-1].launches[_counts[-1].place("a fused kernel")] += 1
        call(name, *arguments)

    def sized(given: Any) -> Any:
        if isinstance(given, Tensor):
            assert isinstance(given, OnDevice), "a kernel was given a tensor on the CPU"
            _counts[-1].moved += _bytes(given.held)
        return value(given)

    call, value, device = driver._call, driver._value, torch.device(NAME, 0)
    driver._library, driver._stream = host_driver, lambda _: 0
    driver._call, driver._value, devices.gpus = counted, sized, lambda: [device]
    backends.rule_out("keops", device, "it found no CUDA toolkit")
    return device
