"""Meshes, as they meet a fitted model with own anatomies."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.blocks.outcomes.departures import Rows
from torchlong.data.cohort import Cohort
from torchlong.inference.panels import panel_of
from torchlong.inference.plans import Plan
from torchlong.model.model import CURVE
from torchlong.model.parameters import ValueTree, tensor
from torchlong.model.quantities import POSITIVE, Quantity
from torchlong.model.subjects import Subjects
from torchlong.shapes.anatomy.history import AnatomyHistory, warn_of_failures
from torchlong.shapes.anatomy.law import AnatomyTrajectory
from torchlong.shapes.anatomy.noise import noise_errors
from torchlong.shapes.anatomy.posteriors import Measurement
from torchlong.shapes.anatomy.simulation import with_new_anatomies
from torchlong.shapes.comparisons import Comparison
from torchlong.shapes.effects import SHIFT, RecruitedEffects
from torchlong.shapes.evidence import Departed
from torchlong.shapes.history import ShapeHistory
from torchlong.shapes.kind import Shapes
from torchlong.shapes.new_shapes import prepared_like
from torchlong.shapes.residuals import measures
from torchlong.shapes.results import CHANGES, ShapeResult, is_atlas
from torchlong.shapes.space import Objects

SOURCES_STD = "sources_std"


class ShapesWithAnatomies(Shapes):
    """Sizes are lengths across the shapes, and not in units of the noise."""

    def observed(self) -> tuple[Any, ...]:
        return (
            Departed(*(torch.tensor(self.result.local[x], device="cpu") for x in Departed._fields)),
        )

    def measured(self, found: Any, motions: np.ndarray | None) -> ShapeHistory:
        return _history(self.result, found.under(anatomy_trajectory(self.result)), motions)

    def measured_result(self, history: ShapeHistory) -> tuple[ShapeResult, np.ndarray]:
        assert isinstance(history, AnatomyHistory)
        result, cohort, found = self.result, history.cohort, history.measurement
        trajectory, own = found.trajectory, history.anatomies.own
        layout, design = trajectory.ruler.layout, found.data.visit_design
        fitted = history.anatomies.points(cohort.subjects, cohort.times, design)
        trajectory.warn_of_folds(fitted, cohort)
        net = history.anatomies.points(cohort.subjects, cohort.times) if design.shape[1] else fitted
        curves, ruler = found.measured.curves.points, trajectory.ruler
        local = {name: x.numpy() for name, x in found.evidence._asdict().items()}
        local |= measures(cohort, [*trajectory.meshes(curves.numpy()).values()])
        local |= {"weights": found.weights, "suspects": found.suspects}
        local[CHANGES] = ruler.coefficients(found.measured.series.changes).numpy()
        for name, points in (("fitted_volumes", fitted), ("net_volumes", net)):
            local[name] = trajectory.batched(layout.volumes, torch.from_numpy(points)).numpy()
        across = trajectory.batched(layout.across, curves[found.data.firsts], own.remainders)
        noise = tensor(ruler.harmonics.patterns**2 @ trajectory.variances[0])
        between = across.square().sum(0) / own.weights.any(-1).sum(0)[layout.objects]
        local["point_variances"] = layout.at_points(torch.stack([between, noise])).numpy()
        distances = Comparison(trajectory, found.data, cohort).distances_from(
            torch.from_numpy(fitted)
        )
        result = replace(result, local=local, motions=history.motions, anatomies=history.anatomies)
        return result, distances.numpy()

    def history(self, cohort: Cohort, device: torch.device) -> ShapeHistory:
        cohort, motions = prepared_like(self.result.working_on(device), cohort)
        result, data = self.result.working_on(device), panel_of(self.result.settings, cohort, ())
        found = Measurement.at_modes(anatomy_trajectory(result), data, cohort, result.ages(7))
        warn_of_failures(cohort, found.suspects)
        return _history(result, found, motions)

    def squared_size(self, subjects: Subjects, fitted: Tensor, change: Tensor) -> float:
        return (change @ self._products * change).sum().item()

    def quantities(self, values: ValueTree) -> list[Quantity]:
        """An atlas's first is the root mean square displacement that its sources make."""
        if not is_atlas(self.result):
            return super().quantities(values)
        loadings, objects = values[CURVE]["modulation"], len(self.result.shapes.parts)
        spread = ((loadings @ self._products[1:, 1:] * loadings).sum() / objects).sqrt()
        return [Quantity(SOURCES_STD, spread, bounds=POSITIVE), *super().quantities(values)]

    def described(self) -> list[Quantity]:
        return self.quantities(self.result.values) if is_atlas(self.result) else super().described()

    @cached_property
    def _products(self) -> Tensor:
        """``(f, f)``: of the factors' displacements across the template."""
        trajectory = anatomy_trajectory(self.result)
        across = trajectory.ruler.layout.across(trajectory.ruler.template, trajectory.fields())
        return across * trajectory.ruler.weights(across) @ across.T

    def unexplained(self, subjects: Subjects, fitted: Tensor) -> dict[str, float]:
        ruler = anatomy_trajectory(self.result).ruler
        variances = self.result.local["point_variances"][:, ruler.layout.vertex]
        own, noise = len(self.result.visits) * variances @ ruler.harmonics.weights
        return {"own anatomy": own} | ({} if is_atlas(self.result) else {"residual": noise})

    def widened(self, errors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Add the errors of what the likelihood takes as given.

        Those are the variances of noise and own change, and the spreads of weights and entries.
        """
        if is_atlas(self.result):
            return errors
        result, effects, name = self.result, self.result.model.effects, f"{SHIFT}_std"
        assert isinstance(effects, RecruitedEffects)
        law, count = anatomy_trajectory(result).law, len(result.individuals)
        rows = tensor(result.local["live"]).sum(0) - count
        of_weights = 1 / (2 * law.freedom * rows.clamp(min=1))
        shares = (self._noise_errors() ** 2 + of_weights).sqrt().numpy()
        noise = (shares * result.parameters["noise_std"]).reshape(errors["noise_std"].shape)
        if name in errors:
            explained = effects.explained(result.values["effects"]).item() ** 2
            more = explained / result.parameters[name] / (2 * count) ** 0.5
            errors = errors | {name: np.hypot(errors[name], more)}
        return self._with_turning(errors | {"noise_std": noise})

    def _noise_errors(self) -> Tensor:
        own, (evidence,) = self.result.anatomies, self.observed()
        assert own
        scales, nothing = own.own.scales[own.places(self.result.visits["subject"])], tensor([])
        given = evidence.levers, evidence.bends, evidence.live, nothing, scales, nothing
        rows = Rows(evidence.place, nothing, *given)
        return noise_errors(own.trajectory.outcome, own.trajectory.departures, rows)

    def _clean(self, rows: pd.DataFrame, plan: Plan, random: np.random.Generator) -> Objects:
        trajectory, data = anatomy_trajectory(self.result), plan.panel(self.result)
        factors = trajectory.shifted(trajectory.factors(rows, plan.times), data.visit_design)
        points = trajectory.points(factors).numpy()
        return trajectory.objects(with_new_anatomies(trajectory, points, data, random))


def anatomy_trajectory(result: ShapeResult) -> AnatomyTrajectory:
    assert isinstance(result.shapes, AnatomyTrajectory)
    return result.shapes


def _history(result: ShapeResult, found: Measurement, motions: np.ndarray | None) -> AnatomyHistory:
    """Aligned visits take the poses that were found for them."""
    cohort = found.cohort
    if motions is not None:
        cohort, motions = cohort.moved(found.poses), found.poses @ motions
    return AnatomyHistory(result, *found.cases, cohort, motions, None, found)
