"""How much of what a model of numbers leaves unexplained lasts until the next visit.

The fit's own visits are forecast from those before them. Their errors are regressed, feature by
feature, on three clues: the subject's mean residual, the residual of the nearest visit, and the
change that the model expects since then. If the model holds, none of these says anything, and
forecasts stay exactly the model's.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchlong.inference import importance
from torchlong.inference.fitted import fitted_subjects
from torchlong.inference.modes import find_modes
from torchlong.models.evidence import Scores
from torchlong.models.results import Result
from torchlong.models.subjects import Subjects

_MOST_FORECASTS = 2000
_DRAWS = 128
_PRIOR_STD = 0.3  # of a coefficient
_SIGNIFICANCE = 0.001


class Persistence(NamedTuple):
    """``coefficients (features, 3)``, learnt on gaps of up to ``reach``, beyond which they fade."""

    coefficients: Tensor
    reach: float

    def correction(
        self, subjects: Subjects, history: Tensor, subject: Tensor, times: Tensor, curves: Tensor
    ) -> Tensor:
        """To ``curves (visits, features)``. ``history`` is the same at the subjects' own visits."""
        clues, gaps = _clues(subjects, history, subject, times, curves)
        clues[..., 1:] *= (self.reach / gaps).clamp(max=1)[:, None, None]
        return (clues * self.coefficients).sum(-1)


def persistence(result: Result) -> Persistence | None:
    """``None`` if the clues do no better than chance, or a sum could be an impossible value."""
    if result.noise_law:
        return None
    if result.observed is None or not len(result.visits) or not result.settings.get("flat", True):
        return None
    everyone = fitted_subjects(result)[0]
    later = (everyone.subject.diff() == 0) & (everyone.times.diff() > 0)
    targets = later.nonzero()[:, 0] + 1
    targets = targets[:: -(-len(targets) // _MOST_FORECASTS)]
    pasts, random = everyone.before(targets), np.random.default_rng(0)

    proposal, parts = importance.adapt(pasts, find_modes(pasts), random), []
    for chosen, some, draws in importance.sample(pasts, proposal, _DRAWS, random):
        rows, times, own = (
            draws.resampled(_DRAWS, random),
            everyone.times[targets[chosen]],
            chosen - chosen[0],
        )
        curves = some.predict(rows, own, times).mean(0)
        parts.append((curves, *_clues(some, some.predict(rows).mean(0), own, times, curves)))
    curves, clues, gaps = (torch.cat(part) for part in zip(*parts, strict=True))

    assert isinstance(everyone.evidence, Scores)
    seen = everyone.evidence.seen[targets]
    errors = (everyone.evidence.values[targets] - curves) * seen
    scales = (errors.square().sum(0) / seen.sum(0)).sqrt()
    design = (clues * (seen / scales)[..., None]).movedim(1, 0).nan_to_num(0.0)
    pulls = design.mT * (errors / scales).T[:, None].nan_to_num(0.0)
    ridge = torch.diag(design.new_full((3,), _PRIOR_STD**-2))
    # A score test with the pulls' own covariance: long forecasts err more, and features together.
    total, flat = pulls.sum(-1), pulls.flatten(0, 1)
    scatter = flat @ flat.T + torch.block_diag(*[ridge] * len(total))
    statistic = (total.flatten() @ torch.linalg.solve(scatter, total.flatten())).item()
    if stats.chi2.sf(statistic, total.numel()) > _SIGNIFICANCE:
        return None
    return Persistence(
        torch.linalg.solve(design.mT @ design + ridge, total), gaps.quantile(0.95).item()
    )


def _clues(
    subjects: Subjects, history: Tensor, subject: Tensor, times: Tensor, curves: Tensor
) -> tuple[Tensor, Tensor]:
    """``(visits, features, 3)``, and the time to the nearest visit."""
    assert isinstance(subjects.evidence, Scores)
    seen = subjects.evidence.seen.double()
    residuals = (subjects.evidence.values - history) * seen
    means = subjects.total(residuals[None])[0] / (subjects.total(seen[None])[0] + 1)
    nearest = subjects.nearest(subject, times)
    clues = torch.stack([means[subject], residuals[nearest], curves - history[nearest]], -1)
    return clues, (times - subjects.times[nearest]).abs()
