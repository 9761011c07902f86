"""Remarks on the user's data, which a check lists and a run keeps."""

import itertools
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from torchlong.errors import DataWarning, InputError
from torchlong.workers import Workers

_MOST_PROBLEMS = 10


class Doubt(str):
    """A warning of what would make the result wrong. A fit repeats it beside its verdict."""


@dataclass
class Messages:
    """Notes say what was done; warnings, what deserves a look. ``quiet`` holds the latter back."""

    quiet: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


_gatherers: ContextVar[tuple[Messages, ...]] = ContextVar("gatherers", default=())


@contextmanager
def gathering(quiet: bool = False, alone: bool = False) -> Iterator[Messages]:
    """Record what is noted and warned of within, as enclosing gatherers do, unless ``alone``."""
    messages = Messages(quiet)
    token = _gatherers.set((messages,) if alone else (*_gatherers.get(), messages))
    try:
        yield messages
    finally:
        _gatherers.reset(token)


@contextmanager
def pooling(workers: Workers) -> Iterator[Messages]:
    """As :func:`gathering`, and at its end each process repeats what only the others warned of."""
    with gathering() as messages:
        yield messages
        for text in workers.join(messages.warnings):
            if text not in messages.warnings:
                warn(text)


def note(text: str) -> None:
    for messages in _gatherers.get():
        messages.notes.append(text)


def warn(text: str) -> None:
    for messages in _gatherers.get():
        messages.warnings.append(text)
    if not any(messages.quiet for messages in _gatherers.get()):
        stack = traceback.walk_stack(sys._getframe())
        frames = (frame.f_globals.get("__name__", "") for frame, _ in stack)
        own = ("torchlong.", "contextlib")
        inside = itertools.takewhile(lambda name: name.startswith(own), frames)
        warnings.warn(text, DataWarning, stacklevel=1 + len([*inside]))  # at the user's own line


def doubt(text: str) -> None:
    warn(Doubt(text))


def refuse(problems: Sequence[str]) -> None:
    """Raise one error for all the problems, if there are any."""
    if problems:
        shown, more = list(problems[:_MOST_PROBLEMS]), len(problems) - _MOST_PROBLEMS
        if more > 0:
            shown.append(f"And {more} more, which torchlong check lists.")
        raise InputError("\n".join(shown), problems)


def some(names: Iterable[object], most: int = 8) -> str:
    """A list in words, cut short unless a check is listening."""
    words = [str(name) for name in names]
    if any(messages.quiet for messages in _gatherers.get()):
        most = 200
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
