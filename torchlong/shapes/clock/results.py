"""What a fit of shapes with scores leaves behind: each channel's own fit, and their clock."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import stored, terms_of
from torchlong.data.visit_covariates import by_visit
from torchlong.inference.results import Result
from torchlong.inference.trajectory import Trajectory
from torchlong.model.model import CLOCK, EFFECTS, HAZARD, OUTCOME, Model
from torchlong.model.parameters import ValueTree, tensor
from torchlong.recipes.blueprint import hazard_in
from torchlong.sampler.protocol import Values
from torchlong.shapes.clock.blocks import LINK, clock_model
from torchlong.shapes.clock.link import SCORES, Link
from torchlong.shapes.results import ShapeResult, are_fitted

if TYPE_CHECKING:
    from torchlong.shapes.clock.kind import ShapesWithScores

SCORE_PACE, SHAPE_PACE = "score_log_acceleration", "shape_log_acceleration"
OF_SHAPES = "shape_"
"""What begins the name of a visit covariate's effect on the volumes, beside that on the scores."""
FOLDERS = ("channel_shapes", "channel_scores")
"""Of a run. Each has a run's own five files."""


class Ties(NamedTuple):
    """What the clock has beside the scores' own parameters.

    Attributes
    ----------
    link
        ``(6,)``, as :class:`.link.Link` names them.
    departures
        ``(terms, 2)``: the covariates' effects on those.
    slopes, usual_time
        ``(p,)``: of the effects on a subject's mean time, about the cohort's.
    """

    link: Tensor
    departures: Tensor
    slopes: Tensor
    usual_time: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class ClockResult(Result):
    """Its model and its values follow from the rest.

    The ``scores`` have every visit, and the ``shapes`` those at the places ``scanned``.
    """

    model: Model = field(init=False)
    values: ValueTree = field(init=False)
    shapes: ShapeResult
    scores: Result
    scanned: np.ndarray
    ties: Ties

    def __post_init__(self) -> None:
        link, departures, slopes, usual_time = self.ties
        hazard, own = hazard_in(self.settings, link), self.scores.values
        coefficients, middles = torch.cat([own[EFFECTS]["coefficients"], departures], 1), None
        at_entry = self.settings.get("event", {}).get("ages_at_entry", False)
        if slopes.any():
            coefficients = torch.cat([coefficients, slopes[None]])
            middles = tensor(
                self.visits.groupby("subject")["time"].agg("min" if at_entry else "mean")
            )
        spread = self.shapes.parameters["time_shift_std"]
        values = own | {EFFECTS: own[EFFECTS] | {"coefficients": coefficients}}
        values |= {LINK: {"link": link}, f"{OUTCOME}_2": {}}
        values |= {HAZARD: hazard.restored(self.parameters)} if hazard else {}
        vars(self).update(
            model=clock_model(self.scores.model, spread, middles, usual_time, hazard, at_entry),
            values=values,
        )

    @cached_property
    def kind(self) -> "ShapesWithScores":
        from torchlong.shapes.clock.kind import ShapesWithScores

        return ShapesWithScores(self)

    @cached_property
    def trajectory(self) -> "ClockTrajectory":
        return ClockTrajectory(self.model, self.values, np.zeros(0))

    @property
    def of_scores(self) -> Result:
        return self.scores

    @property
    def link(self) -> Link:
        return Link(*self.ties.link)

    @property
    def suspect_visits(self) -> list[list[Any]]:
        return self.shapes.suspect_visits

    @property
    def parts(self) -> dict[str, Result]:
        return dict(zip(FOLDERS, (self.shapes, self.scores), strict=True))

    def tensors(self) -> Values:
        return self.ties._asdict() | {"scanned": torch.from_numpy(np.array(self.scanned))}

    def with_settings(self, changes: dict[str, Any]) -> Self:
        """In its channels too."""
        shapes, scores = self.shapes.with_settings(changes), self.scores.with_settings(changes)
        return replace(super().with_settings(changes), shapes=shapes, scores=scores)

    def as_scores(self, individuals: pd.DataFrame) -> pd.DataFrame:
        table = self.scores.trajectory.table(individuals[self.effects[SCORES]])
        return table.assign(subject=individuals["subject"].to_numpy())

    def shape_design(self, design: np.ndarray) -> np.ndarray:
        """The same covariates, centred on the subjects who have shapes."""
        whole, own = (
            np.array([x for term in stored(part.settings) for x in term.means])
            for part in (self, self.shapes)
        )
        return design + whole - own

    def shape_terms(self, visit_design: Any) -> Any:
        """Of the terms of the visit covariates, those that the shapes have, if they have any."""
        whole, own = (terms_of(by_visit(part.settings)) for part in (self, self.shapes))
        if visit_design is None or not own:
            return None
        return visit_design[:, [*map(whole.index, own)]]

    def fitted(self) -> Cohort:
        return self.scores.fitted().with_shapes(self.shapes.fitted(), self.scanned)

    def curves(
        self, visits: pd.DataFrame, effects: pd.DataFrame, columns: dict[str, Any]
    ) -> Cohort:
        """Only fitted subjects, with their fitted effects, have shapes."""
        rows = self._checked_rows(visits, effects, columns)
        times = visits["time"].to_numpy(float, copy=True)
        numbers = self.scores.typical_at(self.trajectory.observe(rows, times), times)
        scores, shapes = self.scores.cohort(visits["subject"], times, numbers), self.shapes
        scanned = are_fitted(self, rows) & visits["subject"].isin(shapes.individuals["subject"])
        if not scanned.any():
            return scores
        own = shapes.curves(visits[scanned], shapes.individuals, {})
        return scores.with_shapes(own, np.flatnonzero(scanned))


class ClockTrajectory(Trajectory):
    """The shared onset is the scores', since anatomy can hide that of a shape.

    The shared log-acceleration is the mean of the two channels'.
    """

    def table(self, effects: Any, labels: Tensor | None = None) -> pd.DataFrame:
        rows, names = tensor(np.asarray(effects)), [x.name for x in self.model.effects.effects]
        of_shapes = Link(*self.values[LINK]["link"]).log_paces(rows)
        timing = torch.stack([rows[:, 0], (rows[:, 1] + of_shapes) / 2], 1)
        columns = self.model.clock.columns_of(self.values[CLOCK], timing) | {SHAPE_PACE: of_shapes}
        columns |= dict(zip(names[1:], rows.T[1:], strict=True))
        return pd.DataFrame({name: x.numpy() for name, x in columns.items()})
