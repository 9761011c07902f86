"""Subjects under a model with values: the density of their coordinates, given their data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from torchlong.model.blocks import Derivatives
from torchlong.model.model import EFFECTS, OUTCOME, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import ValueTree, tensor
from torchlong.model.prior import Prior
from torchlong.model.survival import log_chance_to_enter

_CELLS_PER_CHUNK = 2**19  # of draws by visits by features, which then stay in the cache


@dataclass(frozen=True, eq=False)
class Subjects:
    """Their rows are ``(draws, subjects, p)``.

    With latent classes, all is conditional on their ``labels``. To sum over those, each subject is
    taken :meth:`in_classes`, as several *cases* that have one ``owner``.
    """

    model: Model
    values: ValueTree
    data: Panel
    labels: Tensor | None = None
    owner: Tensor | None = None

    def __len__(self) -> int:
        return len(self.data)

    @property
    def names(self) -> list[str]:
        return self.data.names

    @property
    def stds(self) -> Tensor:
        """``(p,)``: of the random effects."""
        return self.model.effects.stds(self.values[EFFECTS])

    @cached_property
    def prior(self) -> Prior:
        return self.model.prior(self.values, self.data, self.labels)

    def log_joint(self, rows: Tensor) -> Tensor:
        """``(draws, subjects)``, given that they entered. It is minus infinity where undefined."""
        return self._log_joint(rows) - self._log_chance_to_enter

    def height(self, rows: Tensor) -> Tensor:
        """Up to a constant, that of the effects themselves, whose mode is the papers'."""
        return self._log_joint(rows) - self.prior.coordinates.log_jacobian(rows)

    def _log_joint(self, rows: Tensor) -> Tensor:
        total = self.model.log_joint(self.values, self.data, rows, self.labels)
        return total.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    @cached_property
    def _log_chance_to_enter(self) -> Tensor | float:
        return log_chance_to_enter(self.model, self.values, self.data)

    def effects(self, rows: Tensor) -> Tensor:
        return self.prior.coordinates.effects(rows)

    def rows(self, effects: Tensor) -> Tensor:
        return self.prior.coordinates.rows(effects)

    def rows_in(self, individuals: pd.DataFrame) -> Tensor:
        """``(subjects, p)``: their coordinates, from a table of subjects with their effects."""
        names = [effect.name for effect in self.model.effects.effects]
        return self.rows(tensor(individuals.set_index("subject").loc[self.names, names]))

    def predict(
        self,
        rows: Tensor,
        subject: Tensor | None = None,
        times: Tensor | None = None,
        design: Tensor | None = None,
    ) -> Tensor:
        """``(draws, visits, features)`` of the first channel: at their own visits, or at others.

        At others, visit effects count only if ``design`` has the curve's columns and then their
        terms.
        """
        model, data, count = self.model, self.data, self.data.columns.shape[1]
        if subject is None or times is None:
            at, terms = data.visits, data.visit_design
        elif design is None:
            return model.curves(self.values, rows, self.labels, data.at(subject, times))[0]
        else:
            at, terms = data.at(subject, times, design[:, :count]), design[:, count:]
        curves = model.curves(self.values, rows, self.labels, at)
        return model.shifted(self.values, curves[:1], terms)[0]

    def derivatives(self, curves: Tensor) -> Derivatives:
        """Of the first channel's log-likelihood, in its curves at their own visits."""
        outcome, observed = self.model.channels[0].outcome, self.data.observed[0]
        return outcome.derivatives(self.values[OUTCOME], observed, curves)

    def total(self, values: Tensor) -> Tensor:
        """Sum ``(draws, visits, ...)`` into ``(draws, subjects, ...)``."""
        return self.data.total(values, 1)

    def under(self, values: ValueTree) -> "Subjects":
        return replace(self, values=values)

    def given(self, labels: Tensor | None) -> "Subjects":
        return replace(self, labels=labels)

    def select(self, chosen: Tensor) -> "Subjects":
        """By their indices, in rising order."""
        labels = None if self.labels is None else self.labels[..., chosen]
        owner = None if self.owner is None else self.owner[chosen].unique(return_inverse=True)[1]
        return Subjects(self.model, self.values, self.data.select(chosen), labels, owner)

    def chunks(self, draws: int) -> Iterator[tuple[Tensor, "Subjects"]]:
        """Runs of whole owners that are small enough for so many draws, with their indices."""
        width = max(len(self.model.effects.effects), self.data.observed[0].values.shape[1])
        firsts = self.data.firsts
        if self.owner is not None:
            firsts = firsts[torch.searchsorted(self.owner, self.owner)]
        for chosen in self.data.runs(firsts * (draws * width) // _CELLS_PER_CHUNK):
            yield chosen, self if len(chosen) == len(self) else self.select(chosen)

    def in_classes(self) -> "Subjects":
        """A case for each subject in each class. With one class, the subjects themselves."""
        if (count := self.model.classes) == 1:
            return self
        cases = torch.arange(count * len(self), device=self.data.subject.device)
        owner = cases // count
        return Subjects(self.model, self.values, self.data.select(owner), cases % count, owner)

    def by_owner(self, values: Tensor, absent: float = -torch.inf) -> Tensor:
        """From ``(..., cases)`` to ``(..., owners, classes)``."""
        if self.owner is None or self.labels is None:
            return values[..., None]
        count = self.model.classes
        table = values.new_full((*values.shape[:-1], (int(self.owner[-1]) + 1) * count), absent)
        return table.index_copy(-1, self.owner * count + self.labels, values).unflatten(
            -1, (-1, count)
        )

    def of_owners(self, rows: Tensor) -> Tensor:
        """From ``(owners, ...)`` to ``(cases, ...)``."""
        return rows if self.owner is None else rows[self.owner]

    def pooled(self, log_masses: Tensor) -> Tensor:
        """``(..., owners)``: the logarithm of the sum over each one's cases."""
        return log_masses if self.owner is None else self.by_owner(log_masses).logsumexp(-1)

    def class_chances(self, log_masses: Tensor) -> Tensor:
        """``(cases,)``: each one's share of its owner's mass."""
        if self.owner is None:
            return torch.ones_like(log_masses)
        return self.by_owner(log_masses).softmax(1)[self.owner, self.labels]
