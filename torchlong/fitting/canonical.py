"""One description of a model among its equivalent ones, so that two seeds agree."""

import torch
from torch import Tensor

from torchlong.model.model import CURVE, EFFECTS, MIXTURE, Model
from torchlong.model.panel import Occasions, Panel
from torchlong.model.parameters import ValueTree
from torchlong.sampler.proposals import cholesky

EMPHASIS = 0.6
"""Classes are numbered by a sum of what they differ in, each term so much lighter than the last."""


def canonical(
    model: Model, values: ValueTree, data: Panel, effects: Tensor
) -> tuple[ValueTree, Tensor]:
    """With any classes and sources in their usual order. Also the ``effects`` to match."""
    values = {name: dict(own) for name, own in values.items()}
    for block, x in model.tree:
        if x.constraint == "covariance root":
            values[block][x.name] = cholesky(values[block][x.name] @ values[block][x.name].T)
    each = [model.of_class(values, label) for label in range(model.classes)]
    if len(each) == 1:
        values[CURVE] |= model.curve.tidied(values[CURVE])
    elif model.curve.orders_classes:
        order = _class_order(model, each, data)
        values = model.of_classes([each[label] for label in order])
        values[MIXTURE] = {"shares": values[MIXTURE]["shares"][order]}
    if not (model.curve.loadings and model.curve.effects):
        return values, effects
    sizes = zip(*(model.curve.loading_sizes(own[CURVE]) for own in each), strict=True)
    gram, signs = (torch.stack(x).sum(0) for x in sizes)
    axes, effects = canonical_axes(gram, signs, model.effects.rotates), effects.clone()
    effects[:, model.places[CURVE]] @= axes
    return rotated(model, values, axes), effects


def rotated(model: Model, values: ValueTree, axes: Tensor) -> ValueTree:
    """For sources that are multiplied by an orthogonal matrix on the right."""
    name = str(model.curve.loadings)
    return values | {
        CURVE: values[CURVE] | {name: torch.tensordot(axes.T, values[CURVE][name], 1)},
        EFFECTS: model.effects.rotated(values[EFFECTS], model.places[CURVE], axes),
    }


def canonical_axes(gram: Tensor, signs: Tensor, rotates: bool) -> Tensor:
    """An orthogonal matrix that leaves the likelihood alone.

    It orders the sources by their effect, of which ``gram`` holds the inner products, and turns
    each so that its entry of ``signs`` is positive. Only normal sources may be rotated.
    """
    if rotates:
        axes = torch.linalg.eigh(gram).eigenvectors.flip(1)
    else:
        axes = torch.diag(gram.new_ones(len(gram)))[:, gram.diagonal().argsort(descending=True)]
    return torch.where(signs @ axes < 0, -axes, axes)


def _class_order(model: Model, each: list[ValueTree], data: Panel) -> list[int]:
    """By their typical levels at the mean time and then their changes, the first features first."""
    times = data.times.mean() + data.times.std() * data.times.new_tensor([-0.5, 0.5])
    middles, who = times.mean()[None], data.subject.new_zeros(2)
    at = Occasions(who, times, times - middles, data.columns.mean(0).expand(2, -1))
    zeros, keys = times.new_zeros(1, len(model.effects.effects)), []
    for values in each:
        rows = model.coordinates(values, middles, None).rows(zeros)
        before, after = model.curves(values, rows, None, at)[0] / data.observed[0].values.std(0)
        terms = torch.cat([(before + after) / 2, after - before]).tolist()
        keys.append(sum(x * EMPHASIS**k for k, x in enumerate(terms)))
    return sorted(range(len(each)), key=keys.__getitem__)
