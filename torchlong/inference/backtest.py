"""How much of what a model of numbers leaves unexplained lasts until the next visit.

The fit's own visits are forecast from those before them, and their errors are regressed on
:func:`~torchlong.inference.persistence.predictors`, feature by feature. If the model holds,
those predict nothing, and forecasts stay exactly the model's.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchlong.fitting.modes import find_cases
from torchlong.inference.importance import posterior_draws
from torchlong.inference.persistence import Persistence, carried_cells, predictors
from torchlong.inference.results import Result
from torchlong.model.blocks import Scores
from torchlong.model.model import OUTCOME
from torchlong.model.subjects import Subjects

_MOST_FORECASTS = 2000
_DRAWS = 128
_PRIOR_STD = 0.3  # of a coefficient
_SIGNIFICANCE = 0.001


def persistence(result: Result) -> Persistence | None:
    """``None`` if the predictors do no better than chance, or the model allows none."""
    if not result.kind.persists or result.visits.empty:
        return None
    everyone, data = result.kind.subjects, result.kind.subjects.data
    later = (data.subject.diff() == 0) & (data.times.diff() > 0)
    targets = later.nonzero()[:, 0] + 1
    targets = targets[:: -(-len(targets) // _MOST_FORECASTS)]
    pasts, parts = replace(everyone, data=data.before(targets)), []
    rows, labels, _ = posterior_draws(*find_cases(pasts), _DRAWS, np.random.default_rng(0))
    designs = torch.cat([data.columns, data.visit_design], 1)
    for chosen, some in pasts.given(labels).chunks(_DRAWS):
        own, visits = some.data.everyone, targets[chosen]
        curves = some.predict(rows[:, chosen], own, data.times[visits], designs[visits])
        history = some.predict(rows[:, chosen]).mean(0)
        known = predictors(some, history, own, data.times[visits], curves.mean(0))
        future = Scores(*(part[visits] for part in data.observed[0]))
        parts.append((_surprises(everyone, future, curves), *known))
    errors, terms, gaps = (torch.cat(part) for part in zip(*parts, strict=True))
    seen = carried_cells(everyone)[targets]
    errors = torch.where(seen, errors, 0.0)
    if not result.model.noise.gaussian:  # slopes over their information are errors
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


def _surprises(subjects: Subjects, future: Scores, curves: Tensor) -> Tensor:
    """The errors of forecasts from ``curves (draws, visits, features)``.

    Unless the noise is Gaussian, they are the slopes of the forecast's log-density in a shift of
    its curves. Those average zero too if the model holds, at a ceiling as anywhere.
    """
    noise, values = subjects.model.noise, subjects.values[OUTCOME]
    if noise.gaussian:
        return future.values - curves.mean(0)
    weights = noise.cell_log_probs(values, future, curves).softmax(0)
    return (weights * noise.derivatives(values, future, curves).slopes).sum(0)
