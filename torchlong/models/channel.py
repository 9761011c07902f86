"""How one kind of data, such as numbers or meshes, meets a fitted model."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.models.history import History
from torchlong.models.plans import Plan
from torchlong.models.population import Population
from torchlong.models.subjects import Subjects


class Channel(ABC):
    """All that inference needs to know of the data's kind. Cohorts come in canonical order."""

    simulations = 400
    """How many cohorts a predictive check can afford."""

    persists = False
    """Whether a forecast may add what a backtest finds to last of the residuals."""

    def __init__(self, population: Population) -> None:
        self.population, self.result = population, population.result

    @abstractmethod
    def history(self, cohort: Cohort, device: torch.device) -> History:
        """Of new subjects."""

    @abstractmethod
    def residuals(self) -> pd.DataFrame:
        """A row for each fitted visit."""

    def squared_size(self, subjects: Subjects, fitted: Tensor, change: Tensor) -> float:
        """Of a change of the fitted curves, summed over the visits, in units of the noise."""
        weighted = subjects.evidence.weighted(fitted, change[..., None], self.population.noise)
        return (change[..., None] * weighted).sum().item()

    @abstractmethod
    def unexplained(self, subjects: Subjects, fitted: Tensor) -> dict[str, float]:
        """Likewise of what the curves leave, by the name of each part of it."""

    @abstractmethod
    def measures(self) -> tuple[list[str], np.ndarray]:
        """What a predictive check compares: its names, and ``(visits, measures)`` as observed."""

    @abstractmethod
    def simulate_measures(
        self, rows: pd.DataFrame, plan: Plan, random: np.random.Generator
    ) -> np.ndarray:
        """The same at the planned visits, of which each has a row of effects."""

    @abstractmethod
    def forecast_errors(
        self, past: Cohort, future: Cohort, forecasts: pd.DataFrame
    ) -> dict[str, np.ndarray]:
        """By feature ``(3, visits)``: squared errors, those of the last value, and coverage."""
