"""A result's own subjects, or new ones, ready for inference."""

import numpy as np
import pandas as pd
import torch

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.inference.modes import Modes, find_modes
from torchlong.models.catalogue import population_of
from torchlong.models.covariates import design, stored
from torchlong.models.evidence import Scores
from torchlong.models.population import (
    tensor,
)
from torchlong.models.results import Result
from torchlong.models.subjects import Subjects


def fitted_subjects(result: Result) -> tuple[Subjects, Modes]:
    """Those of the fit, with their modes."""
    if not len(result.visits):
        raise InputError("This model came without subjects. Give it a table of visits.")
    population = population_of(result)
    evidence, subject = population.evidence(), pd.factorize(result.visits["subject"], True)[0]
    order = np.lexsort((*evidence.values.T.numpy(), result.visits["time"], subject))
    evidence = type(evidence)(*(part[torch.from_numpy(order)] for part in evidence))
    subjects = Subjects.of(population, result.visits.iloc[order], evidence, result.subject_design())
    effects = result.individuals.set_index("subject").loc[subjects.names, result.trajectory.names]
    return subjects, find_modes(
        subjects, subjects.population.coordinates(tensor(effects), subjects.middles)
    )


def scored_subjects(result: Result, cohort: Cohort) -> tuple[Subjects, Modes]:
    """Those of a cohort of numbers, in its canonical order, with their modes."""
    assert cohort.values is not None
    visits = pd.DataFrame({"subject": cohort.subjects, "time": cohort.times})
    table = design(stored(result.settings), cohort)
    scores = Scores.of(cohort.values)
    subjects = Subjects.of(population_of(result), visits, scores, table)
    return subjects, find_modes(subjects)
