"""What every model hands to the sampler, and what every fit leaves behind."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from torch import Tensor

from torchlong.data.cohort import Cohort, Columns
from torchlong.data.shape import Shape
from torchlong.sampler.protocol import Latent, Model, Values

Parameters = dict[str, Any]
"""By name, in the user's units: numbers, or lists of them."""


class Trajectory(Protocol):
    """A model with values, in the user's units, on the CPU.

    ``rows`` has the columns of a fit's ``individuals``, and one row for each of the ``times``.
    """

    def tensors(self) -> dict[str, Tensor]:
        """What to store, beside the parameters and settings."""

    def observe(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray | list[Shape]:
        """The subjects' curves, free of noise."""

    def average(self, ages: Any) -> np.ndarray | list[Shape]:
        """The curve of a subject whose effects are all zero."""

    def ages_on_average(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        """When the average curve is as far along as the subjects are."""

    def draw(self, parameters: Parameters, count: int, random: np.random.Generator) -> pd.DataFrame:
        """New subjects' rows."""

    def add_noise(self, clean: Any, parameters: Parameters, random: np.random.Generator) -> Any:
        """To what :meth:`observe` gives."""


class Outcome(NamedTuple):
    """A fit in the user's units. Shapes add each visit's squared distance from its observation."""

    trajectory: Trajectory
    parameters: Parameters
    individuals: pd.DataFrame
    squared_distances: np.ndarray | None = None


class Problem(Protocol):
    """A model bound to a cohort, with its starting values.

    ``settings`` are the model's options with none left open, and ``schedule`` holds the changes
    that it asks for to the fast sampler's settings.
    """

    latent: Latent
    parameters: Values
    settings: dict[str, Any]
    schedule: dict[str, Any]

    @property
    def posterior(self) -> Model: ...

    def outcome(self, latent: Latent, parameters: Values) -> Outcome: ...


@dataclass(frozen=True, eq=False)
class Result:
    """In the user's units and order.

    Attributes
    ----------
    visits
        ``subject`` and ``time``, whatever the user's own ``columns``, and for shapes the
        ``squared_distance``.
    observed
        The cohort's values, unless it had shapes.
    convergence
        ``iterations``, ``burn_in``, and the ``objections`` of the convergence test.
    """

    model: str
    trajectory: Trajectory
    parameters: Parameters
    individuals: pd.DataFrame
    visits: pd.DataFrame
    observed: np.ndarray | None
    columns: Columns
    traces: pd.DataFrame
    convergence: dict[str, Any]
    settings: dict[str, Any]

    def fitted(self) -> Cohort:
        """The reconstruction of every visit."""
        rows, times = self._rows()
        return self._cohort(self.visits["subject"], times, self.trajectory.observe(rows, times))

    def simulate(self, count: int, seed: int) -> Cohort:
        """New subjects, each seen at the times of a fitted subject drawn at random."""
        random = np.random.default_rng(seed)
        schedules = [np.sort(times) for _, times in self.visits.groupby("subject")["time"]]
        chosen = [schedules[index] for index in random.integers(len(schedules), size=count)]
        truth = self.trajectory.draw(self.parameters, count, random)
        truth.insert(0, "subject", [f"simulated-{k + 1:0{len(str(count))}d}" for k in range(count)])
        rows, times = (
            truth.loc[truth.index.repeat([len(t) for t in chosen])],
            np.concatenate(chosen),
        )
        noisy = self.trajectory.add_noise(
            self.trajectory.observe(rows, times), self.parameters, random
        )
        return self._cohort(rows["subject"], times, noisy, truth)

    def average_curve(self, ages: Any = None) -> pd.DataFrame:
        """Of a model of numbers, indexed by age; by default over the span of the data."""
        ages = self.ages(101) if ages is None else np.atleast_1d(ages)
        index = pd.Index(ages, name=self.columns.time)
        return pd.DataFrame(self.trajectory.average(index), index, list(self.columns.features))

    def ages(self, count: int) -> np.ndarray:
        """Even steps along the part of the average trajectory that the data inform.

        That is the stages that subjects were seen at, within the ages that they were seen at.
        """
        rows, seen = self._rows()
        reached = self.trajectory.ages_on_average(rows, seen)
        first, last = max(reached.min(), seen.min()), min(reached.max(), seen.max())
        if first >= last:
            first, last = reached.min(), reached.max()
        return np.linspace(first, last, count)

    def _rows(self) -> tuple[pd.DataFrame, np.ndarray]:
        rows = self.individuals.set_index("subject").loc[self.visits["subject"]]
        return rows, self.visits["time"].to_numpy(float, copy=True)

    def _cohort(
        self,
        subjects: pd.Series,
        times: np.ndarray,
        observed: Any,
        truth: pd.DataFrame | None = None,
    ) -> Cohort:
        if isinstance(observed, np.ndarray):
            return Cohort(tuple(subjects), times, self.columns, (), observed, truth)
        values = None
        if len(self.columns.features) > 1:  # landmarks that came as columns go back as columns
            values = np.stack([shape.points.flatten().numpy() for shape in observed])
        return Cohort(tuple(subjects), times, self.columns, tuple(observed), values, truth)
