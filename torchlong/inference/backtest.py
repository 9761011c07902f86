"""How much of what a model of numbers leaves unexplained lasts until the next visit.

The fit's own visits are forecast from those before them, and their errors are regressed on
:func:`~torchlong.models.scores.persistence.predictors`, feature by feature. If the model holds,
those predict nothing, and forecasts stay exactly the model's.
"""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchlong.inference import importance
from torchlong.models.catalogue import channel_of
from torchlong.models.evidence import Scores
from torchlong.models.laws.features import FeatureLaws
from torchlong.models.modes import find_modes
from torchlong.models.noise_laws import Noise
from torchlong.models.results import Result
from torchlong.models.scores.persistence import Persistence, carried_cells, predictors
from torchlong.models.subjects import Subjects

_MOST_FORECASTS = 2000
_DRAWS = 128
_PRIOR_STD = 0.3  # of a coefficient
_SIGNIFICANCE = 0.001


def persistence(result: Result) -> Persistence | None:
    """``None`` if the predictors do no better than chance, or the model allows none."""
    channel = channel_of(result)
    if not channel.persists or result.visits.empty:
        return None
    if not carried_cells(everyone := Subjects.fitted(channel.population)).any():
        return None
    later = (everyone.subject.diff() == 0) & (everyone.times.diff() > 0)
    targets = later.nonzero()[:, 0] + 1
    targets = targets[:: -(-len(targets) // _MOST_FORECASTS)]
    pasts, random = everyone.before(targets).with_events(None), np.random.default_rng(0)

    proposal, parts = importance.adapt(pasts, find_modes(pasts), random), []
    for chosen, some, draws in importance.sample(pasts, proposal, _DRAWS, random):
        rows = draws.resampled(_DRAWS, random)
        times = everyone.times[targets[chosen]]
        own = chosen - chosen[0]
        curves = some.predict(rows, own, times)
        if everyone.visit_design is not None:
            curves += channel.population.shifts(everyone.visit_design[targets[chosen]])
        future = Scores(*(part[targets[chosen]] for part in everyone.evidence))
        known = predictors(some, some.predict(rows).mean(0), own, times, curves.mean(0))
        parts.append((_surprises(future, curves, channel.population.noise), *known))
    errors, terms, gaps = (torch.cat(part) for part in zip(*parts, strict=True))
    seen = carried_cells(everyone)[targets]
    errors = torch.where(seen, errors, 0.0)
    if isinstance(result.noise_law, FeatureLaws):  # slopes over their information are errors
        errors = (errors * seen.sum(0) / errors.square().sum(0)).nan_to_num(0.0)
    scales = (errors.square().sum(0) / seen.sum(0)).sqrt()
    design = (terms * (seen / scales)[..., None]).movedim(1, 0).nan_to_num(0.0)
    pulls = design.mT * (errors / scales).T[:, None].nan_to_num(0.0)
    ridge = torch.diag(design.new_full((3,), _PRIOR_STD**-2))
    # A score test with the pulls' own covariance: long forecasts err more, and features together.
    total, flat = pulls.sum(-1), pulls.flatten(0, 1)
    scatter = flat @ flat.T + torch.block_diag(*[ridge] * len(total))
    statistic = (total.flatten() @ torch.linalg.solve(scatter, total.flatten())).item()
    if special.chdtrc(int(seen.any(0).sum()) * total.shape[1], statistic) > _SIGNIFICANCE:
        return None
    coefficients = torch.linalg.solve(design.mT @ design + ridge, total)
    return Persistence(coefficients, gaps.quantile(0.95).item())


def _surprises(future: Scores, curves: Tensor, noise: Noise) -> Tensor:
    """The errors of forecasts from ``curves (draws, visits, features)``.

    Under the features' own laws, they are the slopes of the forecast's log-density in a shift of
    its curves. Those average zero too if the model holds, at a ceiling as anywhere.
    """
    if not isinstance(noise.law, FeatureLaws):
        return future.values - curves.mean(0)
    cells = noise.law._given(future.sides).log_prob(future.values, curves, noise.parameters)
    return (cells.softmax(0) * future.slopes(curves, noise)).sum(0)
