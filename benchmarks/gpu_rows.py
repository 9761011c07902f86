"""What the parts of gpu_check.py share: the device under test, and a row of the table."""

from typing import NamedTuple

import torch

from torchlong.geometry.devices import CPU, gpus

DEVICE = next(iter(gpus()), CPU)
HAS_GPU = DEVICE != CPU


class Row(NamedTuple):
    """A figure on the device, one for the CPU beside it, and the most that the first may be."""

    what: str
    device: float | str | None
    cpu: float | str | None = None
    limit: float | None = None

    @property
    def verdict(self) -> str:
        if self.limit is None:
            return ""
        within = isinstance(self.device, float | int) and self.device <= self.limit
        return "ok" if within else "FAILED"


def wait() -> None:
    """Until the device has done all that it was given."""
    if HAS_GPU:
        torch.cuda.synchronize()
