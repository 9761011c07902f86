"""Keep a fit going when KeOps cannot build a formula, or runs out of memory."""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from torch import Tensor


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "torchlong")  # noqa: PTH111


class Guarded:
    """The :class:`.fused.Sums` that ``load`` gives, for backward passes as for forward ones.

    Each formula is first tried on two points, under a lock, since processes that build one together
    spoil it. If that fails, ``failing`` is told and gives the sums to use instead. If only the real
    call fails, the cause is memory, of which KeOps says no more than "Cuda error".
    """

    def __init__(self, load: Callable[[], Any], failing: Callable[[Exception], Any]) -> None:
        self._load, self._failing = load, failing
        self._built: set[tuple[Any, ...]] = set()
        self._instead: Any = None

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        return partial(self._run, name)

    def _run(self, name: str, *arguments: Any) -> Any:
        sizes = ((x.shape[-1], x.dtype) for x in arguments if isinstance(x, Tensor))
        formula = name, *sizes, *(x for x in arguments if isinstance(x, int))
        if formula not in self._built and not self._instead:
            self._try(name, arguments)
            self._built.add(formula)
        if not self._instead:
            try:
                return getattr(self._load(), name)(*arguments)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError as error:
                torch.cuda.empty_cache()  # KeOps cannot use what idles in torch's pool
                self._try(name, arguments)
                if not self._instead:
                    raise torch.OutOfMemoryError(f"KeOps ran out of memory: {error}") from error
        return getattr(self._instead, name)(*arguments)

    def _try(self, name: str, arguments: tuple[Any, ...]) -> None:
        few = [x[:2, :2] if isinstance(x, Tensor) else x for x in arguments]
        folder = Path(os.environ.get("KEOPS_CACHE_FOLDER") or cache_folder())
        with ExitStack() as held:
            with suppress(OSError, NotImplementedError):  # a folder that takes no locks
                held.enter_context(FileLock(folder / "keops.lock"))
            try:
                getattr(self._load(), name)(*few)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # KeOps reports a broken tool chain with many types
                self._instead = self._failing(error)
