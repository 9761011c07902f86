"""Models bound to a cohort, as the sampler gets them."""

import torch

from torchlong.catalogue import bind
from torchlong.shapes.sampling.visits import Visits
from torchlong.training.jobs import Job

CPU = torch.device("cpu")


def problem_of(model, table, **options):
    job = Job.of(model, table, **options)
    cohort = job.cohort.select(job.cohort.canonical_order())
    return bind(job.model, cohort, Visits.of(cohort, CPU, job.covariates))
