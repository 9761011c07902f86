"""A geodesic model of many scores, whose cost grows only as their number does.

Given the subjects, each score's position, velocity and modulation are informed apart from the
others'. Only their moves within the span of the velocity and the modulation can be undone by the
subjects. Parameter expansion takes care of those.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlong.geometry.manifolds.base import Manifold
from torchlong.geometry.manifolds.simple import Euclidean, Logistic
from torchlong.models.geodesic.density import GeodesicDensity
from torchlong.models.geodesic.frame import Frame
from torchlong.models.scores.density import POPULATION
from torchlong.models.warp import PACE, SOURCES, STAGE, TIMING, factors
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Values, cross, reach

MANY = 25
"""Scores, from which a model is fitted so."""


def is_wide(manifold: Manifold) -> bool:
    return type(manifold) in (Euclidean, Logistic) and manifold.size >= MANY


def in_chart(manifold: Manifold, frame: Frame, terms: Tensor) -> tuple[Tensor, Tensor]:
    """The curves ``(visits, scores)``, and their slopes in the chart.

    ``terms (visits, 2 + sources)`` are 1, the stage and the sources.
    """
    with torch.enable_grad():
        chart = (terms @ torch.vstack(frame)).detach().requires_grad_()
        curves = manifold.from_chart(chart)
        return curves.detach(), torch.autograd.grad(curves.sum(), chart)[0]


def by_score(terms: Tensor, precisions: Tensor) -> Tensor:
    """``(scores, 2 + sources, 2 + sources)``: each one's curvature, from those of its cells."""
    products = (terms[:, :, None] * terms[:, None]).flatten(1)
    return (precisions.T @ products).unflatten(1, (terms.shape[1], -1))


class WideDensity(GeodesicDensity):
    """Under Gaussian noise. Its block has a row for each score."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        (block,), count = self.blocks, self.manifold.size
        widths = torch.as_tensor(block.prior_std).view(-1, count).T
        self.blocks = [replace(block, prior_std=widths, rows=count)]

    @property
    def _nudge_count(self) -> int:
        return 0

    def information(self, latent: Latent, parameters: Values) -> Values:
        frame, individual = self._frame(latent), latent.individual
        terms, precisions, _ = self._cells(frame, individual, parameters)
        vectors = torch.vstack(frame[1:])
        of_visits = by_score(vectors.T, precisions.T)
        # A move turns the plane that the modulation is projected on, which the stages must undo.
        count, scaled = len(frame.modulation), vectors / (vectors[0] @ vectors[0] + 1e-300)
        own = torch.diag(vectors.new_ones(TIMING + count))
        turns = scaled[1:, :, None] * own[1] + scaled[0, :, None] * own[SOURCES, None]
        return {
            INDIVIDUAL: self.effects.information(individual, of_visits, parameters),
            POPULATION: self.workers.sum(by_score(terms, precisions)),
            cross(POPULATION): own[STAGE, :, None] * individual[:, None, SOURCES],
            reach(POPULATION): turns.flatten(1),
        }

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        turned = (
            self._leaned(latent, parameters, step)
            if latent.individual.shape[1] > TIMING
            else latent
        )
        return super().expand(turned, parameters, step)

    def _leaned(self, latent: Latent, parameters: Values, step: float) -> Latent:
        """A Newton step of the velocity towards the modulation, with subjects at their levels.

        Only change within subjects tells of that lean, and moves of the block would crawl along it.
        """
        frame, individual, visits = self._frame(latent), latent.individual, self.visits
        position, velocity, modulation = frame
        _, precisions, pulls = self._cells(frame, individual, parameters)
        levers = visits.each(individual)[:, PACE].exp() * visits.offset
        stages, paces, sources = individual.tensor_split([PACE, TIMING], 1)
        gram = modulation @ modulation.T / (velocity @ velocity + 1e-300)
        of_sources = -stages[..., None] * torch.diag(gram.new_ones(len(gram)))
        moves = torch.cat([(sources @ gram)[:, None], 0 * sources[:, None], of_sources], 1)
        with torch.enable_grad():
            leaf = individual.detach().requires_grad_()
            (slopes,) = torch.autograd.grad(self.log_prior(leaf, parameters).sum(), leaf)
        prior = moves.mT @ self.effects.prior_information(individual, parameters) @ moves
        totals = self.workers.sums(
            {
                "slope": modulation @ (levers @ pulls) + slopes.flatten() @ moves.flatten(0, 1),
                "bend": modulation * (levers.square() @ precisions) @ modulation.T + prior.sum(0),
            }
        )
        lean = step * torch.linalg.solve_ex(totals["bend"], totals["slope"]).result
        # The step is linear in the angle through which the velocity turns.
        lean = lean / (1 + 100 * lean @ gram @ lean).sqrt()

        velocity, sources = velocity + lean @ modulation, sources - stages * lean
        along = modulation @ velocity / (velocity @ velocity + 1e-300)
        block = self.pack(Frame(position, velocity, modulation - along[:, None] * velocity))
        rows = torch.cat([stages + sources @ along[:, None], paces, sources], 1)
        return Latent({POPULATION: block}, rows)

    def _frame(self, latent: Latent) -> Frame:
        return self.unpack(latent.population[POPULATION]).projected(self.manifold)

    def _cells(self, frame: Frame, individual: Tensor, parameters: Values) -> tuple[Tensor, ...]:
        """The visits' terms; and in the chart, the likelihood's curvatures and slopes."""
        stages, sources = factors(self.visits.each(individual), self.visits.offset)
        terms = torch.column_stack([torch.ones_like(stages), stages, sources])
        curves, slopes = in_chart(self.manifold, frame, terms)
        precisions = self.observations.precisions(curves, parameters)
        return terms, precisions * slopes.square(), self.pulls(curves, parameters) * slopes
