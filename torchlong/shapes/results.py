"""What a fit of shapes leaves behind, beyond what every fit does."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.inference.results import Result
from torchlong.inference.trajectory import Trajectory
from torchlong.model.model import Model
from torchlong.model.parameters import ValueTree, tensor
from torchlong.sampler.protocol import Values
from torchlong.shapes.blueprint import ATLAS
from torchlong.shapes.space import Objects
from torchlong.shapes.trajectory import ShapeTrajectory

if TYPE_CHECKING:
    from torchlong.shapes.anatomy.subjects import OwnAnatomies
    from torchlong.shapes.kind import Shapes

LOCAL = "local_"
CHANGES = "changes"
"""Among those: the harmonics of each visit's observed change from one of its subject's."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeResult(Result):
    """Its model is that of the factors, which its ``shapes`` have.

    Attributes
    ----------
    shapes
        The population's.
    motions
        ``(visits, d + 1, d + 1)``: from each visit's own coordinates to the model's, if aligned.
    local
        In place of the meshes: their :mod:`.evidence`, their volumes, and their weights.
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
        vars(self).update(model=self.shapes.timing.model, values=self.shapes.timing.values)

    @cached_property
    def kind(self) -> "Shapes":
        from torchlong.shapes.anatomy.kind import ShapesWithAnatomies
        from torchlong.shapes.kind import Shapes

        return (ShapesWithAnatomies if self.settings["anatomy"] == "own" else Shapes)(self)

    @cached_property
    def trajectory(self) -> Trajectory:
        return self.shapes.timing

    @property
    def suspects(self) -> np.ndarray:
        """By visit: whether it has failed."""
        return self.local.get("suspects", np.zeros(len(self.visits), bool))

    @property
    def weights(self) -> np.ndarray:
        """``(visits, objects)``: how much each counts, and zero for an object that it lacks."""
        return self.local.get("weights", 1.0 * np.isfinite(self.local["radii"]))

    @property
    def suspect_visits(self) -> list[list[Any]]:
        return self.visits[["subject", "time"]][self.suspects].to_numpy(object).tolist()

    @property
    def visit_design(self) -> Tensor | None:
        return None if self.data.visit_design is None else tensor(self.data.visit_design)

    def tensors(self) -> Values:
        arrays = {LOCAL + name: x for name, x in self.local.items()} | {"motions": self.motions}
        found = {k: torch.from_numpy(np.array(x)) for k, x in arrays.items() if x is not None}
        found |= super().tensors() | self.shapes.tensors()
        return found | (self.anatomies.tensors() if self.anatomies else {})

    def working_on(self, device: torch.device) -> "ShapeResult":
        """The same, but its shapes are computed there."""
        if self.shapes.device == device:
            return self
        shapes, own = replace(self.shapes, device=device), self.anatomies
        own = own and replace(own, trajectory=shapes)  # type: ignore[arg-type]
        return replace(self, shapes=shapes, anatomies=own)

    def observe(self, subjects: Any, times: np.ndarray, design: Tensor | None = None) -> Objects:
        """The shapes of fitted subjects, in the model's frame, at any visit covariates."""
        if self.anatomies:
            return self.anatomies.observe(subjects, times, design)
        rows = self.individuals.set_index("subject").loc[subjects]
        return self.shapes.observe(rows, times, design)

    def fitted(self) -> Cohort:
        """The reconstruction of every visit, in that visit's own coordinates."""
        subjects, times = self.visits["subject"], self.times
        cohort = self.cohort(subjects, times, self.observe(subjects, times, self.visit_design))
        return cohort if self.motions is None else cohort.moved(np.linalg.inv(self.motions))

    def curves(
        self, visits: pd.DataFrame, effects: pd.DataFrame, columns: dict[str, Any]
    ) -> Cohort:
        """Anatomies belong to the fitted subjects, with the fitted effects."""
        rows = self._checked_rows(visits, effects, columns)
        times = visits["time"].to_numpy(float, copy=True)
        if self.anatomies and are_fitted(self, rows):
            return self.cohort(visits["subject"], times, self.observe(visits["subject"], times))
        return self.cohort(visits["subject"], times, self.shapes.observe(rows, times))

    def cohort(
        self,
        subjects: pd.Series,
        times: np.ndarray,
        observed: Any,
        truth: pd.DataFrame | None = None,
    ) -> Cohort:
        cohort = Cohort(tuple(subjects), times, self.columns, truth=truth, frame=self.frame)
        return cohort.with_objects(observed)


def is_atlas(result: Result) -> bool:
    return ATLAS in result.settings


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
