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
from torchlong.team import Team

_MOST_PROBLEMS = 10


@dataclass
class Findings:
    """Notes say what was done; warnings, what deserves a look. ``quiet`` holds the latter back."""

    quiet: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


_gatherers: ContextVar[tuple[Findings, ...]] = ContextVar("gatherers", default=())


@contextmanager
def gathering(quiet: bool = False, alone: bool = False) -> Iterator[Findings]:
    """Record what is noted and warned of within, as enclosing gatherers do, unless ``alone``."""
    findings = Findings(quiet)
    token = _gatherers.set((findings,) if alone else (*_gatherers.get(), findings))
    try:
        yield findings
    finally:
        _gatherers.reset(token)


@contextmanager
def pooling(team: Team) -> Iterator[Findings]:
    """As :func:`gathering`, and at its end each process repeats what only the others warned of."""
    with gathering() as findings:
        yield findings
        for text in team.join(findings.warnings):
            if text not in findings.warnings:
                warn(text)


def note(text: str) -> None:
    for findings in _gatherers.get():
        findings.notes.append(text)


def warn(text: str) -> None:
    for findings in _gatherers.get():
        findings.warnings.append(text)
    if not any(findings.quiet for findings in _gatherers.get()):
        frames = (
            frame.f_globals.get("__name__", "")
            for frame, _ in traceback.walk_stack(sys._getframe())
        )
        inside = itertools.takewhile(
            lambda name: name.startswith(("torchlong.", "contextlib")), frames
        )
        warnings.warn(text, DataWarning, stacklevel=1 + len([*inside]))  # at the user's own line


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
    if any(findings.quiet for findings in _gatherers.get()):
        most = 200
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
