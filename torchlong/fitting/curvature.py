"""Gradients and Gauss-Newton curvatures of the joint log-density, for any model.

They come from differences of the curves. One nudge of a coordinate serves all subjects at once.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.model.model import OUTCOME
from torchlong.model.parameters import ValueTree
from torchlong.model.subjects import Subjects

NUDGE = 1e-7
"""Of a parameter's scale."""


class Curvatures(NamedTuple):
    """At rows ``(draws, subjects, p)``. An event counts in the slopes alone.

    Attributes
    ----------
    slopes, own
        The gradient of the effects' log-density, and ``(draws, subjects, p, p)``: a positive
        definite stand-in for its curvature.
    cross, shared
        ``(draws, subjects, p, q)`` and ``(q, q)``: likewise with, and within, some parameters.
    """

    slopes: Tensor
    own: Tensor
    cross: Tensor
    shared: Tensor


def curvatures(subjects: Subjects, rows: Tensor, nudged: Sequence[ValueTree] = ()) -> Curvatures:
    """``nudged`` are the subjects' values, each with one of ``q`` parameters moved by ``NUDGE``."""
    model, values, data, labels = subjects.model, subjects.values, subjects.data, subjects.labels
    sizes = max(x.curve.nudge for x in model.channels) * subjects.stds
    count = rows.shape[-1]
    near = rows + torch.cat([0 * sizes[None], sizes.diag()])[:, None, None]
    curves, markers = model.predict(values, data, near, labels)
    others = [model.predict(x, replace(data, follow_up=None), rows, labels).curves for x in nudged]
    sizes = torch.cat([sizes, sizes.new_full((len(nudged),), NUDGE)])

    def differences(of_rows: Tensor, of_parameters: Sequence[Tensor] = ()) -> Tensor:
        found = torch.cat([of_rows, torch.stack([*of_parameters])]) if of_parameters else of_rows
        changes = (found[1:] - found[0]).to(sizes).movedim(0, -1)
        return changes.div_(sizes[: len(found) - 1]).nan_to_num_(0.0, 0.0, 0.0)

    densities = subjects.prior.log_prob_of_effects(near)
    if markers is not None:
        densities = densities + model.log_event(values, data, markers)
    slopes = differences(densities)
    whitened = [model.prior(x, data, labels).whitened(rows) for x in nudged]
    white = differences(subjects.prior.whitened(near), whitened)
    products = white[..., :count].mT @ white
    shared = _summed(white[..., count:], white[..., count:])
    for place, (suffix, channel) in enumerate(model.suffixed):
        jacobian = differences(curves[place], [x[place] for x in others])
        pulls, weigh = channel.outcome.derivatives(
            values[OUTCOME + suffix], data.observed[place], curves[place][0]
        )
        of_rows, weighted = jacobian[..., :count], weigh(jacobian)
        slopes += subjects.total((pulls[..., None] * of_rows).sum(-2))
        products += subjects.total(of_rows.mT @ weighted)
        shared += _summed(jacobian[..., count:], weighted[..., count:])
    return Curvatures(slopes, products[..., :count], products[..., count:], shared)


def _summed(first: Tensor, second: Tensor) -> Tensor:
    return first.flatten(0, -2).T @ second.flatten(0, -2)
