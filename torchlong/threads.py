"""Keep numpy's threads from taking the cores that torch's need."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@contextmanager
def serial_blas() -> Iterator[None]:
    """The matrices of one shape are small, and OpenBLAS's threads spin long after each of them."""
    with _libraries().limit(limits=1):
        yield


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401, which has a copy of its own

    return ThreadpoolController().select(prefix=["libopenblas", "libscipy_openblas"])
