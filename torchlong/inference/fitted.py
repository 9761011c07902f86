"""A result's own subjects, or new ones, ready for inference."""

import numpy as np
import pandas as pd
import torch

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.inference.modes import Modes, find_modes
from torchlong.inference.population import (
    GeodesicPopulation,
    PiecewisePopulation,
    Population,
    tensor,
)
from torchlong.inference.shapes import ShapePopulation
from torchlong.inference.subjects import Evidence, Lines, Quadratics, Scores, Subjects
from torchlong.models.covariates import design, stored
from torchlong.models.geodesic.trajectory import GeodesicTrajectory
from torchlong.models.piecewise.trajectory import PiecewiseTrajectory
from torchlong.models.results import Result


def population_of(result: Result) -> Population:
    if isinstance(result.trajectory, GeodesicTrajectory):
        return GeodesicPopulation(result, result.trajectory)
    if isinstance(result.trajectory, PiecewiseTrajectory):
        return PiecewisePopulation(result, result.trajectory)
    return ShapePopulation(result)


def fitted_subjects(result: Result) -> tuple[Subjects, Modes]:
    """Those of the fit, with their modes."""
    if not len(result.visits):
        raise InputError("This model came without subjects. Give it a table of visits.")
    evidence: Evidence
    subject = pd.factorize(result.visits["subject"], True)[0]
    if result.anatomies:
        stored_parts = (tensor(result.local[name]) for name in Lines._fields[:-1])
        evidence = Lines._make([*stored_parts, torch.from_numpy(subject)])
    elif result.observed is None:
        evidence = Quadratics(*(tensor(result.local[name]) for name in Quadratics._fields))
    else:
        evidence = Scores.of(result.observed, noise_weights(result))
    order = np.lexsort((*evidence.values.T.numpy(), result.visits["time"], subject))
    evidence = type(evidence)(*(part[torch.from_numpy(order)] for part in evidence))
    subjects = Subjects.of(
        population_of(result), result.visits.iloc[order], evidence, result.subject_design()
    )
    effects = result.individuals.set_index("subject").loc[subjects.names, result.trajectory.names]
    return subjects, find_modes(
        subjects, subjects.population.coordinates(tensor(effects), subjects.middles)
    )


def scored_subjects(result: Result, cohort: Cohort) -> tuple[Subjects, Modes]:
    """Those of a cohort of numbers, in its canonical order, with their modes."""
    assert cohort.values is not None
    visits = pd.DataFrame({"subject": cohort.subjects, "time": cohort.times})
    table = design(stored(result.settings), cohort)
    scores = Scores.of(cohort.values, noise_weights(result))
    subjects = Subjects.of(population_of(result), visits, scores, table)
    return subjects, find_modes(subjects)


def noise_weights(result: Result) -> torch.Tensor:
    """``(features,)``: how often each counts in a squared residual."""
    ones = tensor(np.ones(len(result.columns.features)))
    trajectory = result.trajectory
    return (
        trajectory.manifold.noise_weights(ones)
        if isinstance(trajectory, GeodesicTrajectory)
        else ones
    )
