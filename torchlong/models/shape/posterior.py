"""The shape model bound to its data, as the sampler sees it."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchlong.geometry.curvature import whitening
from torchlong.geometry.distances import Distance, Targets
from torchlong.geometry.geodesic import Geodesic
from torchlong.geometry.mesh import Mesh, spread_points
from torchlong.geometry.shooting import inner_product
from torchlong.kernels import GaussianKernel
from torchlong.models.effects import GeodesicEffects
from torchlong.models.noise import GaussianNoise
from torchlong.models.shape.deformation import Deformation
from torchlong.models.shape.information import Curvatures
from torchlong.models.shape.start import Start
from torchlong.models.visits import Visits
from torchlong.sampler.blocks import Block
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Values, Watched

# Priors. The first two are in widths, and keep the template from folding and the control points
# apart. Momenta and modulation have a prior on their kernel norm, as wide as their start.
_TEMPLATE_PRIOR = 0.12
_CONTROL_POINTS_PRIOR = 0.1

# Rough or holed meshes pull in ways that the distance barely sees, and enough visits would crease
# the template. So those two priors hold at least this share of the data's mean curvature.
_STIFFNESS = 0.05

# Control points gather where the shapes move most, and transport turns singular as two meet.
# Within this many widths they inflate the misfit, which repels them however sharp the data are.
_CROWDED = 0.35

# The noise's prior, as a share of the shapes' squared norms. Were the data free of noise, the
# likelihood would otherwise grow sharp enough to resolve the rounding of float32 sums.
_KERNEL_FLOOR, _LANDMARK_FLOOR = 1e-4, 1e-9


class ShapePosterior:
    """Implements :class:`torchlong.sampler.protocol.Model`, with one channel of noise.

    Lengths are multiples of ``unit``; only :meth:`watch` returns to the user's own.
    """

    def __init__(
        self,
        kernel: GaussianKernel,
        distance: Distance,
        targets: Targets,
        visits: Visits,
        cells: Tensor | None,
        start: Start,
        noise_dimension: float,
        unit: float,
    ) -> None:
        self.unit = unit
        # A distance scales as the cells' sizes do, or as a length between landmarks.
        self.distance_unit = unit ** (1 if distance.kind == "landmark" else targets.order - 1)
        self.kernel, self.distance, self.targets = kernel, distance, targets
        self.visits, self.cells, self.steps = visits, cells, start.steps
        self.effects = GeodesicEffects(visits)
        floor = _LANDMARK_FLOOR if distance.kind == "landmark" else _KERNEL_FLOOR
        self.noise = GaussianNoise(
            visits.total(torch.full_like(visits.offset[:, None], noise_dimension)),
            floor * targets.squared_norms.sum(0, keepdim=True),
        )

        template, centres, momenta, modulation = start.deformation
        # §4.3: the template moves by the convolution of momenta on some of its own vertices.
        smooth = GaussianKernel(min(kernel.width, distance.width or kernel.width / 3))
        basis = smooth.matrix(template, spread_points(template, 0.7 * smooth.width, most=600))
        white = whitening(kernel, centres)
        self.curvatures = Curvatures(kernel, distance, Mesh(template.float(), cells), basis, white)

        def centred_on_zero(name: str, value: Tensor) -> Block:
            typical = torch.linalg.solve(white, value).square().mean().sqrt().item()
            return Block(name, torch.zeros_like(value), max(typical, 1e-4 * kernel.width), white)

        self.blocks = [
            Block("template", template, _TEMPLATE_PRIOR * smooth.width, basis, carries_prior=True),
            Block("control_points", centres, _CONTROL_POINTS_PRIOR * kernel.width, None, True),
            centred_on_zero("momenta", momenta),
            *([centred_on_zero("modulation", modulation)] if len(modulation) else []),
        ]
        latent = self.latent(start.deformation, start.individual)
        misfit = self.misfit(self.trajectory(latent.population), start.individual)
        self.first_parameters = self.maximise(self.statistics(start.individual, misfit))
        information = self.information(latent, self.first_parameters)
        self.blocks[:2] = [_stiffened(block, information[block.name]) for block in self.blocks[:2]]

    def latent(self, deformation: Deformation, individual: Tensor) -> Latent:
        return Latent({b.name: getattr(deformation, b.name) for b in self.blocks}, individual)

    def deformation(self, population: Values) -> Deformation:
        return Deformation(**{"modulation": population["momenta"][None][:0], **population})

    def trajectory(self, population: Values) -> Geodesic:
        return self.deformation(population).geodesic(self.kernel)

    def squared_distances(self, trajectory: Geodesic, individual: Tensor) -> Tensor:
        """``(visits,)``, from each reconstruction to what was observed (eq. 4)."""
        points = trajectory.exp_parallel(*self.effects.at_visits(individual), self.steps)
        return self.distance.between(Mesh(points, self.cells), self.targets)

    def misfit(self, trajectory: Geodesic, individual: Tensor) -> Tensor:
        crowding = (1 - torch.pdist(trajectory.control_points) / _CROWDED).clamp(min=0).square()
        totals = self.visits.total(self.squared_distances(trajectory, individual))
        return totals[:, None] * (1 + crowding.sum() / 2)

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor:
        return self.noise.log_likelihood(misfit, parameters)

    def log_prior(self, individual: Tensor, parameters: Values) -> Tensor:
        return self.effects.log_prior(individual, parameters)

    def draw_prior(self, individual: Tensor, parameters: Values, generator: Generator) -> Tensor:
        return self.effects.draw_prior(individual, parameters, generator)

    def statistics(self, individual: Tensor, misfit: Tensor) -> Values:
        return self.effects.statistics(individual) | self.noise.statistics(misfit)

    def maximise(self, statistics: Values) -> Values:
        return self.effects.maximise(statistics) | self.noise.maximise(statistics)

    def information(self, latent: Latent, parameters: Values) -> Values:
        deformation, individual = self.deformation(latent.population), latent.individual
        variance = parameters["noise_variance"]
        factors = torch.column_stack(self.effects.at_visits(individual))
        blocks = self.curvatures.of_blocks(deformation, factors)
        visit = self.curvatures.of_visit(deformation) / variance
        return {name: matrix / variance for name, matrix in blocks.items()} | {
            INDIVIDUAL: self.effects.information(individual, visit, parameters)
        }

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        individual, expansion = self.effects.expand(latent.individual, parameters, step)
        deformation = self.deformation(latent.population).expanded(self.kernel, expansion)
        return self.latent(deformation, individual)

    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        deformation = self.deformation(latent.population)
        watched = self.effects.watch(latent.individual, parameters)

        noise = self.distance_unit * parameters["noise_variance"][0].sqrt()
        # Its standard error is tiny in a large cohort, and nobody needs it closer than 1%.
        share = (2 * self.noise.dimensions.sum()).rsqrt().clamp(min=0.02)
        watched["noise_std"] = Watched(noise, noise * share)

        vectors = torch.cat([deformation.momenta[None], deformation.projected(self.kernel)])
        squares = inner_product(self.kernel, deformation.control_points, vectors, vectors)
        return watched | self.effects.watch_norms(
            self.unit**2 * squares, parameters, "momenta_norm"
        )


def _stiffened(block: Block, information: Tensor) -> Block:
    least = _STIFFNESS * information.diagonal(dim1=1, dim2=2).mean()
    return replace(block, prior_std=min(float(block.prior_std), least.rsqrt().item()))
