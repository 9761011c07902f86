"""Likelihood evaluations that each sampler needs to reach the same fit, from the same start.

An evaluation is one pass over all visits. With its gradient it costs about two, and counts so.
"""

import statistics
import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from unittest import mock

import simulators
import synthetic
import torch
from iterations import bound
from quadrature import Quadrature

import torchlong as tl
from torchlong.model.quantities import as_report
from torchlong.model.reporting import quantities
from torchlong.recipes.problem import Problem
from torchlong.sampler import saem
from torchlong.sampler.protocol import Densities
from torchlong.sampler.settings import SAMPLERS

VARIANTS = {
    "as it is": {},
    "no tempering": {"temperature": 1.0},
    "no adaptation": {"adapt_every": 0},
}
Loss = Callable[[saem.State], float]


def evaluations(
    problem: Problem,
    sampler: str,
    changes: dict,
    loss: Loss,
    levels: list[float],
    most: int,
    seed: int,
) -> list[float]:
    """Until the loss first falls to each level; infinite if it does not within ``most``."""
    settings = replace(
        SAMPLERS[sampler], **(problem.schedule if sampler == "fast" else {}) | changes
    )
    model, generator = problem.density, torch.Generator().manual_seed(seed)
    original, spent, due = model.densities, 0, 0.0

    def counted(*arguments: object) -> Densities:
        nonlocal spent
        spent += 1 + (result := original(*arguments)).likelihood.requires_grad
        return result

    reached = [float("inf")] * len(levels)
    with mock.patch.object(model, "densities", counted):
        state = saem.start(model, problem.latent, problem.parameters, settings)
        for iteration in count(1):
            state, _ = saem.iterate(state, settings, iteration, None, generator)
            if iteration % settings.review_every == 0:
                state = saem._reshape_proposals(state, settings, iteration // settings.review_every)
            if spent >= due:
                due, now = 1.15 * spent, loss(state)
                reached = [
                    min(n, spent) if now <= x else n for n, x in zip(reached, levels, strict=True)
                ]
            if spent > most or max(reached) <= spent:
                break
    return reached


def compare(problem: Problem, loss: Loss, levels: list[float], most: int, seeds: int) -> None:
    for sampler in SAMPLERS:
        for name, changes in VARIANTS.items():
            runs = [
                evaluations(problem, sampler, changes, loss, levels, most, k) for k in range(seeds)
            ]
            medians = map(statistics.median, zip(*runs, strict=True))
            words = (f"over {most:,}" if n > 1.2 * most else f"{n:,.0f}" for n in medians)
            print(f"  {sampler}, {name}: {'; '.join(words)}", flush=True)


def main() -> None:
    warnings.simplefilter("ignore")
    visits = simulators.one_score(0)[0]
    exact, problem = Quadrature(visits), bound(tl.LogisticModel(), tl.read_cohort(visits))
    highest = exact.maximum(simulators.LOGISTIC)

    def lost(state: saem.State) -> float:
        latent = state.latent._replace(population=state.target.means)
        values = problem.estimate(latent, state.target.parameters).values
        return highest - exact.log_likelihood(as_report(quantities(problem.model, values)))

    print("One logistic score, to within 10 and 2 of the maximum log-likelihood; median of 3 seeds")
    compare(problem, lost, [10, 2], 15_000, 3)

    model = tl.ShapeModel(sources=2, deformation_width=1.0, anatomy="sources")
    cohort = synthetic.outlines(14, 3, 2).cohort
    best = tl.fit(model, cohort, progress=False).parameters["noise_std"]
    shapes = bound(model, cohort)

    def excess(state: saem.State) -> float:
        watched = shapes.density.watch(state.latent, state.target.parameters, {})
        return watched["noise_std"].value.item() / best - 1

    print("Outlines, to within 50% and 5% of the default fit's noise_std")
    compare(shapes, excess, [0.5, 0.05], 15_000, 1)


if __name__ == "__main__":
    main()
