"""Meshes, as they meet a fitted model with own anatomies."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.models.anatomy.history import AnatomyHistory, warn_of_left_out
from torchlong.models.anatomy.posteriors import Measurement, anatomy_trajectory
from torchlong.models.results import Outcome, Result
from torchlong.models.shape.channel import ShapeChannel
from torchlong.models.shape.comparisons import Comparison, fitted_factors
from torchlong.models.shape.history import ShapeHistory
from torchlong.models.shape.new_shapes import prepared_like
from torchlong.models.shape.population import working_on
from torchlong.models.shape.residuals import measures, with_volume_rates
from torchlong.models.subjects import Subjects


class AnatomyChannel(ShapeChannel):
    """Sizes are lengths across the shapes, and not in units of the noise."""

    def measured(self, outcome: Outcome, device: torch.device) -> ShapeHistory:
        result, cohort = self.result, outcome.prepared
        assert cohort is not None
        factors = fitted_factors(result, cohort).numpy()
        found = Measurement.at(result, cohort, factors, result.individuals)
        return _history(found, outcome.motions)

    def completed(
        self, history: ShapeHistory, outcome: Outcome, device: torch.device
    ) -> tuple[Result, np.ndarray]:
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
        found = Measurement.at_modes(working_on(self.result, device), cohort)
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


def _history(found: Measurement, motions: np.ndarray | None) -> AnatomyHistory:
    """Aligned visits take the poses that were found for them."""
    cohort = found.cohort
    if motions is not None:
        cohort, motions = cohort.moved(found.poses), found.poses @ motions
    return AnatomyHistory(found.subjects, found.modes, cohort, motions, None, found)
