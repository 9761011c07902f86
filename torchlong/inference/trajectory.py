"""A model with values, as it answers in tables: subjects' curves, and the average one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.model.model import CLOCK, MIXTURE, Model
from torchlong.model.panel import Occasions
from torchlong.model.parameters import ValueTree, tensor
from torchlong.model.quantities import CLASS
from torchlong.model.reporting import by_label, individuals
from torchlong.sampler.protocol import Values


@dataclass(frozen=True, eq=False)
class Trajectory:
    """``rows`` has the columns of a fit's ``individuals``, and one row for each of the ``times``.

    The columns that the curve reads are at their ``usual_columns``, unless ``rows`` has them too.
    """

    model: Model
    values: ValueTree
    usual_columns: np.ndarray

    @property
    def has_stages(self) -> bool:
        """Whether time is warped, so that subjects are ahead of the average or behind it."""
        return bool(self.model.clock.effects)

    @property
    def members(self) -> list["Trajectory"]:
        """That of each latent class."""
        one, labels = self.model.with_classes(1), range(self.model.classes)
        return [
            Trajectory(one, self.model.of_class(self.values, k), self.usual_columns) for k in labels
        ]

    @property
    def shares(self) -> np.ndarray:
        return self.values[MIXTURE]["shares"].numpy() if self.model.classes > 1 else np.ones(1)

    @property
    def knot_times(self) -> np.ndarray:
        """Where the pieces of the average curve begin and end. Empty if it has none."""
        return self.shares @ np.array(
            [x.model.clock.knot_times(x.values[CLOCK]) for x in self.members]
        )

    @property
    def sources(self) -> int:
        return len(self.model.curve.effects) if self.model.curve.loadings else 0

    def table(self, effects: Any, labels: Tensor | None = None) -> pd.DataFrame:
        """The rows of ``effects (subjects, p)``, with what follows from them."""
        return individuals(self.model, self.values, tensor(np.asarray(effects)), labels)

    def effects_in(self, rows: pd.DataFrame) -> tuple[Tensor, Tensor | None]:
        """The inverse of :meth:`table`."""
        effects = tensor(rows[[effect.name for effect in self.model.effects.effects]])
        return effects, tensor(rows[CLASS]).long() - 1 if self.model.classes > 1 else None

    def observe(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        """The subjects' curves, free of noise."""
        named = zip(self.model.curve.columns, self.usual_columns, strict=True)
        columns = [np.broadcast_to(rows.get(name, usual), len(rows)) for name, usual in named]
        return self._curves(*self.effects_in(rows), tensor(times), columns)

    def average(self, ages: Any) -> np.ndarray:
        """The curve of a subject whose effects are all zero; of classes, their mean by shares."""
        times = tensor(np.ravel(ages))
        zeros = times.new_zeros(len(times), len(self.model.effects.effects))
        columns = [np.full(len(times), usual) for usual in self.usual_columns]
        return np.average(
            [x._curves(zeros, None, times, columns) for x in self.members], 0, self.shares
        )

    def ages_on_average(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        """When the average curve of their class is as far along as the subjects are."""
        return self._of_clock(rows, self.model.clock.ages_on_average, tensor(times))

    def times_at(self, rows: pd.DataFrame, age: float) -> np.ndarray:
        """When the subjects are as far along as that curve is at an age."""
        return self._of_clock(rows, self.model.clock.times_at, age)

    def _of_clock(self, rows: pd.DataFrame, answer: Callable[..., Tensor], when: Any) -> np.ndarray:
        timing = tensor(rows[[effect.name for effect in self.model.clock.effects]])
        labels = tensor(rows[CLASS]).long() - 1 if self.model.classes > 1 else None

        def work(values: ValueTree) -> Values:
            return {"": answer(values[CLOCK], timing, when)}

        return by_label(self.model, self.values, labels, work)[""].numpy()

    def _curves(
        self, effects: Tensor, labels: Tensor | None, times: Tensor, columns: list[np.ndarray]
    ) -> np.ndarray:
        """Each row counts as a subject who was seen once."""
        rows = self.model.coordinates(self.values, times, labels).rows(effects)
        read = tensor(np.reshape(columns, (len(columns), len(times))).T)
        at = Occasions(torch.arange(len(times), device=times.device), times, 0 * times, read)
        return self.model.curves(self.values, rows, labels, at)[0].numpy()
