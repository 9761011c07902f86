"""Who was seen when, and which of those subjects are this process's."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchlong.geometry.devices import CPU
from torchlong.model.panel import Panel
from torchlong.shapes.blueprint import time_unit
from torchlong.workers import ALONE, Workers

Table = TypeVar("Table", bound=Any)


class Columns(tuple[Tensor, ...]):
    """Some tensors with as many rows, to be joined as a named tuple of them is."""

    @classmethod
    def _make(cls, columns: Any) -> "Columns":
        return cls(columns)


@dataclass(frozen=True, eq=False)
class Visits:
    """``whole`` has all the subjects, on the CPU, and ``members`` are the indices of those here."""

    whole: Panel
    members: Tensor
    device: torch.device = CPU
    workers: Workers = ALONE

    @cached_property
    def data(self) -> Panel:
        """Of the members."""
        return self.whole.select(self.members)

    @cached_property
    def rows(self) -> Tensor:
        """The indices of their visits among all."""
        return torch.isin(self.whole.subject, self.members).nonzero()[:, 0]

    @cached_property
    def unit(self) -> float:
        return time_unit(self.whole)

    @property
    def span(self) -> Tensor:
        """The median follow-up, of the subjects who have any."""
        spans = self.whole.last_times - self.whole.first_times
        return spans[spans > 0].median() if spans.any() else spans.new_tensor(self.unit)

    @property
    def are_followed(self) -> bool:
        return bool((self.whole.last_times > self.whole.first_times).any())

    @property
    def counts(self) -> np.ndarray:
        return self.data.counts.numpy()

    @property
    def longest(self) -> int:
        """The most visits that any subject has."""
        return int(self.whole.counts.max())

    def by_visit(self, table: Table) -> Table:
        """From a named tuple of tensors with a row for each visit here, that of all visits."""
        return self._joined(table, self.rows)

    def by_subject(self, table: Table) -> Table:
        """Likewise, with a row for each subject."""
        return self._joined(table, self.members)

    def _joined(self, table: Table, places: Tensor) -> Table:
        everyone = self.workers.join([(places, *(x.cpu() for x in table))])
        places, *columns = map(torch.cat, zip(*everyone, strict=True))
        return table._make(x[places.argsort()] for x in columns)
