"""Parameter expansion: change the parameters and the random effects together, but no curve.

The data fix each subject's own curve tightly, so the two can only move together, and a sampler
creeps along those ridges. The blocks' short cuts tell some of them exactly. Along each, this goes
to where the random effects are most probable. A model that offers none is only slower.
"""

import torch
from torch import Tensor

from torchlong.model.model import CLOCK, CURVE, EFFECTS, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import ValueTree
from torchlong.sampler.protocol import Values
from torchlong.workers import Workers


class Expansion:
    """Of this process's subjects. Any sources are kept from rotating away from the ``origin``.

    Nothing else stops them, and it would outdate the curvatures and blur the averages.
    """

    def __init__(self, model: Model, origin: ValueTree, data: Panel, workers: Workers) -> None:
        self._model, self._data, curve = model, data, model.curve
        self._total = workers.sum
        effects = [x for block in model.paths.values() for x in block.effects]
        self._free = data.times.new_tensor([x.absorbed for x in effects])
        self._absorbing = [k for k, x in model.paths.items() if any(y.absorbed for y in x.effects)]
        self._anchor = None
        for x in curve.parameters:
            if x.name == curve.loadings and len(curve.effects) > 1 and model.effects.rotates:
                self._anchor = (origin[CURVE][x.name] / x.scales.view_as(x.start) ** 2).flatten(1)

    def __call__(
        self, values: ValueTree, effects: Tensor, labels: Tensor | None, step: float
    ) -> tuple[ValueTree, Tensor]:
        """The share ``step`` of the way. ``effects (subjects, p)`` are the effects themselves."""
        model, data = self._model, self._data
        means = model.effects.prior(values[EFFECTS], data).means
        if labels is None:
            values = values | {CURVE: values[CURVE] | model.curve.tidied(values[CURVE])}
            values, effects = self._recentred(values, effects, means, step)
        else:
            each, effects = [], effects.clone()
            for label in range(model.classes):
                members = (labels == label).nonzero()[:, 0]
                own = model.of_class(values, label), effects[members], means[members]
                of_class, effects[members] = self._recentred(*own, step)
                each.append(of_class)
            values = model.of_classes(each)
        return self.mixed(values, effects, step) if model.curve.loadings else (values, effects)

    def _recentred(
        self, values: ValueTree, effects: Tensor, means: Tensor, step: float
    ) -> tuple[ValueTree, Tensor]:
        """Of one class: its stages are counted anew, and its effects' means join its parameters."""
        model, place = self._model, self._model.places[CLOCK]
        timing, stds = effects[:, place], model.effects.stds(values[EFFECTS])[place]
        residuals = timing - means[:, place]
        found = model.clock.retiming(values[CLOCK], timing, residuals, stds, step, self._total)
        if found:
            changes: dict[str, Values | None] = {CLOCK: found.values}
            for suffix, (curve, _, _) in model.suffixed:
                changes[CURVE + suffix] = curve.retimed(values[CURVE + suffix], *found[2:])
            if changed := self._changed(values, changes):
                values, effects = changed, torch.cat([found.effects, effects[:, place.stop :]], 1)
        if self._absorbing:
            given = values[EFFECTS], effects - means, self._free, self._total
            shift = step * model.effects.centre(*given)
            changes = {
                name: model.paths[name].absorbed(values[name], shift[model.places[name]])
                for name in self._absorbing
            }
            if changed := self._changed(values, changes):
                values, effects = changed, effects - shift
        return values, effects

    def _changed(self, values: ValueTree, changes: dict[str, Values | None]) -> ValueTree | None:
        """Nothing if a block cannot follow, or one class would change what all of them share."""
        model, found = self._model, dict(values)
        for name, own in changes.items():
            if own is None or (model.classes > 1 and own.keys() - set(model.by_class[name])):
                return None
            found[name] = values[name] | own
        return found

    def mixed(self, values: ValueTree, effects: Tensor, step: float) -> tuple[ValueTree, Tensor]:
        """The covariance of the standard effects passes into the loadings."""
        model, data, place = self._model, self._data, self._model.places[CURVE]
        if not (model.curve.effects and (name := model.curve.loadings)):
            return values, effects
        mixing, unmixing = model.effects.mixing(effects[:, place], data, step, self._total)
        loadings = mixing @ values[CURVE][name].flatten(1)
        if self._anchor is not None:
            turn = _nearest_rotation(self._anchor @ loadings.T)
            if step < 1:
                turn = _nearest_rotation(torch.lerp(turn.new_ones(len(turn)).diag(), turn, step))
            loadings, unmixing = turn @ loadings, unmixing @ turn.T
        parts = effects[:, : place.start], effects[:, place] @ unmixing, effects[:, place.stop :]
        return values | {
            CURVE: values[CURVE] | {name: loadings.view_as(values[CURVE][name])}
        }, torch.cat(parts, 1)


def _nearest_rotation(matrix: Tensor) -> Tensor:
    """Never a reflection, so that a share of the way there is close to a rotation too."""
    left, _, right = torch.linalg.svd(matrix.nan_to_num(0.0, 0.0, 0.0))
    return torch.cat([left[:, :-1], left[:, -1:] * torch.linalg.det(left @ right)], 1) @ right
