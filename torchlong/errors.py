"""The errors and the warnings that torchlong raises on purpose."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class InputError(ValueError):
    """A mistake in the user's files or options. The message names the place and the remedy.

    ``problems`` holds every mistake that was found, where the message may show only the first.
    """

    def __init__(self, message: str, problems: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.problems = list(problems) or [message]


class DisplayError(RuntimeError):
    """This machine cannot draw. The message gives the remedy."""


class DataWarning(UserWarning):
    """The data were usable, but something in them deserves a look."""


class ConvergenceWarning(UserWarning):
    """The fit stopped before its convergence test passed."""


class NotApplicable(InputError, AttributeError):
    """Of a property. As an AttributeError, hasattr and a notebook's completion pass over it."""


@contextmanager
def blaming(own: object, method: str) -> Iterator[None]:
    """Turn any error in the user's ``own`` function or method into a message that names it."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        name = getattr(own, "__name__", f"{type(own).__name__}.{method}")
        raise InputError(
            f"{name} is at fault ({cause}). It is given tensors, so use torch's operations."
        ) from error
