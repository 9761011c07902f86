"""Share torch's cores with work in numpy, and keep numpy's own threads from taking them."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

_MOST_THREADS = 3  # about a third of such work holds Python's lock

forked = threading.Event()
"""Set in the child of a fork, where OpenMP would wait for ever for its parent's threads."""


def _after_fork() -> None:
    forked.set()
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def side_by_side(work: Callable[[T], U], items: Sequence[T]) -> Iterator[U]:
    """The results in order. The work must neither warn nor show progress.

    The first is done alone, so that it fills the caches and compiles what all will need.
    """
    count = min(_MOST_THREADS, torch.get_num_threads(), len(items) - 1)
    yield from map(work, items if count < 2 else items[:1])
    if count >= 2:
        pool = ThreadPoolExecutor(count)
        try:
            yield from pool.map(work, items[1:])
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def serial_blas() -> Iterator[None]:
    """The matrices of one shape are small, and OpenBLAS's threads spin long after each of them."""
    with _libraries().limit(limits=1):
        yield


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401, which has a copy of its own

    return ThreadpoolController().select(prefix=["libopenblas", "libscipy_openblas"])
