"""Simulated cohorts of any size, ready to iterate on, without the wait for their start."""

import statistics
import time
from dataclasses import replace

import numpy as np
import simulators
import synthetic
import torch

import torchlong as tl
from torchlong.catalogue import bind
from torchlong.inference.results import Problem
from torchlong.shapes.sampling.visits import Visits
from torchlong.sampler import saem
from torchlong.sampler.settings import Settings
from torchlong.workers import ALONE, Workers

CPU, ORIGINALS, VISITS = torch.device("cpu"), 10, 8


def shapes(subjects: int, workers: Workers = ALONE) -> Problem:
    """Copies of ten subjects, each with eight meshes of 700 triangles."""
    few = synthetic.hippocampi(ORIGINALS, VISITS, sources=4, triangles=700).cohort
    model = tl.ShapeModel(
        distance="current", distance_width=5, deformation_width=10, anatomy="sources"
    )
    start, copies = bind(model, few, Visits.of(few, CPU)).start, subjects // ORIGINALS
    names = tuple(f"{k:05d}{name}" for k in range(copies) for name in few.subjects)
    many = replace(few.select([*range(len(few))] * copies), subjects=names)
    visits = Visits.of(many, CPU).share(workers, workers.deal(names))
    start["individual"] = start["individual"].repeat(copies, 1)[visits.members]
    return bind(model, many, visits, start)


def scores(subjects: int, workers: Workers = ALONE) -> Problem:
    """Four logistic scores at three to seven visits, with two sources."""
    cohort = tl.read_cohort(simulators.propagation(0, subjects)[0])
    cohort = cohort.select(cohort.canonical_order())
    visits = Visits.of(cohort, CPU).share(workers, workers.deal(np.array(cohort.subjects)))
    return bind(tl.LogisticModel(sources=2), cohort, visits)


class Chain:
    def __init__(self, problem: Problem) -> None:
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
