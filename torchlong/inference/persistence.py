"""The part of a subject's residuals that a forecast of numbers carries forward."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.model.model import OUTCOME
from torchlong.model.subjects import Subjects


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
    seen, noise, data = carried_cells(subjects).double(), subjects.model.noise, subjects.data
    residuals = data.observed[0].values - history
    if not noise.gaussian:
        # A level or a limit has no residual, but the slope of its likelihood stands for one.
        stds = noise.report(subjects.values[OUTCOME])[0].value
        residuals = stds.square() * subjects.derivatives(history).slopes
    residuals = torch.where(seen > 0, residuals, 0.0)
    means = data.total(residuals) / (data.total(seen) + 1)
    nearest = data.nearest(subject, times)
    terms = torch.stack([means[subject], residuals[nearest], curves - history[nearest]], -1)
    return terms, (times - data.times[nearest]).abs()


def carried_cells(subjects: Subjects) -> Tensor:
    """``(visits, features)``: those that were seen, of curves to which anything can be added."""
    seen = subjects.data.observed[0].seen
    return seen & seen.new_tensor(subjects.model.noise.unbounded)
