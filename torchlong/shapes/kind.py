"""Meshes, as they meet the paper's fitted model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.fitting.modes import find_modes
from torchlong.inference.kinds import Drawn, Kind
from torchlong.inference.plans import Plan
from torchlong.model.model import CURVE, OUTCOME
from torchlong.model.panel import Panel
from torchlong.model.parameters import tensor
from torchlong.model.quantities import Quantity
from torchlong.model.subjects import Subjects
from torchlong.shapes import rates, residuals
from torchlong.shapes.comparisons import Comparison, fitted_factors
from torchlong.shapes.evidence import Quadratics
from torchlong.shapes.factors import VOLUME_RATE
from torchlong.shapes.forecast_errors import forecast_errors
from torchlong.shapes.history import ShapeHistory
from torchlong.shapes.new_shapes import prepared_like
from torchlong.shapes.residuals import radius, variance_parts, volume, with_volume_rates
from torchlong.shapes.results import Estimated, ShapeResult
from torchlong.shapes.trajectory import Objects


class Shapes(Kind):
    """A predictive check compares the volumes of closed objects, and the radii of others."""

    result: ShapeResult
    simulations = 60

    def observed(self) -> tuple[Any, ...]:
        return (Quadratics(*(tensor(self.result.local[name]) for name in Quadratics._fields)),)

    def measured(self, estimated: Estimated, device: torch.device) -> ShapeHistory:
        """The subjects of a fit that has just ended, at their estimated effects."""
        result, cohort = self.result, estimated.prepared
        comparison = Comparison(result, cohort, device)
        quadratics = comparison.quadratics(fitted_factors(result, cohort), exact=True)
        subjects = self.subjects_of(cohort, quadratics)
        modes = find_modes(subjects, subjects.rows_in(result.individuals))
        return ShapeHistory(result, subjects, modes, cohort, estimated.motions, comparison)

    def measured_result(
        self, history: ShapeHistory, estimated: Estimated, device: torch.device
    ) -> tuple[ShapeResult, np.ndarray]:
        """A new result with what it must keep of those shapes; and their squared distances."""
        result, cohort, (quadratics,) = self.result, history.cohort, history.subjects.data.observed
        assert estimated.squared_distances is not None
        trajectory, factors = result.shapes, quadratics.values
        points = trajectory.points(factors[:, 0], factors[:, 1:]).numpy()
        trajectory.warn_of_folds(points, cohort)
        fitted = trajectory.meshes(points)
        local = {name: part.numpy() for name, part in quadratics._asdict().items()}
        local |= residuals.measures(cohort, fitted)
        local["fitted_volumes"] = np.array([list(map(volume, x)) for x in fitted.values()]).T
        local["point_variances"] = residuals.point_variances(trajectory.parts, cohort, fitted)
        return with_volume_rates(replace(result, local=local)), estimated.squared_distances

    def history(self, cohort: Cohort, device: torch.device) -> ShapeHistory:
        cohort, motions = prepared_like(self.result, cohort)
        comparison = Comparison(self.result.working_on(device), cohort, device)
        return ShapeHistory(comparison.result, *comparison.subjects(), cohort, motions, comparison)

    def residuals(self) -> pd.DataFrame:
        table, names = self.result.visits.filter(like="distance"), self.result.settings["objects"]
        labels = [f"squared_distance[{name}]" for name in names]
        return table.set_axis(labels, axis=1) if len(names) > 1 else table

    def unexplained(self, subjects: Subjects, fitted: Tensor) -> dict[str, float]:
        heights, stds = subjects.data.observed[0].heights, self.result.values[OUTCOME]["std"]
        return {"residual": (heights / stds.square()).sum().item()}

    def new_subjects(self, plan: Panel, random: np.random.Generator) -> Drawn:
        """One whose shapes would fold is drawn again."""
        model, values = self.result.model, self.result.values
        rows, _ = model.draw_subjects(values, plan, random, self.result.shapes.possible)
        effects = model.coordinates(values, plan.middles, None).effects(rows)
        return self.result.trajectory.table(effects), (rows, None)

    def simulated(
        self, plan: Plan, truth: pd.DataFrame, drawn: np.ndarray, random: np.random.Generator
    ) -> Cohort:
        """Landmarks alone get noise: a current or a varifold with noise is no longer a mesh."""
        result, rows = self.result, truth.loc[plan.subject]
        clean = self._clean(rows, plan, random)
        stds = zip(result.shapes.parts, result.values[OUTCOME]["std"].tolist(), strict=True)
        noisy = clean | {
            part.name: tuple(
                Shape(random.normal(x.points.numpy(), std), x.cells) for x in clean[part.name]
            )
            for part, std in stds
            if part.paired
        }
        return result.cohort(rows["subject"], plan.times, noisy, truth)

    def measures(self) -> tuple[list[str], np.ndarray]:
        pairs = zip(self.result.settings["objects"], self._closed, strict=True)
        local = self.result.local
        labels = [f"{'volume' if closed else 'radius'} of {name}" for name, closed in pairs]
        return labels, np.where(self._closed, local["volumes"], local["radii"])

    def simulated_measures(
        self, plan: Plan, truth: pd.DataFrame, drawn: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """With the scatter that the fit left in those sizes."""
        objects = self.result.shapes.observe(truth.iloc[plan.subject], plan.times).values()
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
    def derived(self) -> Sequence[str]:
        return [*super().derived, *self.result.individuals.filter(regex="^volume_change_")]

    def described(self) -> list[Quantity]:
        """Also the rates, and the shares of any classes. It does no work on the meshes."""
        result, found = self.result, []
        for name, block in result.model.blocks.items():
            found += [] if name == CURVE else block.report(result.values[name])
        for name, value in result.parameters.items():
            if name in (VOLUME_RATE, rates.MEAN_RATE, rates.MEAN_PERCENT):
                found.append(Quantity(name, tensor(value), result.settings["objects"]))
            elif name.startswith("share["):
                found.append(Quantity(name, tensor(value), bounds=(0.0, 1.0)))
        return found

    @property
    def inflation(self) -> float:
        return small_sample_factor(self.subjects)

    @property
    def confounded(self) -> Sequence[str]:
        """Where anatomy hides onsets, every summary says so already."""
        return super().confounded[bool(self.result.shapes.hidden_onset) :]

    def freedom(self, identified: int) -> int:
        shapes, tree = self.result.shapes, self.result.model.tree
        size, sources = shapes.deformation.momenta.numel(), shapes.sources
        modulation = sources * (size - 1) - sources * (sources - 1) // 2
        scalars = tree.size - tree.of(CURVE).size + shapes.further_parameters
        return self.result.settings["template_dimension"] + 2 * size + modulation + scalars

    def widened(self, errors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Add what the scatter between subjects shows, and the noise's assumed dimension hides."""
        result, subjects = self.result, self.result.visits["subject"].to_numpy(object)
        count = len(result.individuals)
        heights, counts = (
            result.local[x] / result.local[x].mean(0) for x in ("heights", "dimensions")
        )
        excess = heights - counts
        totals = pd.DataFrame(excess).groupby(subjects).sum().to_numpy()
        share = np.sqrt((totals**2).sum(0) * count / (count - 1)) / len(excess) / 2
        scattered = (share * result.values[OUTCOME]["std"].numpy()).reshape(
            errors["noise_std"].shape
        )
        errors = errors | {"noise_std": np.fmax(errors["noise_std"], scattered)}
        if hidden := result.shapes.hidden_onset:  # it may be anything from 0 to twice as large
            doubt = hidden * result.parameters["time_shift_std"]
            errors["time_shift_std"] = np.hypot(errors["time_shift_std"], doubt)
        if VOLUME_RATE in errors:  # the velocity may also turn out of the factors' span
            stages = pd.Series(result.local["values"][:, 0])
            lever = (stages - stages.groupby(subjects).transform("mean")).to_numpy()[:, None]
            pulls = pd.DataFrame(lever * result.local["volume_residuals"]).groupby(subjects).sum()
            squares = (pulls.to_numpy() ** 2).sum(0) * count / (count - 1)
            outside = np.sqrt(squares) / (lever**2).sum()
            extra = outside.reshape(errors[VOLUME_RATE].shape)
            errors[VOLUME_RATE] = np.hypot(errors[VOLUME_RATE], extra)
        return errors

    def completed(self, statistics: dict[str, Any]) -> dict[str, Any]:
        errors = statistics["standard_errors"] | rates.rate_errors(self.result)
        return statistics | {"standard_errors": errors}

    def _clean(self, rows: pd.DataFrame, plan: Plan, random: np.random.Generator) -> Objects:
        return self.result.shapes.observe(rows, plan.times)

    @property
    def _closed(self) -> np.ndarray:
        return np.isfinite(self.result.local["volume_residuals"]).any(0)


def small_sample_factor(subjects: Subjects) -> float:
    """Estimated standard deviations are too small by the means that were estimated with them."""
    return (len(subjects) + 1) / max(1, len(subjects) - 1 - subjects.data.design.shape[1])
