"""Errors in reading a file, as messages that name it."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchlong.errors import InputError


@contextmanager
def naming(path: object, *kinds: type[Exception]) -> Iterator[None]:
    """Name the file in an error of those kinds."""
    try:
        yield
    except kinds as error:
        raise InputError(
            f"{path} cannot be read. {getattr(error, 'strerror', 0) or error}"
        ) from error


@contextmanager
def refusing(advice: str) -> Iterator[None]:
    """Around a library's reader, which raises errors of many kinds on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{advice} ({type(error).__name__}: {str(error)[:200]})") from error
