"""A model of many features as the sampler sees it, at a cost that grows only as their number does.

Given the subjects, each feature's parameters are informed apart from the others'. So the curve's
block has a row for each feature, and no matrix of all its parameters is held.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchlong.fitting.density import POPULATION, Density
from torchlong.model.model import CLOCK, CURVE
from torchlong.model.parameters import ParameterTree, ValueTree
from torchlong.model.short_cuts import ByFeature
from torchlong.model.subjects import Subjects
from torchlong.sampler.blocks import Block
from torchlong.sampler.protocol import Latent, Values, cross, reach

_NUDGE = 1e-7


def by_feature(terms: Tensor, precisions: Tensor) -> Tensor:
    """``(features, k, k)``: each one's curvature, from ``(visits, k)`` and its cells' own."""
    products = (terms[:, :, None] * terms[:, None]).flatten(1)
    return (precisions.T @ products).unflatten(1, (terms.shape[1], -1))


class ManyFeatureDensity(Density):
    """For a model that has the short cut ``by_feature``."""

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        leaned = self._leaned(latent, parameters, step) if self.model.curve.effects else latent
        return super().expand(leaned, parameters, step)

    @property
    def _short_cut(self) -> ByFeature:
        assert self.model.by_feature
        return self.model.by_feature

    @property
    def _features(self) -> int:
        return self.data.observed[0].values.shape[1]

    @property
    def _nudge_count(self) -> int:
        return len(self.model.effects.effects)

    def _population_trees(self, blocks: list[str]) -> dict[str, ParameterTree]:
        return {POPULATION: self.model.tree.of(CURVE), CLOCK: self.model.tree.of(CLOCK)}

    def _block(self, name: str, tree: ParameterTree) -> Block:
        block = super()._block(name, tree)
        if name == CLOCK:
            return replace(block, partner=POPULATION)
        widths = torch.as_tensor(block.prior_std, device=tree.scales.device)
        return replace(block, prior_std=widths.view(-1, self._features).T, rows=self._features)

    def _curvatures(self, latent: Latent, values: ValueTree) -> Values:
        scales = self._sampled[POPULATION].scales.view(-1, self._features).T
        terms, precisions, _ = self._cells(latent.individual, values)
        own = self.workers.sum(by_feature(terms, precisions))
        follow, combinations = self._short_cut.response(values[CURVE], latent.individual)
        return self._with_block(latent, values, CLOCK) | {
            POPULATION: own * scales[:, None] * scales[..., None],
            cross(POPULATION): follow,
            reach(POPULATION): (combinations * scales).flatten(1),
        }

    def _leaned(self, latent: Latent, parameters: Values, step: float) -> Latent:
        """A Newton step along the weakly informed moves, where the block's own would crawl."""
        values = self.values(latent.population, parameters)
        rows = latent.individual
        data = self.data
        short_cut, prior = self._short_cut, self.model.prior(values, data, None)
        _, precisions, pulls = self._cells(rows, values)
        levers, vectors = short_cut.lean_of_curves(
            values[CURVE], rows[data.subject], data.visits.offsets
        )
        moves = short_cut.lean(values[CURVE], rows)
        near = rows + _NUDGE * moves.movedim(-1, 0)
        white = ((prior.whitened(near) - prior.whitened(rows)) / _NUDGE).flatten(1)
        slopes = (prior.log_prob(near) - prior.log_prob(rows)).sum(1) / _NUDGE
        slope, bend = self.workers.sums(
            {
                "slope": vectors @ (levers @ pulls) + slopes,
                "bend": vectors * (levers.square() @ precisions) @ vectors.T + white @ white.T,
            }
        ).values()
        move = step * torch.linalg.solve_ex(bend, slope).result
        curve, rows = short_cut.leaned(values[CURVE], rows, move)
        return Latent(self._population(values | {CURVE: curve}), rows)

    def _cells(self, rows: Tensor, values: ValueTree) -> tuple[Tensor, Tensor, Tensor]:
        """The visits' terms; and the likelihood's curvatures and slopes in the curve's argument."""
        subjects, visits = Subjects(self.model, values, self.data), self.data.visits
        terms, slopes = self._short_cut.linearised(
            values[CURVE], rows[visits.subject], visits.offsets
        )
        found = subjects.derivatives(subjects.predict(rows))
        return terms, found.precisions * slopes.square(), found.slopes * slopes
