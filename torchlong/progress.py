"""The display of a long task's stages, for terminals, logs and notebooks.

Work announces itself with :func:`stage` and :func:`advance`, which do nothing unless it is shown.
"""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any, TypeVar

T = TypeVar("T")

_FORMAT = "{desc}: {n}/{total} {unit} |{bar}| {elapsed} so far, {remaining} left{postfix}"
_WIDTH = 120  # characters, in a log


class _Display:
    """One line, which each stage takes over. A log gets a line every ten seconds."""

    def __init__(self) -> None:
        self.bar: Any = None

    def begin(self, name: str, total: int, unit: str, done: int) -> None:
        if find_spec("ipywidgets"):
            from tqdm.auto import tqdm
        else:  # that would warn in a notebook, and then do the same
            from tqdm import tqdm

        self.close()
        live = sys.stderr.isatty() or "ipykernel" in sys.modules
        look = {"mininterval": 0.2} if live else {"mininterval": 10, "ncols": _WIDTH}
        counts = {"total": total, "initial": done, "unit": unit, "miniters": 1}
        self.bar = tqdm(desc=name, leave=not live, bar_format=_FORMAT, **counts, **look)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    display = _Display()
    token = _display.set(display if wanted else None)
    try:
        yield
    finally:
        _display.reset(token)
        display.close()


def stage(name: str, total: int, unit: str, done: int = 0) -> None:
    """End the last stage, and begin one of at most about ``total`` steps of that unit."""
    if display := _display.get():
        if display.bar is not None:
            display.bar.total = max(1, display.bar.n)  # it may have needed fewer
        display.begin(name, total, unit, done)


def advance(unit: str, total: int | None = None, remark: str = "", steps: int = 1) -> None:
    """So many steps, if the present stage counts that unit. It may correct its ``total``."""
    display = _display.get()
    if display and display.bar is not None and display.bar.unit == unit:
        display.bar.total = max(total or display.bar.total, display.bar.n + steps)
        display.bar.set_postfix_str(remark, refresh=False)
        display.bar.update(steps)


def tracked(items: Sequence[T], name: str, unit: str) -> Iterator[T]:
    """A stage that goes through some items."""
    stage(name, len(items), unit)
    for item in items:
        yield item
        advance(unit)
