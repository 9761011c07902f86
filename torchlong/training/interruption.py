"""Ctrl-C and SIGTERM, held back until an iteration ends."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_DEFAULTS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Gives a list that receives them. A second Ctrl-C raises KeyboardInterrupt at once.

    Handlers that the program has set itself are left alone.
    """
    received: list[int] = []

    def handle(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if len(received) > 1 and number == signal.SIGINT:  # launchers pass SIGTERM on again
            raise KeyboardInterrupt

    main = threading.current_thread() is threading.main_thread()
    defaults = _DEFAULTS.items()
    taken = [number for number, usual in defaults if main and signal.getsignal(number) == usual]
    for number in taken:
        signal.signal(number, handle)
    try:
        yield received
    finally:
        for number in taken:
            signal.signal(number, _DEFAULTS[number])
