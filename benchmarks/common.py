"""What the benchmarks share: the real data, timed commands, and how results are printed."""

import functools
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import synthetic
from peers import ROOT

import torchlong as tl


def data_folder(name: str) -> Path:
    folder = Path(os.environ.get("TORCHLONG_TEST_DATA", ROOT.parent / "shared" / "data")) / name
    if not folder.is_dir():
        sys.exit(f"There are no data at {folder}. Set TORCHLONG_TEST_DATA.")
    return folder


def _start(words: Sequence[object], cache: Path | None) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "torchlong", *map(str, words)]
    variables = os.environ | ({"NUMBA_CACHE_DIR": str(cache)} if cache else {})
    # An installed package has its bytecode, and a checkout must be let to write its own.
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    return subprocess.Popen(command, env=variables, stdout=subprocess.DEVNULL)


def time_command(*words: object, cache: Path | None = None) -> tuple[float, float]:
    """Seconds and peak gigabytes of a torchlong command. A new ``cache`` makes it compile."""
    began = time.perf_counter()
    process = _start(words, cache)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: {process.args}")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e9


def time_in_turns(commands: Sequence[Sequence[object]]) -> list[float]:
    """Seconds of each command, run a second at a time, so that all meet the same drift."""
    processes, seconds = [_start(words, None) for words in commands], [0.0] * len(commands)
    try:
        for process in processes:
            process.send_signal(signal.SIGSTOP)
        while any(process.returncode is None for process in processes):
            for k, process in enumerate(processes):
                began = time.perf_counter()
                process.send_signal(signal.SIGCONT)
                with suppress(subprocess.TimeoutExpired):
                    if process.wait(1):
                        sys.exit(f"This failed: {process.args}")
                process.send_signal(signal.SIGSTOP)
                seconds[k] += time.perf_counter() - began
    finally:
        for process in processes:
            process.kill()
    return seconds


def fit_words(table: Path, run: Path, distance: str, anatomy: str) -> list[object]:
    """A default fit of hippocampi, at the peer's widths."""
    options = "--distance-width 5 --deformation-width 10 --sources 4 --device cpu --quiet"
    options += f" --distance {distance} --anatomy {anatomy}"
    return ["fit", table, "--out", run, *options.split()]


@functools.cache
def warm_up() -> None:
    """Compile all that a fit needs."""
    with tempfile.TemporaryDirectory() as scratch:
        tl.write_cohort(synthetic.hippocampi(6, 3).cohort, table := Path(scratch, "visits.csv"))
        time_command(*fit_words(table, Path(scratch, "run"), "current", "own"), "--iterations", 4)


def time_fit(table: Path, run: Path, distance: str, anatomy: str = "own") -> tuple[float, float]:
    warm_up()
    return time_command(*fit_words(table, run, distance, anatomy))


class Checks:
    """Prints each figure beside its target, and ends with status 1 if any missed."""

    def __init__(self) -> None:
        self.missed = 0

    def at_most(self, name: str, value: float, target: float) -> None:
        self._show(name, value, f"at most {target:g}", value <= target)

    def at_least(self, name: str, value: float, target: float) -> None:
        self._show(name, value, f"at least {target:g}", value >= target)

    def finish(self) -> None:
        sys.exit(f"{self.missed} missed" if self.missed else 0)

    def _show(self, name: str, value: float, target: str, met: bool) -> None:
        self.missed += not met
        print(f"{'ok    ' if met else 'MISSED'} {name}: {value:.4g} ({target})", flush=True)
