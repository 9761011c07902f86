"""The clock of shapes and scores, with its values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.models.clock.link import DEPARTURES, SCORES, Link
from torchlong.models.geodesic.trajectory import GeodesicTrajectory
from torchlong.models.individuals import TimeWarped, effects_table
from torchlong.models.warp import PACE

SCORE_PACE, SHAPE_PACE = "score_log_acceleration", "shape_log_acceleration"


@dataclass(frozen=True, eq=False)
class ClockTrajectory(TimeWarped):
    """Implements :class:`..results.Trajectory`, whose curves are the scores'.

    The shared onset is the scores', since anatomy can hide that of a shape. The shared
    log-acceleration is the mean of the two channels'.

    Attributes
    ----------
    departures
        ``(terms, 2)``: the covariates' effects on those.
    slopes, usual_time
        ``(p,)``: of the effects on a subject's mean time, about the cohort's.
    """

    scores: GeodesicTrajectory
    link: Link
    departures: Tensor
    slopes: Tensor
    usual_time: Tensor

    @classmethod
    def restore(cls, tensors: dict[str, Tensor], scores: GeodesicTrajectory) -> "ClockTrajectory":
        others = (tensors[name] for name in ("departures", "slopes", "usual_time"))
        link = Link(*tensors["link"])
        return cls(scores, link, *others, reference_time=scores.reference_time, sources=0)

    def tensors(self) -> dict[str, Tensor]:
        return {
            "link": torch.stack(self.link),
            "departures": self.departures,
            "slopes": self.slopes,
            "usual_time": self.usual_time,
        }

    @property
    def names(self) -> list[str]:
        shift, *others = self.scores.names
        return [shift, *(f"score_{name}" for name in others), *DEPARTURES]

    def table(self, effects: np.ndarray) -> pd.DataFrame:
        of_shapes = self.link.log_paces(torch.from_numpy(np.array(effects))).numpy()
        shared = (effects[:, PACE] + of_shapes) / 2
        table = effects_table(self.reference_time, effects[:, 0], shared, effects[:, :0])
        own = dict(zip(self.names[1:], effects.T[1:], strict=True))
        return table.assign(**{SHAPE_PACE: of_shapes}, **own)

    def of_scores(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The same subjects, as the scores' own model has them."""
        return self.scores.table(rows[self.names[SCORES]].to_numpy(float, copy=True))

    def observe(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        return self.scores.observe(self.of_scores(rows), times)

    def average(self, ages: Any) -> np.ndarray:
        return self.scores.average(ages)
