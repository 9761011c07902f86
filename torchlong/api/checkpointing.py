"""When a fit writes a checkpoint, and whether it may go on from one."""

import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from torchlong.errors import InputError
from torchlong.findings import warn
from torchlong.io.runs.checkpoints import CHECKPOINT, read_checkpoint, write_checkpoint
from torchlong.sampler.protocol import Values
from torchlong.sampler.saem import Progress
from torchlong.sampler.snapshots import snapshot

_LEAST_SECONDS = 2.0
_SHARE = 0.02  # of a fit's time, at most, goes into checkpoints


class Checkpoints:
    """Those of one fit. With no folder, there are none."""

    def __init__(
        self, folder: Path | None, fingerprint: dict[str, str], device: torch.device
    ) -> None:
        self._folder, self._fingerprint, self._device = folder, fingerprint, device
        self._due, self._count, self._failed = 0.0, 0, False
        self._machine = {
            "device": device.type,
            "threads": torch.get_num_threads(),
            **{name: version(name) for name in ("torchlong", "torch")},
        }

    def read(self) -> dict[str, Any] | None:
        if self._folder is None or not (self._folder / CHECKPOINT).exists():
            return None
        saved = read_checkpoint(self._folder, self._device)
        self.check(saved["fingerprint"])
        if changes := _changes(saved["machine"], self._machine):
            warn(f"{'; '.join(changes)}. The fit goes on, but may not end on the same digits.")
        self._count = saved["progress"]["count"]
        return saved

    def check(self, earlier: dict[str, str]) -> None:
        changes = _changes(earlier | {"data": ""}, self._fingerprint | {"data": ""})
        if earlier.get("data") != self._fingerprint["data"]:
            changes.insert(0, "the data have changed")
        if changes:
            raise InputError(
                f"The fit in {self._folder} cannot be resumed: {'; '.join(changes)}. Give the same "
                "data and settings as then, or start afresh with --overwrite in place of --resume."
            )

    def offer(self, progress: Progress, start: Values, warnings: list[str], now: bool) -> None:
        """Write it if one is due. A failure costs nothing but a warning."""
        began = time.monotonic()
        if self._folder is None or progress.count == self._count or not (now or began >= self._due):
            return
        content = {"fingerprint": self._fingerprint, "machine": self._machine, "warnings": warnings}
        try:
            write_checkpoint(
                content | {"start": start, "progress": snapshot(progress)}, self._folder
            )
            self._count = progress.count
        except OSError as error:
            if not self._failed:
                warn(
                    f"A checkpoint could not be written to {self._folder} ({error.strerror}). "
                    "Any earlier one is whole, and the fit goes on; make room before it ends."
                )
            self._failed = True
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, (ended - began) / _SHARE)


def _changes(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    pairs = {x: [side.get(x, "the default") for side in (before, after)] for x in before | after}
    return [f"{name} has changed from {a} to {b}" for name, (a, b) in pairs.items() if a != b]
