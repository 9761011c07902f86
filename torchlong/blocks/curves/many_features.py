"""The short cut of a geodesic with many features, each of which has a chart of its own.

A subject's row is their stage at their mean time, their log-pace, and then their sources.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlong.blocks.curves.frame import Frame
from torchlong.blocks.curves.geodesic import Geodesic
from torchlong.model.short_cuts import Linearised
from torchlong.sampler.protocol import Values


@dataclass(frozen=True)
class ManyFeatures:
    """Implements :class:`...model.short_cuts.ByFeature`.

    Its weakly informed moves lean the velocity towards each row of the modulation, with the
    subjects at their levels. Only change within subjects tells of those.
    """

    curve: Geodesic

    def linearised(self, values: Values, each: Tensor, offsets: Tensor) -> Linearised:
        stages, paces, sources = each.tensor_split([1, 2], 1)
        terms = torch.cat([0 * stages + 1, stages + paces.exp() * offsets[:, None], sources], 1)
        with torch.enable_grad():
            chart = (terms @ torch.vstack(self.curve.frame(values))).detach().requires_grad_()
            (slopes,) = torch.autograd.grad(self.curve.manifold.from_chart(chart).sum(), chart)
        return Linearised(terms, slopes * self.curve.spans)

    def directions(self, values: Values) -> Tensor:
        return torch.vstack(self.curve.frame(values)[1:])

    def shared_changes(self, values: Values, rotates: bool) -> list[Values]:
        vectors = self.directions(values)
        found = [{name: vector} for vector in vectors for name in ("position", "velocity")]
        for k, axis in enumerate(torch.diag(vectors.new_ones(len(vectors) - 1))):
            found += [{"modulation": torch.outer(axis, x)} for x in vectors[1 + k * rotates :]]
        return found

    def redundant(self) -> int:
        """Each row of the modulation along the velocity."""
        return len(self.curve.effects)

    def response(self, values: Values, rows: Tensor) -> tuple[Tensor, Tensor]:
        """A move turns the plane that the modulation is projected on, and the stages undo that."""
        vectors, axes = self.directions(values), torch.diag(rows.new_ones(rows.shape[1]))
        scaled = vectors / (vectors[0] @ vectors[0] + 1e-300)
        turns = scaled[1:, :, None] * axes[1] + scaled[0, :, None] * axes[2:, None]
        return axes[0, :, None] * rows[:, None, 2:], turns

    def lean(self, values: Values, rows: Tensor) -> Tensor:
        (stages, _, sources), gram = rows.tensor_split([1, 2], 1), self._gram(values)
        of_sources = -stages[..., None] * torch.diag(gram.new_ones(len(gram)))
        return torch.cat([(sources @ gram)[:, None], 0 * sources[:, None], of_sources], 1)

    def lean_of_curves(
        self, values: Values, each: Tensor, offsets: Tensor
    ) -> tuple[Tensor, Tensor]:
        return each[:, 1].exp() * offsets, self.curve.frame(values).modulation

    def leaned(self, values: Values, rows: Tensor, move: Tensor) -> tuple[Values, Tensor]:
        """The move is linear in the angle through which the velocity turns."""
        position, velocity, modulation = self.curve.frame(values)
        stages, paces, sources = rows.tensor_split([1, 2], 1)
        move = move / (1 + 100 * move @ self._gram(values) @ move).sqrt()
        velocity, sources = velocity + move @ modulation, sources - stages * move
        along = modulation @ velocity / (velocity @ velocity + 1e-300)
        frame = Frame(position, velocity, modulation - along[:, None] * velocity)
        return frame._asdict(), torch.cat([stages + sources @ along[:, None], paces, sources], 1)

    def _gram(self, values: Values) -> Tensor:
        _, velocity, modulation = self.curve.frame(values)
        return modulation @ modulation.T / (velocity @ velocity + 1e-300)
