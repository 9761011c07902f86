"""Meshes, as they meet the paper's fitted model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.models.channel import Channel
from torchlong.models.evidence import Quadratics
from torchlong.models.modes import find_modes
from torchlong.models.plans import Plan
from torchlong.models.results import Outcome, Result
from torchlong.models.shape import residuals
from torchlong.models.shape.comparisons import Comparison, fitted_factors
from torchlong.models.shape.forecast_errors import forecast_errors
from torchlong.models.shape.history import ShapeHistory
from torchlong.models.shape.new_shapes import prepared_like
from torchlong.models.shape.population import shape_trajectory, working_on
from torchlong.models.shape.residuals import radius, variance_parts, volume, with_volume_rates
from torchlong.models.subjects import Subjects


class ShapeChannel(Channel):
    """A predictive check compares the volumes of closed objects, and the radii of others."""

    simulations = 60

    def measured(self, outcome: Outcome, device: torch.device) -> ShapeHistory:
        """The subjects of a fit that has just ended, at their estimated effects."""
        cohort = outcome.prepared
        assert cohort is not None
        comparison = Comparison(self.result, cohort, device)
        quadratics = comparison.quadratics(fitted_factors(self.result, cohort), exact=True)
        subjects = Subjects.of(self.population, cohort, quadratics)
        modes = find_modes(subjects, subjects.rows(self.result.individuals))
        return ShapeHistory(subjects, modes, cohort, outcome.motions, comparison)

    def completed(
        self, history: ShapeHistory, outcome: Outcome, device: torch.device
    ) -> tuple[Result, np.ndarray]:
        """A new result with what it must keep of those shapes; and their squared distances."""
        result, cohort, quadratics = self.result, history.cohort, history.subjects.evidence
        assert isinstance(quadratics, Quadratics) and outcome.squared_distances is not None
        trajectory, factors = shape_trajectory(result), quadratics.values
        points = trajectory.points(factors[:, 0], factors[:, 1:]).numpy()
        trajectory.warn_of_folds(points, cohort)
        fitted = trajectory.meshes(points)
        local = {name: part.numpy() for name, part in quadratics._asdict().items()}
        local |= residuals.measures(cohort, fitted)
        local["fitted_volumes"] = np.array([list(map(volume, x)) for x in fitted.values()]).T

        local["point_variances"] = residuals.point_variances(trajectory.parts, cohort, fitted)
        return with_volume_rates(replace(result, local=local)), outcome.squared_distances

    def history(self, cohort: Cohort, device: torch.device) -> ShapeHistory:
        cohort, motions = prepared_like(self.result, cohort)
        comparison = Comparison(working_on(self.result, device), cohort, device)
        return ShapeHistory(*comparison.subjects(), cohort, motions, comparison)

    def residuals(self) -> pd.DataFrame:
        table, names = self.result.visits.filter(like="distance"), self.result.settings["objects"]
        labels = [f"squared_distance[{name}]" for name in names]
        return table.set_axis(labels, axis=1) if len(names) > 1 else table

    def unexplained(self, subjects: Subjects, fitted: Tensor) -> dict[str, float]:
        evidence = subjects.evidence
        assert isinstance(evidence, Quadratics)
        return {"residual": (evidence.heights / self.population.noise.variances).sum().item()}

    def measures(self) -> tuple[list[str], np.ndarray]:
        pairs = zip(self.result.settings["objects"], self._closed, strict=True)
        local = self.result.local
        labels = [f"{'volume' if closed else 'radius'} of {name}" for name, closed in pairs]
        return labels, np.where(self._closed, local["volumes"], local["radii"])

    def simulate_measures(
        self, rows: pd.DataFrame, plan: Plan, random: np.random.Generator
    ) -> np.ndarray:
        """With the scatter that the fit left in those sizes."""
        objects = shape_trajectory(self.result).observe(rows, plan.times).values()
        pairs, local = zip(objects, self._closed, strict=True), self.result.local
        sizes = [list(map(volume if closed else radius, shapes)) for shapes, closed in pairs]
        left = np.where(self._closed, local["volume_residuals"], local["radius_residuals"])
        own, within = np.sqrt(variance_parts(left - np.nanmean(left, 0), plan.subject[: len(left)]))
        shifts = random.normal(np.nanmean(left, 0), own, (len(plan.design), len(own)))[plan.subject]
        return random.normal(np.transpose(sizes) + shifts, within)

    def forecast_errors(
        self, past: Cohort, future: Cohort, forecasts: pd.DataFrame
    ) -> dict[str, np.ndarray]:
        return forecast_errors(self.result, past, future, forecasts)

    @property
    def _closed(self) -> np.ndarray:
        return np.isfinite(self.result.local["volume_residuals"]).any(0)
