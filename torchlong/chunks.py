"""Work on many subjects a run at a time, so that its memory does not grow with the cohort."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike

T = TypeVar("T")

CPU_BYTES = 2**28  # fixed, so that what else a machine is doing cannot change a result
_GPU_SHARE = 0.5


def available_bytes(device: torch.device) -> int:
    """What one chunk may take. On a GPU, a share of what is free, or idle in torch's pool."""
    if device.type != "cuda":
        return CPU_BYTES
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(_GPU_SHARE * (torch.cuda.mem_get_info(device)[0] + idle))


class Chunks:
    """``costs`` are about the bytes that each item needs while it is worked on.

    If the work's result depends on the chunks, they must be ``fixed``: the same on every device.
    """

    def __init__(self, costs: ArrayLike, device: torch.device, fixed: bool = False) -> None:
        self._ends, self._device = np.append(0, np.cumsum(costs)), device
        self.budget, self._fixed = max(1, CPU_BYTES if fixed else available_bytes(device)), fixed

    def __len__(self) -> int:
        """About how many there will be."""
        return math.ceil(self._ends[-1] / self.budget)

    def map(self, work: Callable[[slice], T]) -> list[T]:
        """The results in order. Work that runs out of memory is done again, in halves."""
        results, start = [], 0
        while start < len(self._ends) - 1:
            stop = self._stop(start)
            try:
                results.append(work(slice(start, stop)))
                start = stop
                continue
            except torch.OutOfMemoryError as error:
                if self._fixed or stop == start + 1:
                    raise MemoryError(
                        f"One subject's work does not fit the free memory of {self._device}. Free "
                        "that device, make the meshes smaller with --decimate, or use --device cpu."
                    ) from error
            # Only out here has the error let go of the failed attempt's tensors.
            self.budget = max(1, (self._ends[stop] - self._ends[start]) // 2)
            torch.cuda.empty_cache()
        return results

    def _stop(self, start: int) -> int:
        """Chunks are of even size, since a small last one would cost as many calls as a large."""
        left = self._ends[-1] - self._ends[start]
        if left <= self.budget:
            return len(self._ends) - 1
        aim = self._ends[start] + left / math.ceil(left / self.budget)
        return max(start + 1, int(np.searchsorted(self._ends, aim, "right")) - 1)
