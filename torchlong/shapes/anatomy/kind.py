"""Meshes, as they meet a fitted model with own anatomies."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.blocks.clocks.onset import PACE
from torchlong.data.cohort import Cohort
from torchlong.inference.kinds import Drawn
from torchlong.inference.plans import Plan
from torchlong.model.model import EFFECTS
from torchlong.model.panel import Panel
from torchlong.model.parameters import tensor
from torchlong.model.subjects import Subjects
from torchlong.shapes.anatomy.history import AnatomyHistory, warn_of_left_out
from torchlong.shapes.anatomy.posteriors import Measurement, anatomy_trajectory
from torchlong.shapes.comparisons import Comparison, fitted_factors
from torchlong.shapes.evidence import Lines
from torchlong.shapes.history import ShapeHistory
from torchlong.shapes.kind import Shapes
from torchlong.shapes.new_shapes import prepared_like
from torchlong.shapes.residuals import measures, with_volume_rates
from torchlong.shapes.results import Estimated, ShapeResult
from torchlong.shapes.trajectory import Objects


class ShapesWithAnatomies(Shapes):
    """Sizes are lengths across the shapes, and not in units of the noise."""

    def observed(self) -> tuple[Any, ...]:
        owner = torch.from_numpy(pd.factorize(self.result.visits["subject"], True)[0])
        return (Lines._make([*(tensor(self.result.local[x]) for x in Lines._fields[:-1]), owner]),)

    def measured(self, estimated: Estimated, device: torch.device) -> ShapeHistory:
        result, cohort = self.result, estimated.prepared
        factors = fitted_factors(result, cohort).numpy()
        found = Measurement.at(result, cohort, factors, result.individuals)
        return _history(found, estimated.motions)

    def measured_result(
        self, history: ShapeHistory, estimated: Estimated, device: torch.device
    ) -> tuple[ShapeResult, np.ndarray]:
        assert isinstance(history, AnatomyHistory)
        result, cohort, found = self.result, history.cohort, history.measurement
        trajectory = anatomy_trajectory(result)
        layout = trajectory.ruler.layout
        fitted = found.anatomies.points(cohort.subjects, cohort.times)
        trajectory.warn_of_folds(fitted, cohort)
        curves = np.concatenate([x.measured.predicted for x in found.locals])

        local = {name: x.numpy() for name, x in found.evidence._asdict().items() if name != "owner"}
        local |= measures(cohort, trajectory.meshes(curves))
        local |= {
            "weights": found.weights,
            "fitted_volumes": np.stack([*map(layout.volumes, fitted)]),
        }
        across = [
            (layout.directions(x.predicted[0]) * x.level.remainder[layout.vertex]).sum(1)
            for x in (one.measured for one in found.locals)
        ]
        noise = trajectory.law.harmonics.patterns**2 @ trajectory.law.variances()[2]
        seen = np.isfinite([one.measured.level.sizes for one in found.locals]).sum(0)
        between = layout.at_points(np.square(across).sum(0) / seen[layout.objects])
        local["point_variances"] = np.stack([between, layout.at_points(noise)])

        distances = Comparison(result, cohort, device).distances_from(torch.from_numpy(fitted))
        result = replace(result, local=local, motions=history.motions, anatomies=found.anatomies)
        return with_volume_rates(result), distances.numpy()

    def history(self, cohort: Cohort, device: torch.device) -> ShapeHistory:
        cohort, motions = prepared_like(self.result, cohort)
        found = Measurement.at_modes(self.result.working_on(device), cohort)
        warn_of_left_out(cohort, found.weights)
        return _history(found, motions)

    def squared_size(self, subjects: Subjects, fitted: Tensor, change: Tensor) -> float:
        trajectory = anatomy_trajectory(self.result)
        layout, template = trajectory.ruler.layout, trajectory.deformation.template.numpy()
        across = (trajectory.fields().numpy()[:, layout.vertex] * layout.directions(template)).sum(
            -1
        )
        products = torch.from_numpy(across * trajectory.law.harmonics.weights @ across.T)
        return (change @ products * change).sum().item()

    def unexplained(self, subjects: Subjects, fitted: Tensor) -> dict[str, float]:
        trajectory = anatomy_trajectory(self.result)
        variances = self.result.local["point_variances"][:, trajectory.ruler.layout.vertex]
        own, noise = len(self.result.visits) * variances @ trajectory.law.harmonics.weights
        return {"own anatomy": own, "residual": noise}

    def new_subjects(self, plan: Panel, random: np.random.Generator) -> Drawn:
        """With latent classes, each has a class's pattern and pace."""
        result, drawn = self.result, super().new_subjects(plan, random)
        if not (classes := anatomy_trajectory(result).classes):
            return drawn
        usual = plan.design @ result.values[EFFECTS]["coefficients"]
        stds = result.values[EFFECTS]["std"]
        table = classes.drawn(drawn[0], usual[:, PACE].numpy(), stds[PACE].item(), random)
        warp = result.model.coordinates(result.values, plan.middles, None)
        return table, (warp.rows(tensor(table[result.effects])), None)

    def completed(self, statistics: dict[str, Any]) -> dict[str, Any]:
        classes, statistics = anatomy_trajectory(self.result).classes, super().completed(statistics)
        return classes.added_to(statistics) if classes else statistics

    def _clean(self, rows: pd.DataFrame, plan: Plan, random: np.random.Generator) -> Objects:
        assert self.result.anatomies
        return self.result.anatomies.simulate(rows, plan.times, plan.design, random)


def _history(found: Measurement, motions: np.ndarray | None) -> AnatomyHistory:
    """Aligned visits take the poses that were found for them."""
    cohort = found.cohort
    if motions is not None:
        cohort, motions = cohort.moved(found.poses), found.poses @ motions
    return AnatomyHistory(found.result, found.subjects, found.modes, cohort, motions, None, found)
