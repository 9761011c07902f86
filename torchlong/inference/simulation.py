"""New subjects, drawn from a fitted model."""

from dataclasses import replace

import numpy as np

from torchlong.data.cohort import Cohort
from torchlong.inference.plans import Plan
from torchlong.inference.results import Result
from torchlong.model.simulation import draw_cohort


def simulate(result: Result, count: int, seed: int) -> Cohort:
    """New subjects, each with the times and covariates of a fitted subject drawn at random.

    In a joint model, their visits end with their own event.
    A model that came without subjects has them seen five times, one unit of time apart.
    """
    model, random = result.model, np.random.default_rng(seed)
    plan = Plan.fitted(result, random) if len(result.visits) else _made_up(result)
    plan = plan.picked(random.integers(len(plan.design), size=count))
    truth, subjects = result.kind.new_subjects(panel := plan.panel(result), random)
    truth.insert(0, "subject", [f"simulated-{k + 1:0{len(str(count))}d}" for k in range(count)])
    _, _, observed, ends, had = draw_cohort(model, result.values, panel, random, subjects)
    plan = plan.take(kept := plan.times <= ends[plan.subject])
    cohort = result.kind.simulated(plan, truth, observed[0][kept], random)
    others = plan.others(result)
    if model.hazard:
        given = ends[plan.subject], had[plan.subject], model.hazard.causes
        others = others.join(model.hazard.columns.write(*given))
    return replace(cohort, others=others) if others.shape[1] else cohort


def _made_up(result: Result) -> Plan:
    times = result.ages(21)[:, None] + np.arange(-2.0, 3)
    subject = np.arange(len(times)).repeat(times.shape[1])
    return Plan(subject, times.ravel(), 0 * subject, np.zeros((len(times), 0)), times[:, -1])
