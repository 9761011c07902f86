"""The processes that share one fit's subjects. Alone, every exchange gives back what it was given.

All members must make the same exchanges in the same order.
"""

import atexit
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, distributed

from torchlong.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Workers:
    """This process is number ``rank`` of ``size``. The first one leads, and alone writes files."""

    rank: int = 0
    size: int = 1
    group: Any = None

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def deal(self, subjects: Sequence[str]) -> np.ndarray:
        """Which of these visits are this process's. Subjects go round, the most seen first."""
        names, subject = np.unique(np.array(subjects, dtype=object), return_inverse=True)
        places = np.argsort(np.argsort(-np.bincount(subject, minlength=len(names)), kind="stable"))
        return places[subject] % self.size == self.rank

    def sum(self, value: Tensor) -> Tensor:
        return value if self.size == 1 else self.sums({"": value})[""]

    def sums(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """In one message."""
        if self.size == 1:
            return values
        flat = torch.cat([value.detach().double().flatten() for value in values.values()])
        _exchange(distributed.all_reduce, total := flat.cpu(), group=self.group)
        pieces = total.to(flat.device).split([value.numel() for value in values.values()])
        return {k: x.view(v.shape).to(v.dtype) for (k, v), x in zip(values.items(), pieces)}  # noqa: B905

    def mean(self, rows: Tensor) -> Tensor:
        """Over everyone's rows."""
        if self.size == 1:
            return rows.mean(0)
        total = self.sums({"rows": rows.sum(0), "count": rows.new_full((), len(rows))})
        return total["rows"] / total["count"]

    def agree(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """The leader's, since unlike processors would round their own copies apart."""
        return self.sums(values if self.leads else {k: v * 0 for k, v in values.items()})

    def join(self, items: Sequence[T]) -> list[T]:
        """Everyone's items in a row, by rank. Any tensors must be on the CPU."""
        if self.size == 1:
            return list(items)
        everyone: list[Any] = [None] * self.size
        _exchange(distributed.all_gather_object, everyone, list(items), group=self.group)
        return [item for part in everyone for item in part]

    def collect(self, value: T) -> list[T]:
        """As :meth:`join` of one value each, but for the leader alone."""
        if self.size == 1:
            return [value]
        everyone: list[Any] = [None] * self.size * self.leads
        _exchange(distributed.gather_object, value, everyone or None, group=self.group)
        return everyone

    def lead(self, work: Callable[[], T]) -> T:
        """The leader works, and all get its result, or its complaint about the input."""
        if self.size == 1:
            return work()
        outcome: list[Any] = [None, None]
        try:
            outcome[0] = work() if self.leads else None
        except InputError as error:
            outcome[1] = str(error)
        _exchange(distributed.broadcast_object_list, outcome, 0, group=self.group)
        if outcome[1] is not None:
            raise InputError(outcome[1])
        return outcome[0]

    def own(self, generator: torch.Generator, iteration: int) -> torch.Generator:
        """For draws that must differ between the processes, while ``generator`` stays in step."""
        if self.size == 1:
            return generator
        mixed = np.random.SeedSequence([generator.initial_seed(), iteration, self.rank])
        return torch.Generator(generator.device).manual_seed(int(mixed.generate_state(1)[0]))


ALONE = Workers()


def launched() -> bool:
    """Whether torchrun, or a launcher that sets its variables, started several processes."""
    named = all(name in os.environ for name in ("RANK", "MASTER_ADDR", "MASTER_PORT"))
    return named and os.environ.get("WORLD_SIZE", "1") != "1"


def start_workers(wanted: bool) -> Workers:
    """They talk through gloo, also between GPUs, and within any process group that exists already.

    The messages are small. NCCL would end a process that waits ten minutes for another's shapes.
    """
    exists = distributed.is_available() and distributed.is_initialized()
    if not (wanted and (exists or launched())):
        return ALONE
    if not exists:
        _exchange(distributed.init_process_group, "gloo")
        # It stays for any later fit, since a second group would find this one's addresses.
        atexit.register(
            lambda: distributed.is_initialized() and distributed.destroy_process_group()
        )
    group = None if "gloo" in distributed.get_backend() else distributed.new_group(backend="gloo")
    return Workers(distributed.get_rank(), distributed.get_world_size(), group)


def _exchange(operation: Callable[..., Any], *arguments: Any, **options: Any) -> None:
    try:
        operation(*arguments, **options)
    except RuntimeError as error:
        raise ConnectionError(
            "Another process of this fit has stopped, or cannot be reached. Run the fit again with "
            f"--resume (in Python, resume=True). The cause given: {str(error).splitlines()[0]}"
        ) from error
