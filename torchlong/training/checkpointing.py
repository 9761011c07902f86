"""When a fit writes a checkpoint, and whether it may go on from one."""

import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchlong.errors import InputError
from torchlong.io.runs.checkpoints import CHECKPOINT, read_checkpoint, write_checkpoint
from torchlong.messages import warn
from torchlong.sampler.protocol import Values
from torchlong.sampler.saem import Progress
from torchlong.sampler.snapshots import snapshot, with_rows
from torchlong.version import VERSION
from torchlong.workers import Workers

_LEAST_SECONDS = 2.0
_SHARE = 0.02  # of a fit's time, at most, goes into checkpoints


class Checkpoints:
    """Those of one fit. With no folder, there are none.

    The leader keeps them, with every subject's rows, so any number of processes can go on from one.
    """

    def __init__(
        self,
        folder: Path | None,
        fingerprint: dict[str, str],
        device: torch.device,
        workers: Workers,
    ) -> None:
        self._folder, self._fingerprint, self._device = folder, fingerprint, device
        self._workers = workers
        self._due, self._count, self._failed = 0.0, 0, False
        self._machine = {
            "device": device.type,
            "processes": workers.size,
            "threads": torch.get_num_threads(),
            "torchlong": VERSION,
            "torch": version("torch"),
        }

    def read(self) -> dict[str, Any] | None:
        folder = self._folder
        if folder is None or not self._workers.lead((folder / CHECKPOINT).exists):
            return None
        saved = self._workers.lead(lambda: read_checkpoint(folder))
        self.check(saved["fingerprint"])
        if not saved["progress"]:
            warn("This checkpoint is from an earlier torchlong, so the sampling starts afresh.")
            return None
        if changes := _changes(saved["machine"], self._machine):
            warn(f"{'; '.join(changes)}. The fit goes on, but may not end on the same digits.")
        self._count = saved["progress"]["count"]
        return saved

    def own_part(self, saved: dict[str, Any], members: np.ndarray) -> dict[str, Any]:
        """What was read, for these subjects and on the fit's device."""

        def placed(node: Any) -> Any:
            if isinstance(node, dict):
                return {name: placed(value) for name, value in node.items()}
            return node.to(self._device, copy=True) if isinstance(node, torch.Tensor) else node

        return placed(with_rows(saved, lambda rows: rows[members]))

    def check(self, earlier: dict[str, str]) -> None:
        changes = _changes(earlier | {"data": ""}, self._fingerprint | {"data": ""})
        if earlier.get("data") != self._fingerprint["data"]:
            changes.insert(0, "the data have changed")
        if changes:
            raise InputError(
                f"The fit in {self._folder} cannot be resumed: {'; '.join(changes)}. Give the same "
                "data and settings as then, or start afresh with --overwrite in place of --resume."
            )

    def offer(
        self, progress: Progress, start: Values, members: np.ndarray, warnings: list[str], now: bool
    ) -> None:
        """Write it if one is due. A failure costs nothing but a warning."""
        began = time.monotonic()
        fresh = progress.count != self._count
        if self._folder is None or not self._workers.lead(
            lambda: fresh and (now or began >= self._due)
        ):
            return
        own = {"start": start, "progress": snapshot(progress)}
        if not (content := _of_everyone(own, members, self._workers)):
            return
        content |= {
            "fingerprint": self._fingerprint,
            "machine": self._machine,
            "warnings": [*map(str, warnings)],
        }
        try:
            write_checkpoint(content, self._folder)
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


def _of_everyone(own: dict[str, Any], members: np.ndarray, workers: Workers) -> dict[str, Any]:
    """For the leader, with the rows of all subjects in their order. The others get nothing."""
    rows: list[torch.Tensor] = []

    def keep(value: torch.Tensor) -> torch.Tensor:
        rows.append(value.cpu())
        return value

    with_rows(own, keep)
    if not (parts := workers.collect((members, *rows))):
        return {}
    places, *columns = zip(*parts, strict=True)
    order = torch.from_numpy(np.argsort(np.concatenate(places)))
    return with_rows(own, lambda _: torch.cat(columns.pop(0))[order])


def _changes(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    pairs = {x: [side.get(x, "the default") for side in (before, after)] for x in before | after}
    return [f"{name} has changed from {a} to {b}" for name, (a, b) in pairs.items() if a != b]
