"""The shape model bound to its data, as the sampler sees it."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchlong.chunks import Chunks
from torchlong.geometry.curvature import whitening
from torchlong.geometry.distances import Targets
from torchlong.geometry.geodesic import Geodesic
from torchlong.geometry.shooting import inner_product
from torchlong.kernels import GaussianKernel
from torchlong.models.effects import GeodesicEffects
from torchlong.models.mixed import MixedPosterior
from torchlong.models.noise import GaussianNoise
from torchlong.models.shape.deformation import Deformation
from torchlong.models.shape.information import Curvatures
from torchlong.models.shape.objects import Part, smooth_basis, squared_distances, working_bytes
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


class ShapePosterior(MixedPosterior):
    """Implements :class:`torchlong.sampler.protocol.Model`, with a channel of noise per object.

    Lengths are multiples of ``unit``; only :meth:`watch` returns to the user's own.
    """

    effects: GeodesicEffects

    def __init__(
        self,
        kernel: GaussianKernel,
        parts: Sequence[Part],
        targets: Sequence[Targets],
        visits: Visits,
        start: Start,
        unit: float,
    ) -> None:
        self.kernel, self.parts, self.targets = kernel, parts, targets
        self.visits, self.steps, self.unit = visits, start.steps, unit
        self.distance_units = visits.offset.new_tensor([unit**part.power for part in parts])
        self.effects = GeodesicEffects(visits)
        floors = [
            # A lone landmark has no norm of its own.
            (_LANDMARK_FLOOR if part.paired else _KERNEL_FLOOR) * norms.where(norms > 0, 1.0).sum()
            for part, norms in zip(parts, (target.squared_norms for target in targets), strict=True)
        ]
        dimensions = visits.offset.new_tensor([part.noise_dimension for part in parts])
        self.noise = GaussianNoise(
            visits.total(dimensions.expand(len(visits.offset), -1)),
            visits.team.sum(torch.stack(floors)),
            len(visits.whole.offset) * dimensions,
        )

        template, centres, momenta, modulation = start.deformation
        cost = working_bytes(parts, centres, start.steps)
        self.chunks = Chunks(cost * visits.counts, centres.device)
        # §4.3: the template moves by the convolution of momenta on some of its own vertices.
        basis, fineness = smooth_basis(parts, template, kernel.width)
        white = whitening(kernel, centres)
        self.curvatures = Curvatures(kernel, parts, template.float(), basis, white)

        def centred_on_zero(name: str, value: Tensor) -> Block:
            typical = torch.linalg.solve(white, value).square().mean().sqrt().item()
            return Block(name, torch.zeros_like(value), max(typical, 1e-4 * kernel.width), white)

        self.blocks = [
            Block("template", template, _TEMPLATE_PRIOR * fineness, basis, carries_prior=True),
            Block("control_points", centres, _CONTROL_POINTS_PRIOR * kernel.width, None, True),
            centred_on_zero("momenta", momenta),
            *([centred_on_zero("modulation", modulation)] if len(modulation) else []),
        ]
        latent = self.latent(start.deformation, start.individual)
        misfit = self.chunked_misfit(self.trajectory(latent.population), start.individual)
        self.first_parameters = self.maximise(self.statistics(start.individual, misfit))
        information = self.information(latent, self.first_parameters)
        self.blocks[:2] = [_stiffened(block, information[block.name]) for block in self.blocks[:2]]

    def _keep(self, rows: slice) -> None:
        self.targets = [target.select(rows) for target in self.targets]

    def latent(self, deformation: Deformation, individual: Tensor) -> Latent:
        return Latent({b.name: getattr(deformation, b.name) for b in self.blocks}, individual)

    def deformation(self, population: Values) -> Deformation:
        return Deformation(**{"modulation": population["momenta"][None][:0], **population})

    def trajectory(self, population: Values) -> Geodesic:
        return self.deformation(population).geodesic(self.kernel)

    def squared_distances(self, trajectory: Geodesic, individual: Tensor) -> Tensor:
        """``(visits, objects)``, from each reconstruction to what was observed (eq. 4)."""
        points = trajectory.exp_parallel(*self.effects.at_visits(individual), self.steps)
        return squared_distances(self.parts, points, self.targets)

    def misfit(self, trajectory: Geodesic, individual: Tensor) -> Tensor:
        crowding = (1 - torch.pdist(trajectory.control_points) / _CROWDED).clamp(min=0).square()
        totals = self.visits.total(self.squared_distances(trajectory, individual))
        return totals * (1 + crowding.sum() / 2)

    def information(self, latent: Latent, parameters: Values) -> Values:
        deformation, individual = self.deformation(latent.population), latent.individual
        variance = parameters["noise_variance"]
        factors = torch.column_stack(self.effects.at_visits(individual))
        visit = self.curvatures.of_visit(deformation, variance)
        products, count = self.team.sum(factors.T @ factors), len(self.visits.whole.offset)
        return self.curvatures.of_blocks(deformation, products, count, variance) | {
            INDIVIDUAL: self.effects.information(individual, visit, parameters)
        }

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        individual, expansion = self.effects.expand(latent.individual, parameters, step)
        deformation = self.deformation(latent.population).expanded(self.kernel, expansion)
        return self.latent(deformation, individual)

    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        deformation = self.deformation(latent.population)
        watched = self.effects.watch(latent.individual, parameters)

        watched |= self.noise.watch(
            parameters, self.distance_units, [p.name for p in self.parts], 0.02
        )

        vectors = torch.cat([deformation.momenta[None], deformation.projected(self.kernel)])
        squares = inner_product(self.kernel, deformation.control_points, vectors, vectors)
        return watched | self.effects.watch_norms(
            self.unit**2 * squares, parameters, "momenta_norm"
        )


def _stiffened(block: Block, information: Tensor) -> Block:
    least = _STIFFNESS * information.diagonal(dim1=1, dim2=2).mean()
    return replace(block, prior_std=min(float(block.prior_std), least.rsqrt().item()))
