"""Simulated cohorts of any size, ready to iterate on, without the wait for their start."""

import statistics
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import simulators
import synthetic
import torch

import torchlong as tl
from torchlong.data.covariates import Covariate
from torchlong.recipes.problem import Problem
from torchlong.sampler import saem
from torchlong.sampler.protocol import Values
from torchlong.sampler.settings import Settings
from torchlong.shapes.anatomy.problem import AnatomyProblem
from torchlong.shapes.problem import ShapeProblem
from torchlong.workers import ALONE, Workers

CPU, ORIGINALS, VISITS = torch.device("cpu"), 10, 8


def bound(
    model: Any,
    cohort: tl.Cohort,
    covariates: Sequence[Covariate] = (),
    device: torch.device = CPU,
    start: Values | None = None,
) -> Problem | ShapeProblem:
    """Any model, ready for the sampler in one process. The cohort is in its canonical order."""
    if not isinstance(model, tl.ShapeModel):
        return Problem(model, cohort, covariates, start=start, device=device)
    kind = AnatomyProblem if model.anatomy == "own" else ShapeProblem
    return kind(model, cohort, covariates, start=start, device=device)


def shapes(subjects: int, workers: Workers = ALONE) -> ShapeProblem:
    """Copies of ten subjects, each with eight meshes of 700 triangles."""
    few = synthetic.hippocampi(ORIGINALS, VISITS, sources=4, triangles=700).cohort
    model = tl.ShapeModel(
        distance="current", distance_width=5, deformation_width=10, anatomy="sources"
    )
    start, copies = bound(model, few).start, subjects // ORIGINALS
    names = tuple(f"{k:05d}{name}" for k in range(copies) for name in few.subjects)
    many = replace(few.select([*range(len(few))] * copies), subjects=names)
    start |= {name: x.repeat(copies, 1) for name, x in start.items() if name.endswith(" rows")}
    return ShapeProblem(model, many, start=start, workers=workers, members=_members(many, workers))


def scores(subjects: int, workers: Workers = ALONE) -> Problem:
    """Four logistic scores at three to seven visits, with two sources."""
    cohort = tl.read_cohort(simulators.propagation(0, subjects)[0])
    cohort = cohort.select(cohort.canonical_order())
    members = _members(cohort, workers)
    return Problem(tl.LogisticModel(sources=2), cohort, workers=workers, members=members)


def _members(cohort: tl.Cohort, workers: Workers) -> torch.Tensor | None:
    places = np.unique(np.array(cohort.subjects, object), return_inverse=True)[1]
    own = torch.from_numpy(np.unique(places[workers.deal(cohort.subjects)]))
    return own if workers.size > 1 else None


class Chain:
    def __init__(self, problem: Problem | ShapeProblem) -> None:
        settings = replace(Settings(start_rounds=0), **problem.schedule)
        generator = torch.Generator().manual_seed(0)
        state = saem.start(problem.density, problem.latent, problem.parameters, settings)
        self._loop = saem.estimate(saem.begin(state, generator), settings, generator)

    def seconds(self, count: int) -> float:
        """The median of so many iterations."""
        taken = []
        for _ in range(count):
            began = time.perf_counter()
            next(self._loop)
            taken.append(time.perf_counter() - began)
        return statistics.median(taken)
