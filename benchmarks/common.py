"""What the benchmarks share: the real data, timed commands, and how results are printed."""

import os
import subprocess
import sys
import time
from pathlib import Path

from peers import ROOT


def data_folder(name: str) -> Path:
    folder = Path(os.environ.get("TORCHLONG_TEST_DATA", ROOT.parent / "shared" / "data")) / name
    if not folder.is_dir():
        sys.exit(f"There are no data at {folder}. Set TORCHLONG_TEST_DATA.")
    return folder


def time_command(*words: object, cache: Path | None = None) -> tuple[float, float]:
    """Seconds and peak gigabytes of a torchlong command. A new ``cache`` makes it compile."""
    command = [sys.executable, "-m", "torchlong", *map(str, words)]
    variables = os.environ | ({"NUMBA_CACHE_DIR": str(cache)} if cache else {})
    began = time.perf_counter()
    process = subprocess.Popen(command, env=variables, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: {command}")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e9


def time_fit(table: Path, run: Path, distance: str, cold: bool = False) -> tuple[float, float]:
    """A default fit of hippocampi, at the peer's widths."""
    options = "--distance-width 5 --deformation-width 10 --sources 4 --device cpu --quiet"
    words = "fit", table, "--out", run, "--distance", distance, *options.split()
    return time_command(*words, cache=run.with_suffix(".cache") if cold else None)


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
