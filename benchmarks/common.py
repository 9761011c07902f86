"""What the benchmarks share: where the real data are, and how results are printed."""

import os
import sys
from pathlib import Path

from peers import ROOT


def data_folder(name: str) -> Path:
    folder = Path(os.environ.get("TORCHLONG_TEST_DATA", ROOT.parent / "shared" / "data")) / name
    if not folder.is_dir():
        sys.exit(f"There are no data at {folder}. Set TORCHLONG_TEST_DATA.")
    return folder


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
