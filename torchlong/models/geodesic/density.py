"""A geodesic model bound to its data, as the sampler sees it."""

import torch
from torch import Tensor

from torchlong.geometry.manifolds.base import Manifold
from torchlong.models.effects import GeodesicEffects
from torchlong.models.geodesic.frame import Frame, common_frame
from torchlong.models.scores.density import POPULATION, Classes, CurveDensity
from torchlong.models.scores.observations import Observations
from torchlong.models.sources import standardise
from torchlong.models.visits import Visits
from torchlong.models.warp import PACE, SOURCES, TIMING, factors
from torchlong.sampler.protocol import Latent, Values, Watched


class GeodesicDensity(CurveDensity):
    """With ``one_velocity``, all coordinates of the chart share one: the propagation model."""

    effects: GeodesicEffects

    def __init__(
        self,
        manifold: Manifold,
        observations: Observations,
        effects: GeodesicEffects,
        start: Frame,
        scales: Frame,
        one_velocity: bool,
    ) -> None:
        self.manifold = manifold
        speeds = 1 if one_velocity else manifold.size
        self._sizes = [manifold.size, speeds, start.modulation.numel()]
        self.course_size = sum(self._sizes[:2])
        self._anchor = start.modulation / scales.modulation.square()
        centre = self.pack(Frame(start.position, 0 * start.velocity, 0 * start.modulation))
        ones = centre.new_ones(TIMING + len(start.modulation))
        super().__init__(observations, effects, centre, self.pack(scales), ones)

    def pack(self, frame: Frame) -> Tensor:
        velocity = frame.velocity[: self._sizes[1]]
        return torch.cat([frame.position, velocity, frame.modulation.flatten()])

    def unpack(self, population: Tensor) -> Frame:
        position, velocity, modulation = population.split(self._sizes)
        size = self.manifold.size
        columns = modulation.view(len(modulation) // size, size)
        return Frame(position, velocity.expand(size), columns)

    def curves(self, population: Tensor, individual: Tensor, visits: Visits) -> Tensor:
        frame = self.unpack(population).projected(self.manifold)
        return frame.observe(self.manifold, *factors(visits.each(individual), visits.offset))

    def lines(self, blocks: Tensor, individual: Tensor) -> Tensor:
        position, velocity, modulation = self._frames(blocks)
        stages, paces, sources = individual.tensor_split([PACE, TIMING], 1)
        levels = position + stages * velocity + sources @ modulation
        return torch.cat([levels, paces.exp() * velocity], -1)

    def expand_classes(
        self, classes: Classes, individual: Tensor, parameters: Values, step: float
    ) -> tuple[Classes, Tensor]:
        moves, delays = _class_moves(self.effects, classes, individual, parameters)
        moves, delays, frames = step * moves, step * delays, self._frames(classes.blocks)
        slide, pace, centre = moves[:, None].tensor_split([PACE, TIMING], -1)
        position = frames.position + slide * frames.velocity + centre @ frames.modulation
        courses = torch.cat([position, pace.exp() * frames.velocity], -1)[:, 0, : self.course_size]
        own = classes.members @ moves
        stages, paces, sources = (individual - own).tensor_split([PACE, TIMING], 1)
        stages = stages * (-own[:, PACE, None]).exp() + paces.exp() * (
            classes.members @ delays[:, None]
        )
        _, mixing, unmixing = standardise(sources, self.visits, self.effects.law, step)
        modulation = mixing @ self.unpack(classes.blocks[0]).modulation
        modulation, sources = self._turned(modulation, sources @ unmixing, step)
        blocks = torch.cat([courses, modulation.flatten().expand(len(courses), -1)], 1)
        return Classes(blocks, classes.delays + delays, classes.members), torch.cat(
            [stages, paces, sources], 1
        )

    def _frames(self, blocks: Tensor) -> Frame:
        """Projected, in a flat chart, with a leading axis and a row for each vector."""
        size = self.manifold.size
        position, velocity, modulation = blocks[:, None].split(self._sizes, -1)
        velocity = velocity.expand(-1, -1, size)
        modulation = modulation.reshape(len(blocks), self._sizes[2] // size, size)
        along = modulation @ velocity.mT / (velocity @ velocity.mT + 1e-300)
        return Frame(position, velocity, modulation - along * velocity)

    def from_chart(self, coordinates: Tensor) -> Tensor:
        return self.manifold.from_chart(coordinates)

    def centre(self, blocks: Tensor) -> Tensor:
        positions, velocities, _ = blocks.split(self._sizes, 1)
        modulation = self.unpack(blocks[0]).modulation
        return self.pack(common_frame(positions, velocities.expand_as(positions), modulation))

    def information(self, latent: Latent, parameters: Values) -> Values:
        information, size = super().information(latent, parameters), self.manifold.size
        if self.manifold.dimension < size:
            # Leaving the manifold changes no curve, but only while the step is small.
            diagonal = information[POPULATION][0].diagonal()[:size]
            diagonal += 1e-3 * diagonal.mean()
        return information

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        individual, expansion = self.effects.expand(latent.individual, parameters, step)
        frame = self.unpack(latent.population[POPULATION]).expanded(self.manifold, expansion)
        modulation, sources = self._turned(frame.modulation, individual[:, SOURCES], step)
        individual = torch.cat([individual[:, :TIMING], sources], 1)
        return Latent({POPULATION: self.pack(frame._replace(modulation=modulation))}, individual)

    def _turned(self, modulation: Tensor, sources: Tensor, step: float) -> tuple[Tensor, Tensor]:
        """Back towards their start.

        Nothing stops Gaussian sources from rotating, which would outdate the curvatures and blur
        the averages.
        """
        if self.effects.law != "gaussian" or len(modulation) < 2:
            return modulation, sources
        turn = _nearest_rotation(self._anchor @ modulation.T)
        turn = _nearest_rotation(torch.lerp(torch.diag(turn.new_ones(len(turn))), turn, step))
        return turn @ modulation, sources @ turn.T

    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        frame = self.unpack(latent.population[POPULATION]).projected(self.manifold)
        vectors = torch.cat([frame.velocity[None], frame.modulation])
        squares = frame.inner(self.manifold, vectors, vectors)
        norms = self.effects.watch_norms(squares, parameters, "velocity_norm")
        timing = self.effects.watch(latent.individual, parameters)
        return timing | self.observations.watch(parameters) | norms


def _class_moves(
    effects: GeodesicEffects, classes: Classes, individual: Tensor, parameters: Values
) -> tuple[Tensor, Tensor]:
    """Each class's slide, mean log-pace and mean sources; and the change of its delay.

    The slide ``d`` and the change ``e`` minimise ``Σ (τ + d / α - e)² / σ_τ² + (t0 + delay + e)²``,
    the last term being the prior. What all the changes share is left to the M-step of ``t0``.
    """
    prior, slowness = effects.prior(parameters, individual.shape[1]), (-individual[:, PACE]).exp()
    own = prior.coordinates.effects(individual) - prior.means
    terms = torch.column_stack([slowness.square(), slowness, slowness * own[:, 0], own])
    totals, variance = (
        classes.totals(terms, effects.visits.workers),
        parameters["time_shift_variance"],
    )
    count, squares, slow, product, shift = totals[:, :5].T
    normal = torch.stack([squares + 1, -slow - 1, -slow - 1, count + variance], 1).view(-1, 2, 2)
    times = parameters["reference_time"] + classes.delays
    right = torch.stack([-product, shift - variance * times], 1)
    slides, delays = torch.linalg.solve_ex(normal, right).result.clamp(-3, 3).T
    return torch.column_stack([slides, totals[:, 5:] / count[:, None]]), delays - delays.mean()


def _nearest_rotation(matrix: Tensor) -> Tensor:
    """Never a reflection, so that a share of the way there is close to a rotation too."""
    left, _, right = torch.linalg.svd(matrix.nan_to_num(0.0, 0.0, 0.0))
    return torch.cat([left[:, :-1], left[:, -1:] * torch.linalg.det(left @ right)], 1) @ right
