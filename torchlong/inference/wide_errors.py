"""Standard errors of a model of many features, whose whole covariance would be too large to hold.

The subjects can make up only for moves within the span of a few directions, so only those need
Louis's identity. Across that span, each feature has the errors of its own regression on the
subjects' terms.
"""

import numpy as np
import torch
from torch import Tensor

from torchlong.fitting.many_features import by_feature
from torchlong.model.model import CURVE, OUTCOME, Model
from torchlong.model.parameters import ValueTree, path, tensor
from torchlong.model.subjects import Subjects
from torchlong.sampler.proposals import cholesky

_MOST_TAKEN = 0.9
_SKETCH = 100  # random directions, that stand for the covariance across the span


def shared_directions(model: Model, values: ValueTree) -> Tensor:
    """``(r, parameters)``: the steps within that span, and those of the clock and the effects."""
    assert model.by_feature
    found = [
        {path(CURVE, name): x.flatten() for name, x in change.items()}
        for change in model.by_feature.shared_changes(values[CURVE], model.effects.rotates)
    ]
    for block, x in model.tree:
        if block not in (CURVE, OUTCOME):
            found += [{path(block, x.name): axis} for axis in x.scales.diag()]
    return torch.stack([*map(model.tree.as_steps, found)])


class Across:
    """The errors across the span, from draws ``(draws, subjects, p)`` of the posterior."""

    def __init__(self, subjects: Subjects, rows: Tensor) -> None:
        model, data, values = subjects.model, subjects.data, subjects.values[CURVE]
        assert model.by_feature
        self._trees = model.tree, model.tree.of(CURVE), model.tree.of(OUTCOME)
        means, who = rows.mean(0), data.subject
        terms, slopes = model.by_feature.linearised(values, means[who], data.visits.offsets)
        precisions = subjects.derivatives(subjects.predict(means)).precisions
        # What a feature tells of a subject's own effects, it cannot also tell of the population's.
        spreads = [some.predict(rows[:, k]).var(0) for k, some in subjects.chunks(len(rows))]
        taken = data.total(torch.cat(spreads) * precisions).clamp(max=_MOST_TAKEN)
        # In each feature's whitened coordinates, the span's moves have an orthonormal basis.
        roots = cholesky(by_feature(terms, slopes.square() * precisions * (1 - taken[who])))
        self._unwhiten = torch.linalg.inv(roots.mT)
        moves = roots.mT[..., None] * model.by_feature.directions(values).T[:, None, None]
        self._basis = torch.linalg.qr(moves.flatten(0, 1).flatten(1)).Q.unflatten(
            0, roots.shape[:2]
        )
        counts = data.observed[0].seen.sum(0) - (taken * (2 - taken)).sum(0)
        self._noise = (2 * (counts if model.tree.of(OUTCOME).size > 1 else counts.sum())).rsqrt()

    def signed_directions(self) -> tuple[Tensor, Tensor]:
        """Steps whose squared effects add up to the variance of anything that is one feature's own.

        The first count for it, and the second against.
        """
        own = [self._steps(x, 0.0) for x in self._unwhiten.unbind(2)]
        spanned = [self._steps(x, 0.0) for x in (self._unwhiten @ self._basis).unbind(2)]
        noise = self._steps(0 * self._unwhiten[..., 0], 1.0)
        return torch.stack([*own, noise]), torch.stack(spanned)

    def sketch(self) -> Tensor:
        """Random steps, whose products sum to about the covariance."""
        random, basis = np.random.default_rng(0), self._basis.flatten(0, 1)
        white = tensor(random.standard_normal((len(basis), _SKETCH)))
        white = (white - basis @ (basis.T @ white)).unflatten(0, self._basis.shape[:2])
        noises = tensor(random.standard_normal((_SKETCH, *self._noise.shape)))
        pairs = zip((self._unwhiten @ white).unbind(2), noises, strict=True)
        return torch.stack([self._steps(*pair) for pair in pairs]) / _SKETCH**0.5

    def _steps(self, curve: Tensor, noise: Tensor | float) -> Tensor:
        """From ``(features, k)`` changes of the curve's parameters, and the noise's in errors."""
        tree, of_curve, of_noise = self._trees
        changes = of_curve.changes(curve.T.flatten() / of_curve.scales)
        return tree.as_steps(changes | of_noise.changes((noise * self._noise).flatten()))
