"""The parameters near an estimate, as one vector of steps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlong.fitting.canonical import rotated
from torchlong.model.model import Model
from torchlong.model.parameters import ValueTree


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Steps are in the parameters' own scales; or along some ``directions``, each a row of those.

    Among such directions there must be no symmetry.
    """

    model: Model
    values: ValueTree
    directions: Tensor | None = None

    @property
    def size(self) -> int:
        return self.model.tree.size if self.directions is None else len(self.directions)

    @property
    def axes(self) -> Tensor:
        return self.model.tree.scales.new_ones(self.size).diag()

    def in_scales(self, steps: Tensor) -> Tensor:
        return steps if self.directions is None else steps @ self.directions

    def varied(self, steps: Tensor) -> ValueTree:
        return self.model.tree.moved(self.values, self.in_scales(steps))

    def log_prior(self, steps: Tensor) -> Tensor:
        return self.model.log_parameter_prior(self.varied(steps))

    def symmetries(self) -> list[Tensor]:
        """Steps that the subjects' effects can undo: the rotations of normal sources."""
        model = self.model
        if self.directions is not None or not (model.curve.loadings and model.effects.rotates):
            return []
        axes = model.tree.scales.new_ones(len(model.curve.effects)).diag()
        turns = (
            torch.outer(a, b) - torch.outer(b, a) for k, a in enumerate(axes) for b in axes[:k]
        )
        return [model.tree.steps(rotated(model, self.values, axes + x), self.values) for x in turns]
