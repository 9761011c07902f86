"""The part of a subject's residuals that a forecast of numbers carries forward."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.models.evidence import Scores
from torchlong.models.laws.features import FeatureLaws
from torchlong.models.population import tensor
from torchlong.models.subjects import Subjects


class Persistence(NamedTuple):
    """``coefficients (features, 3)``, learnt on gaps of up to ``reach``, beyond which they fade."""

    coefficients: Tensor
    reach: float

    def correction(
        self, subjects: Subjects, history: Tensor, subject: Tensor, times: Tensor, curves: Tensor
    ) -> Tensor:
        """To ``curves (visits, features)``. ``history`` is the same at the subjects' own visits."""
        terms, gaps = predictors(subjects, history, subject, times, curves)
        terms[..., 1:] *= (self.reach / gaps).clamp(max=1)[:, None, None]
        return (terms * self.coefficients).sum(-1)


def predictors(
    subjects: Subjects, history: Tensor, subject: Tensor, times: Tensor, curves: Tensor
) -> tuple[Tensor, Tensor]:
    """``(visits, features, 3)``, and the time to the nearest visit.

    They are the subject's mean residual, the residual of the nearest visit, and the change that the
    model expects since then.
    """
    seen = carried_cells(subjects).double()
    residuals = subjects.evidence.values - history
    if isinstance((noise := subjects.population.noise).law, FeatureLaws):
        # A level or a limit has no residual, but the slope of its likelihood stands for one.
        deviations = tensor(subjects.population.result.parameters["noise_std"])
        residuals = deviations.square() * subjects.evidence.slopes(history, noise)
    residuals = torch.where(seen > 0, residuals, 0.0)
    means = subjects.total(residuals[None])[0] / (subjects.total(seen[None])[0] + 1)
    nearest = subjects.nearest(subject, times)
    terms = torch.stack([means[subject], residuals[nearest], curves - history[nearest]], -1)
    return terms, (times - subjects.times[nearest]).abs()


def carried_cells(subjects: Subjects) -> Tensor:
    """``(visits, features)``: those that were seen, of curves to which anything can be added."""
    evidence, law = subjects.evidence, subjects.population.noise.law
    assert isinstance(evidence, Scores)
    return (
        evidence.seen & evidence.seen.new_tensor(law.unbounded)
        if isinstance(law, FeatureLaws)
        else evidence.seen
    )
