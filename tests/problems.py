"""Models bound to a cohort, as the sampler gets them; and a test of a model's simulation."""

import numpy as np
import torch
from iterations import bound

from torchlong.model.parameters import tensor
from torchlong.training.jobs import Job


def problem_of(model, table, **options):
    job = Job.of(model, table, **options)
    return bound(job.model, job.cohort.select(job.cohort.canonical_order()), job.covariates)


def mean_scores(tree, values, log_density):
    """Each parameter's, in its standard errors. They are zero if the draws have that density."""
    changes = torch.stack(
        [
            log_density(tree.moved(values, axis)) - log_density(tree.moved(values, -axis))
            for axis in 1e-5 * torch.eye(tree.size, dtype=torch.float64)
        ]
    )
    return changes.mean(1).abs() / (changes.std(1) / changes.shape[1] ** 0.5 + 1e-11)


def score_ratios(fit, count):
    """Those of a simulated cohort's joint density: at the fit's values, and a little off them."""
    result, cohort = fit._result, fit.simulate(count)
    scores = result.model.noise.scores(np.asarray(cohort.values), cohort.censored)
    subjects = result.kind.subjects_of(cohort, scores)
    if hazard := result.model.hazard:
        data = subjects.data.with_events(
            tensor(hazard.columns.read(cohort)), result.model.is_serial
        )
        data = data.at_risk_since(hazard.start)
        subjects = type(subjects)(result.model, result.values, data)
    effects, labels = result.trajectory.effects_in(cohort.truth)

    def log_density(values):
        moved = subjects.given(labels).under(values)
        return moved.height(moved.rows(effects)) - moved._log_chance_to_enter

    tree = result.model.tree
    astray = tree.moved(result.values, torch.full_like(tree.scales, 0.1))
    return [mean_scores(tree, x, log_density) for x in (result.values, astray)]
