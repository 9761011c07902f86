"""From a cohort to what the sampler needs, and from its estimate back to the user's units."""

import warnings
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.errors import DataWarning
from torchlong.geometry.distances import Distance
from torchlong.geometry.mesh import Mesh, centre_and_radius
from torchlong.kernels import GaussianKernel
from torchlong.models.shape.defaults import Choices
from torchlong.models.shape.deformation import Deformation
from torchlong.models.shape.posterior import ShapePosterior
from torchlong.models.shape.start import centre_template, starting_values
from torchlong.models.shape.template import first_template, tidy
from torchlong.models.shape.trajectory import ShapeTrajectory
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Latent, Values

_SAMPLE = 24  # subjects that shape the first template
_FIRST_LOG_ACCELERATION_STD = 0.4  # wide, since every pace starts at 1


class Outcome(NamedTuple):
    """A fit in the user's units. ``squared_distances`` follows the cohort's visits."""

    trajectory: ShapeTrajectory
    parameters: dict[str, float]
    individuals: pd.DataFrame
    squared_distances: Tensor


class ShapeProblem:
    """Works about the shapes' centre, with the deformation's width as its unit of length.

    Attributes
    ----------
    posterior, latent, parameters
        The sampler's model and its starting values.
    """

    def __init__(
        self, cohort: Cohort, visits: Visits, choices: Choices, template: Shape | None
    ) -> None:
        unit, device = choices.deformation_width, visits.subject.device
        self._origin = centre_and_radius(cohort.shapes[0])[0]
        kernel = GaussianKernel(1.0, choices.backend)
        width = choices.distance_width and choices.distance_width / unit
        distance = Distance(choices.distance, width, choices.backend)

        def placed(points: Tensor, cells: Tensor | None) -> Mesh:
            return Mesh(
                points.to(device, torch.float32), cells if cells is None else cells.to(device)
            )

        shapes = [placed((s.points - self._origin) / unit, s.cells) for s in cohort.shapes]
        sample = [shapes[visit] for visit in _sample(visits)]
        if template is None:
            first = first_template(sample, distance)
            start = placed(first.points, first.cells)
        else:
            first = template if distance.kind == "landmark" else tidy(template)
            start = placed((first.points - self._origin) / unit, first.cells)
        if distance.kind == "current":
            start, shapes = _face_one_way(start, shapes, distance, cohort)
            sample = [shapes[visit] for visit in _sample(visits)]
        if distance.kind != "landmark" or template is not None:
            start = centre_template(start, sample, kernel, distance)

        values = starting_values(start, shapes, visits, choices.sources, kernel, distance)
        targets = distance.prepare(shapes)
        model = ShapePosterior(
            kernel, distance, targets, visits, start.cells, values, choices.noise_dimension, unit
        )
        self.posterior, self.latent = model, model.latent(values.deformation, values.individual)
        paces = visits.middle.new_full((), _FIRST_LOG_ACCELERATION_STD**2)
        self.parameters = model.first_parameters | {"log_acceleration_variance": paces}

    def outcome(self, latent: Latent, parameters: Values) -> Outcome:
        model, visits = self.posterior, self.posterior.visits
        deformation = model.deformation(latent.population)
        turn = self._source_axes(deformation)
        modulation = torch.tensordot(turn.T, deformation.projected(model.kernel), 1)
        watched = model.watch(latent, parameters)
        names = ("reference_time", "time_shift_std", "log_acceleration_std", "noise_std")
        numbers = {name: watched[name].value.item() for name in names}

        trajectory = ShapeTrajectory(
            Deformation(
                model.unit * deformation.template.cpu() + self._origin,
                model.unit * deformation.control_points.cpu() + self._origin,
                model.unit / visits.unit * deformation.momenta.cpu(),
                model.unit * modulation.cpu(),
            ),
            None if model.cells is None else model.cells.cpu(),
            model.unit,
            numbers["reference_time"],
            model.steps,
        )
        onsets = visits.origin + visits.unit * model.effects.onsets(latent.individual)
        columns = {
            "time_shift": onsets - numbers["reference_time"],
            "log_acceleration": latent.individual[:, 1],
            "onset": onsets,
        } | {f"source_{k + 1}": s for k, s in enumerate((latent.individual[:, 2:] @ turn).T)}
        individuals = pd.DataFrame(
            {"subject": visits.names} | {name: value.tolist() for name, value in columns.items()}
        )
        squared = model.squared_distances(model.trajectory(latent.population), latent.individual)
        return Outcome(trajectory, numbers, individuals, model.distance_unit**2 * squared.cpu())

    def _source_axes(self, deformation: Deformation) -> Tensor:
        """The likelihood ignores rotations of the sources, so choose one that two seeds share.

        Sources come in order of their effect on the distance, and each enlarges the shape.
        """
        model, template = self.posterior, deformation.template
        axes = torch.linalg.eigh(model.curvatures.of_visit(deformation)[1:, 1:]).eigenvectors.flip(
            1
        )
        gram = model.kernel.matrix(template, deformation.control_points)
        growth = (gram @ deformation.projected(model.kernel) * (template - template.mean(0))).sum(
            (1, 2)
        )
        return torch.where(growth @ axes < 0, -axes, axes)


def _sample(visits: Visits) -> list[int]:
    """The middle visit of each of some subjects. Visits are sorted by subject and time."""
    counts = visits.subject.bincount()
    middles = (counts.cumsum(0) - (counts + 1) // 2).tolist()
    size = min(_SAMPLE, len(middles))
    return [middles[k * len(middles) // size] for k in range(size)]


def _face_one_way(
    template: Mesh, shapes: list[Mesh], distance: Distance, cohort: Cohort
) -> tuple[Mesh, list[Mesh]]:
    """Turn whatever is inside out, since a current takes it for the opposite of its shape."""
    if template.cells is None:
        return template, shapes

    def turned(mesh: Mesh) -> Mesh:
        return Mesh(mesh.points, None if mesh.cells is None else mesh.cells.flip(1))

    # Blurred, so that only orientation can make the product of two shapes negative.
    blurred = Distance("current", max(1.0, distance.width or 0), distance.backend)
    targets = blurred.prepare(shapes)
    opposed = blurred.between(turned(template), targets) < blurred.between(template, targets)
    if 2 * opposed.sum() > len(shapes):
        template, opposed = turned(template), ~opposed
    wrong = opposed.nonzero()[:, 0].tolist()
    if wrong:
        warnings.warn(
            f"{len(wrong)} of the shapes faced the other way from the rest, and were turned; "
            f"the first is that of {cohort.describe(wrong[0])}.",
            DataWarning,
            stacklevel=2,
        )
    return template, [turned(shape) if i in wrong else shape for i, shape in enumerate(shapes)]
