"""Shapes with scores, as they meet a fitted model: each through its own channel, on one clock."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.errors import NotApplicable
from torchlong.models.channel import Channel
from torchlong.models.clock.history import ClockHistory
from torchlong.models.clock.population import ClockPopulation, clock_trajectory
from torchlong.models.history import History
from torchlong.models.plans import Plan
from torchlong.models.scores.channel import ScoreChannel
from torchlong.models.shape.channel import ShapeChannel
from torchlong.models.subjects import Subjects


class ClockChannel(Channel):
    """A predictive check of it compares the scores."""

    def __init__(self, population: ClockPopulation, shapes: ShapeChannel) -> None:
        super().__init__(population)
        self._clock, self._shapes = population, shapes
        self._scores = ScoreChannel(population.scores)

    def history(self, cohort: Cohort, device: torch.device) -> History:
        scores, shapes = cohort.scores_alone(), cohort.shapes_alone()
        self._scores.check_scales(scores)
        shapes = shapes.select(shapes.canonical_order())
        measured = self._shapes.history(shapes, device) if len(shapes) else None
        return ClockHistory.of(self._clock, scores, measured)

    def residuals(self) -> pd.DataFrame:
        assert self.result.channels
        distances = self._shapes.residuals().set_axis(self.result.channels.scanned)
        return pd.concat([distances, self._scores.residuals()], axis=1).sort_index()

    def unexplained(self, subjects: Subjects, fitted: Tensor) -> dict[str, float]:
        raise NotApplicable("Shapes and scores have no common unit. Ask each channel by itself.")

    def measures(self) -> tuple[list[str], np.ndarray]:
        return self._scores.measures()

    def simulate_measures(
        self, rows: pd.DataFrame, plan: Plan, random: np.random.Generator
    ) -> np.ndarray:
        own = clock_trajectory(self.result).of_scores(rows)
        return self._scores.simulate_measures(own, plan, random)

    def forecast_errors(
        self, past: Cohort, future: Cohort, forecasts: pd.DataFrame
    ) -> dict[str, np.ndarray]:
        scanned = forecasts[future.present.any(1)]
        of_shapes = self._shapes.forecast_errors(
            past.shapes_alone(), future.shapes_alone(), scanned
        )
        of_scores = self._scores.forecast_errors(
            past.scores_alone(), future.scores_alone(), forecasts
        )
        return of_shapes | of_scores
