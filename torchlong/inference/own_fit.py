"""Finish a fit with own anatomies: measure its subjects, and keep what later questions need."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torchlong.data.cohort import Cohort
from torchlong.inference.anatomy import measures, with_volume_rates
from torchlong.inference.comparisons import Comparison, fitted_factors
from torchlong.inference.own_anatomy import Measurement, anatomy_trajectory
from torchlong.kernels import GaussianKernel
from torchlong.models.anatomy.subjects import OwnAnatomies
from torchlong.models.results import Result


def with_own_anatomies(
    result: Result, cohort: Cohort, device: torch.device
) -> tuple[Result, np.ndarray]:
    """Also each visit's squared distances. Both arguments are in canonical order."""
    trajectory, factors = anatomy_trajectory(result), fitted_factors(result, cohort)
    found = Measurement.at(result, cohort, factors.numpy(), result.individuals)
    layout, fitted = trajectory.ruler.layout, found.anatomies.points(cohort.subjects, cohort.times)
    curves = np.concatenate([x.measured.predicted for x in found.locals])

    local = {name: x.numpy() for name, x in found.evidence._asdict().items() if name != "owner"}
    local |= measures(cohort, trajectory.meshes(curves))
    local |= {"weights": found.weights, "fitted_volumes": np.stack([*map(layout.volumes, fitted)])}
    across = [
        (layout.directions(x.predicted[0]) * x.level.remainder[layout.vertex]).sum(1)
        for _, _, x in found.locals
    ]
    noise = trajectory.law.harmonics.patterns**2 @ trajectory.law.variances()[2]
    local["point_variances"] = np.stack(
        [layout.at_points(np.square(across).mean(0)), layout.at_points(noise)]
    )

    motions = result.motions
    if motions is not None:
        motions, cohort = found.poses @ motions, cohort.moved(found.poses)
    distances = Comparison(result, cohort, device).distances_from(torch.from_numpy(fitted))
    result = replace(result, local=local, motions=motions, anatomies=found.anatomies)
    return with_volume_rates(result), distances.numpy()


def factor_products(result: Result) -> torch.Tensor:
    """``(f, f)``: the mean products of how far a stage and each source move the template."""
    trajectory = anatomy_trajectory(result)
    template, centres, momenta, modulation = trajectory.deformation
    kernel, layout = GaussianKernel(trajectory.deformation_width), trajectory.ruler.layout
    fields = (kernel.matrix(template, centres) @ torch.cat([momenta[None], modulation])).numpy()
    across = (fields[:, layout.vertex] * layout.directions(template.numpy())).sum(-1)
    return torch.from_numpy(across * trajectory.law.harmonics.weights @ across.T)


def left_by_curves(result: Result) -> np.ndarray:
    """In those terms, summed over the visits: the subjects' own anatomies, and the noise."""
    trajectory = anatomy_trajectory(result)
    variances = result.local["point_variances"][:, trajectory.ruler.layout.vertex]
    return len(result.visits) * variances @ trajectory.law.harmonics.weights


def joined_anatomies(
    result: Result, parts: list[tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]]
) -> OwnAnatomies:
    """In the order of the result's individuals, from each process's effects and arrays."""
    effects, *arrays = zip(*parts, strict=True)
    order = pd.Index(pd.concat(effects)["subject"]).get_indexer(result.individuals["subject"])
    ordered = (np.concatenate(x)[order] for x in arrays)
    return OwnAnatomies(anatomy_trajectory(result), result.individuals, *ordered)
