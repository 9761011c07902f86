"""What a fit of shapes leaves behind, beyond what every fit does."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.inference.results import Result
from torchlong.model.model import Model
from torchlong.model.parameters import ValueTree
from torchlong.model.quantities import Report
from torchlong.sampler.protocol import Values
from torchlong.shapes import factors
from torchlong.shapes.trajectory import Objects, ShapeTrajectory

if TYPE_CHECKING:
    from torchlong.shapes.anatomy.subjects import OwnAnatomies
    from torchlong.shapes.kind import Shapes

LOCAL = "local_"


class Estimated(NamedTuple):
    """The sampler's estimate in the user's units.

    With it come ``(visits, objects)`` squared distances, any motions that aligned the visits, and
    the cohort as the model saw it.
    """

    shapes: ShapeTrajectory
    parameters: Report
    individuals: pd.DataFrame
    squared_distances: np.ndarray | None
    motions: np.ndarray | None
    prepared: Cohort


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeResult(Result):
    """Its model and its values follow from the rest.

    Attributes
    ----------
    shapes
        The population's.
    motions
        ``(visits, d + 1, d + 1)``: from each visit's own coordinates to the model's, if aligned.
    local
        In place of the meshes: their :mod:`.evidence`, and the residuals of their volumes.
    anatomies
        Of a model that gives each subject their own.
    """

    model: Model = field(init=False)
    values: ValueTree = field(init=False)
    shapes: ShapeTrajectory
    motions: np.ndarray | None = None
    local: dict[str, np.ndarray] = field(default_factory=dict)
    anatomies: "OwnAnatomies | None" = None

    def __post_init__(self) -> None:
        data = self.times, self.subject_design().to_numpy()
        model, values = factors.factor_model(self.shapes, self.parameters, self.settings, *data)
        vars(self).update(model=model, values=values)

    @cached_property
    def kind(self) -> "Shapes":
        from torchlong.shapes.anatomy.kind import ShapesWithAnatomies
        from torchlong.shapes.kind import Shapes

        return (ShapesWithAnatomies if self.settings["anatomy"] == "own" else Shapes)(self)

    @property
    def factor_steps(self) -> Tensor:
        return factors.factor_steps(self.shapes, self.parameters["time_shift_std"])

    @property
    def suspect_visits(self) -> list[list[Any]]:
        left_out = np.flatnonzero(self.local.get("weights", np.ones(1)) == 0)
        return self.visits[["subject", "time"]].iloc[left_out].to_numpy(object).tolist()

    def tensors(self) -> Values:
        arrays = {LOCAL + name: x for name, x in self.local.items()} | {"motions": self.motions}
        found = {k: torch.from_numpy(np.array(x)) for k, x in arrays.items() if x is not None}
        return found | self.shapes.tensors() | (self.anatomies.tensors() if self.anatomies else {})

    def working_on(self, device: torch.device) -> "ShapeResult":
        """The same, but its shapes are computed there."""
        if self.shapes.device == device:
            return self
        shapes, own = replace(self.shapes, device=device), self.anatomies
        own = own and replace(own, trajectory=shapes)  # type: ignore[arg-type]
        return replace(self, shapes=shapes, anatomies=own)

    def observe(self, subjects: Any, times: np.ndarray) -> Objects:
        """The shapes of fitted subjects, in the model's frame."""
        if self.anatomies:
            return self.anatomies.observe(subjects, times)
        return self.shapes.observe(self.individuals.set_index("subject").loc[subjects], times)

    def fitted(self) -> Cohort:
        """The reconstruction of every visit, in that visit's own coordinates."""
        subjects, times = self.visits["subject"], self.times
        cohort = self.cohort(subjects, times, self.observe(subjects, times))
        return cohort if self.motions is None else cohort.moved(np.linalg.inv(self.motions))

    def curves(
        self, visits: pd.DataFrame, effects: pd.DataFrame, columns: dict[str, Any]
    ) -> Cohort:
        """Anatomies belong to the fitted subjects, with the fitted effects."""
        rows = self._checked_rows(visits, effects, columns)
        times = visits["time"].to_numpy(float, copy=True)
        if self.anatomies and are_fitted(self, rows):
            return self.cohort(visits["subject"], times, self.observe(visits["subject"], times))
        table = self.trajectory.table(rows[self.effects])
        return self.cohort(visits["subject"], times, self.shapes.observe(table, times))

    def cohort(
        self,
        subjects: pd.Series,
        times: np.ndarray,
        observed: Any,
        truth: pd.DataFrame | None = None,
    ) -> Cohort:
        cohort = Cohort(tuple(subjects), times, self.columns, truth=truth, frame=self.frame)
        return cohort.with_objects(observed)


def are_fitted(result: Result, rows: pd.DataFrame) -> bool:
    """Whether rows that are indexed by subject have those subjects' fitted effects."""
    fitted = result.individuals.set_index("subject").reindex(rows.index)
    return np.allclose(fitted[result.effects], rows[result.effects].to_numpy(float), 1e-9, 1e-9)


def shapes_of(result: Result) -> ShapeResult | None:
    """The fit of its shapes alone, if it has any."""
    first = result.kind.checked[0].result
    return first if isinstance(first, ShapeResult) else None


def known_shapes(result: Result) -> ShapeResult:
    """The same, of a fit that is known to have some."""
    shapes = shapes_of(result)
    assert shapes
    return shapes
