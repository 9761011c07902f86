"""The paper's shape model bound to its data, as the sampler sees it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlong.chunks import Chunks
from torchlong.geometry.distances import Targets
from torchlong.geometry.geodesic import Geodesic
from torchlong.kernels import GaussianKernel
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Values, Watched
from torchlong.shapes.deformation import Deformation
from torchlong.shapes.information import Curvatures
from torchlong.shapes.objects import Part, squared_distances, working_bytes
from torchlong.shapes.sampling.effects import GeodesicEffects
from torchlong.shapes.sampling.noise import GaussianNoise
from torchlong.shapes.sampling.visits import Visits
from torchlong.shapes.start import Start
from torchlong.shapes.variables import (
    WATCHED,
    DeformationDensity,
    crowding,
    watch_template,
    watch_velocity,
)

# The noise's prior, as a share of the shapes' squared norms. Were the data free of noise, the
# likelihood would otherwise grow sharp enough to resolve the rounding of float32 sums.
_KERNEL_FLOOR, _LANDMARK_FLOOR = 1e-4, 1e-9


class ShapeDensity(DeformationDensity):
    """Implements :class:`torchlong.sampler.protocol.Model`, with a channel of noise per object.

    ``present (visits, objects)`` tells the targets that were observed from those that stand in.
    """

    noise: GaussianNoise

    def __init__(
        self,
        kernel: GaussianKernel,
        parts: Sequence[Part],
        targets: Sequence[Targets],
        present: np.ndarray,
        visits: Visits,
        start: Start,
        unit: float,
    ) -> None:
        basis, white = self._place(kernel, parts, visits, start, unit)
        self.targets, self.effects = targets, GeodesicEffects(visits)
        self._present = visits.offset.new_tensor(present)
        self.distance_units = visits.offset.new_tensor([unit**part.power for part in parts])
        floors = [
            # A lone landmark has no norm of its own.
            (_LANDMARK_FLOOR if part.paired else _KERNEL_FLOOR) * norms.where(norms > 0, 1.0).sum()
            for part, norms in zip(parts, (target.squared_norms for target in targets), strict=True)
        ]
        dimensions = visits.offset.new_tensor([part.noise_dimension for part in parts])
        own = visits.total(dimensions * self._present)
        floor = visits.workers.sum(torch.stack(floors))
        self.noise = GaussianNoise(
            own, floor, visits.workers.sum(self._present.sum(0)) * dimensions
        )

        template, centres = start.deformation[:2]
        cost = working_bytes(parts, centres, start.steps)
        self.chunks = Chunks(cost * visits.counts, centres.device)
        self.curvatures = Curvatures(kernel, parts, template.float(), basis, white)
        latent = self.latent(start.deformation, start.individual)
        misfit = self.chunked_misfit(self.trajectory(latent.population), start.individual)
        statistics = self.effect_statistics(latent, {}) | self.data_statistics(latent, misfit, {})
        self.first_parameters = self.maximise(statistics)
        self._stiffen(latent, self.first_parameters)
        self._broad = self.curvatures.broad(self.first_parameters["noise_variance"], WATCHED)
        self._heading = self._in_patterns(start.deformation)[1]

    def _keep(self, rows: slice) -> None:
        self.targets = [target.select(rows) for target in self.targets]
        self._present = self._present[rows]

    def trajectory(self, population: Values) -> Geodesic:
        return self.deformation(population).geodesic(self.kernel)

    def squared_distances(self, trajectory: Geodesic, individual: Tensor) -> Tensor:
        """``(visits, objects)``, from each reconstruction to what was observed (eq. 4)."""
        points = trajectory.exp_parallel(*self.effects.at_visits(individual), self.steps)
        return self._present * squared_distances(self.parts, points, self.targets)

    def misfit(self, trajectory: Geodesic, individual: Tensor) -> Tensor:
        """Each object's sum of squared distances, and then the crowding of the control points."""
        totals = self.visits.total(self.squared_distances(trajectory, individual))
        return torch.column_stack([totals, crowding(trajectory.control_points).expand(len(totals))])

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor:
        distances, crowded = misfit.split([len(self.parts), 1], 1)
        own = super().log_likelihood(distances, parameters)
        return torch.addcmul(own, crowded.squeeze(1), self.noise.dimensions.sum(1), value=-0.5)

    def data_statistics(self, latent: Latent, misfit: Tensor, parameters: Values) -> Values:
        return super().data_statistics(latent, misfit[:, :-1], parameters)

    def information(self, latent: Latent, parameters: Values) -> Values:
        deformation, individual = self.deformation(latent.population), latent.individual
        variance = parameters["noise_variance"]
        factors = torch.column_stack(self.effects.at_visits(individual))
        visit = self.curvatures.of_visit(deformation, variance)
        products, count = self.workers.sum(factors.T @ factors), len(self.visits.whole.offset)
        blocks = self.curvatures.of_blocks(deformation, products, count, variance)
        return blocks | {INDIVIDUAL: self.effects.information(individual, visit, parameters)}

    def source_gram(self, latent: Latent, parameters: Values) -> Tensor:
        deformation = self.deformation(latent.population)
        return self.curvatures.of_visit(deformation, parameters["noise_variance"])[1:, 1:]

    def noise_stds(self, parameters: Values) -> Tensor:
        return self.distance_units * parameters["noise_variance"].sqrt()

    def _in_patterns(self, deformation: Deformation) -> Tensor:
        """The template's way from its start, the velocity, and each source."""
        template, centres = deformation[:2]
        fields = self.kernel.matrix(template, centres) @ deformation.directions(self.kernel)
        moved = template - self.blocks[0].prior_mean
        return torch.cat([moved[None], fields]).flatten(1) @ self._broad

    def _watch_data(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        patterns = self._in_patterns(self.deformation(latent.population))
        moved, velocity, shifts = patterns[0], patterns[1], patterns[2:]
        noise = (parameters["noise_variance"] / self.first_parameters["noise_variance"]).mean()
        errors, lever = noise.expand(len(moved)), self.visits.whole.offset.square().sum()
        names = [part.name for part in self.parts]
        return self.noise.watch(parameters, self.distance_units, names, 0.02) | {
            "velocity_direction": watch_velocity(velocity, errors / lever),
            "template": watch_template(
                moved, (errors + shifts.square().sum(0)) / self.visits.size, self._heading
            ),
        }
