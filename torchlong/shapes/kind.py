"""Meshes, as they meet the paper's fitted model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.blocks.curves.progress import STEPS, TREND
from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.fitting.modes import find_modes
from torchlong.inference.kinds import Drawn, Kind
from torchlong.inference.panels import panel_of
from torchlong.inference.plans import Plan
from torchlong.model.model import CURVE, OUTCOME
from torchlong.model.panel import Panel
from torchlong.model.parameters import ValueTree, tensor
from torchlong.model.quantities import Quantity
from torchlong.model.simulation import draw_subjects
from torchlong.model.subjects import Subjects
from torchlong.shapes import rates, residuals
from torchlong.shapes.average_rates import VOLUME_RATE, AverageRates
from torchlong.shapes.blueprint import CLASS_FREEDOM
from torchlong.shapes.comparisons import Comparison
from torchlong.shapes.evidence import Quadratics
from torchlong.shapes.forecast_errors import forecast_errors
from torchlong.shapes.history import ShapeHistory
from torchlong.shapes.new_shapes import prepared_like
from torchlong.shapes.residuals import radius, variance_parts, volume
from torchlong.shapes.results import ShapeResult, is_atlas
from torchlong.shapes.space import Objects


class Shapes(Kind):
    """A predictive check compares the volumes of closed objects, and the radii of others."""

    result: ShapeResult
    simulations = 60

    def observed(self) -> tuple[Any, ...]:
        return (Quadratics(*(tensor(self.result.local[name]) for name in Quadratics._fields)),)

    def measured(self, found: Any, motions: np.ndarray | None) -> ShapeHistory:
        """The subjects of a fit that has just ended, from what its problem ``found`` of them."""
        result, data = self.result, replace(found.data, observed=(found.evidence,))
        subjects = Subjects(result.model, result.values, data)
        modes = find_modes(subjects, subjects.rows_in(result.individuals))
        return ShapeHistory(result, subjects, modes, found.cohort, motions, found)

    def measured_result(self, history: ShapeHistory) -> tuple[ShapeResult, np.ndarray]:
        """A new result with what it must keep of those shapes; and their squared distances."""
        result, cohort, data = self.result, history.cohort, history.subjects.data
        assert history.comparison
        trajectory, rows = result.shapes, history.subjects.rows_in(result.individuals)
        factors = history.subjects.predict(rows[None])[0]
        points = (trajectory.points(factors) + trajectory.moves(data.visit_design)).numpy()
        trajectory.warn_of_folds(points, cohort)
        fitted = net = trajectory.meshes(points)
        if data.visit_design.shape[1]:
            net = history.observe(cohort.subjects, cohort.times)
        local = {name: part.numpy() for name, part in data.observed[0]._asdict().items()}
        local |= residuals.measures(cohort, [*fitted.values()])
        for name, objects in (("fitted_volumes", fitted), ("net_volumes", net)):
            local[name] = np.array([list(map(volume, x)) for x in objects.values()]).T
        local["point_variances"] = residuals.point_variances(trajectory.parts, cohort, fitted)
        return replace(result, local=local), history.comparison.distances(factors).numpy()

    def history(self, cohort: Cohort, device: torch.device) -> ShapeHistory:
        cohort, motions = prepared_like(self.result.working_on(device), cohort)
        result, data = self.result.working_on(device), panel_of(self.result.settings, cohort, ())
        comparison = Comparison(result.shapes, data, cohort)
        return ShapeHistory(
            result, *comparison.subjects(result.ages(5)), cohort, motions, comparison
        )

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
        rows, labels = draw_subjects(model, values, plan, random, self.result.shapes.possible)
        effects = model.coordinates(values, plan.middles, labels).effects(rows)
        return self.result.trajectory.table(effects, labels), (rows, labels)

    def simulated(
        self, plan: Plan, truth: pd.DataFrame, drawn: np.ndarray, random: np.random.Generator
    ) -> Cohort:
        """Landmarks alone get noise: a current or a varifold with noise is no longer a mesh."""
        result, rows = self.result, truth.loc[plan.subject]
        clean = self._clean(rows, plan, random)
        noise = result.parameters.get("noise_std", [0.0] * len(clean))  # or it is among the anatomy
        stds = zip(result.shapes.parts, np.ravel(noise), strict=True)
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

    def quantities(self, values: ValueTree) -> list[Quantity]:
        changes = () if is_atlas(self.result) else self._average_rates(values)
        return [*super().quantities(values), *changes]

    def described(self) -> list[Quantity]:
        """It does no work on the meshes."""
        names, found = self.result.settings["objects"], super().quantities(self.result.values)
        starts = VOLUME_RATE, "mean_volume", "visit_effect"
        own = ((k, x) for k, x in self.result.parameters.items() if k.startswith(starts))
        return found + [Quantity(name, tensor(value), names) for name, value in own]

    @cached_property
    def _average_rates(self) -> AverageRates:
        return AverageRates(self.result.shapes)

    @property
    def inflation(self) -> float:
        return small_sample_factor(self.subjects)

    @property
    def confounded(self) -> Sequence[str]:
        """Where anatomy hides onsets, every summary says so already."""
        return super().confounded[self.result.settings["anatomy"] == "own" :]

    def freedom(self, identified: int) -> int:
        shapes, tree = self.result.shapes, self.result.model.tree
        size, sources = shapes.deformation.control_points.numel(), shapes.sources
        modulation = sources * (size - 1) - sources * (sources - 1) // 2
        # The frame, the origin of the stages and any stretch of them only repeat the deformation.
        repeated = [x for x in tree.branches[CURVE] if x.name not in (STEPS, TREND)]
        scalars = tree.size - sum(x.size for x in repeated) + shapes.further_parameters
        further = self.result.record.constants.get(CLASS_FREEDOM, shapes.pieces * size)
        momenta = (not is_atlas(self.result)) * shapes.pieces * size
        momenta += (self.result.model.classes - 1) * int(further)
        return self.result.settings["template_dimension"] + size + momenta + modulation + scalars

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
        return self._with_turning(errors | {"noise_std": np.fmax(errors["noise_std"], scattered)})

    def _with_turning(self, errors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The velocity may also turn out of the factors' span, which changes the volume's rate."""
        if is_atlas(self.result):
            return errors
        result, subjects = self.result, self.result.visits["subject"].to_numpy(object)
        count, times = len(result.individuals), pd.Series(result.times)
        lever = (times - times.groupby(subjects).transform("mean")).to_numpy()[:, None]
        left = pd.DataFrame(result.local["volume_residuals"])
        left = left.mask(np.broadcast_to(result.suspects[:, None], left.shape))
        left = left - left.groupby(subjects).transform("mean")
        squares = (
            ((lever * left).groupby(subjects).sum().to_numpy() ** 2).sum(0) * count / (count - 1)
        )
        outside = np.sqrt(squares) / (lever**2).sum()
        rated = (name for name in errors if name.startswith(VOLUME_RATE))
        return errors | {k: np.hypot(errors[k], outside.reshape(errors[k].shape)) for k in rated}

    def completed(self, statistics: dict[str, Any]) -> dict[str, Any]:
        errors = statistics["standard_errors"] | rates.rate_errors(self.result)
        return statistics | {"standard_errors": errors}

    def _clean(self, rows: pd.DataFrame, plan: Plan, random: np.random.Generator) -> Objects:
        return self.result.shapes.observe(rows, plan.times, plan.panel(self.result).visit_design)

    @property
    def _closed(self) -> np.ndarray:
        return np.isfinite(self.result.local["volume_residuals"]).any(0)


def small_sample_factor(subjects: Subjects) -> float:
    """Estimated standard deviations are too small by the means that were estimated with them."""
    return (len(subjects) + 1) / max(1, len(subjects) - 1 - subjects.data.design.shape[1])
