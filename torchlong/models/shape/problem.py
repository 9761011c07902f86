"""From a cohort to what the sampler needs, and from its estimate back to the user's units."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.errors import DataWarning
from torchlong.geometry.distances import Distance
from torchlong.geometry.mesh import Mesh, centre_and_radius
from torchlong.kernels import GaussianKernel
from torchlong.models.individuals import describe
from torchlong.models.results import Outcome
from torchlong.models.shape.defaults import choose
from torchlong.models.shape.deformation import Deformation
from torchlong.models.shape.options import ShapeModel
from torchlong.models.shape.posterior import ShapePosterior
from torchlong.models.shape.start import centre_template, starting_values
from torchlong.models.shape.template import first_template, tidy
from torchlong.models.shape.trajectory import ShapeTrajectory
from torchlong.models.sources import canonical_axes
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Latent, Values

_SAMPLE = 24  # subjects that shape the first template


class ShapeProblem:
    """Implements :class:`..results.Problem`.

    It works about the shapes' centre, with the deformation's width as its unit of length.
    """

    def __init__(self, options: ShapeModel, cohort: Cohort, visits: Visits) -> None:
        template = options.template if isinstance(options.template, Shape) else None
        if template is not None and cohort.shapes[0].points.shape[1] == 3:
            template = template.in_3d()
        choices = choose(replace(options, template=template), cohort)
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
        self.parameters = model.effects.widened(model.first_parameters)
        self.schedule: dict[str, Any] = {}
        self.settings = choices._asdict() | {
            "template": "estimated" if template is None else "given",
            "shooting_steps": values.steps,
        }

    def outcome(self, latent: Latent, parameters: Values) -> Outcome:
        model = self.posterior
        deformation = model.deformation(latent.population)
        template, centres, momenta, _ = deformation
        modulation = deformation.projected(model.kernel)
        # Sources come in order of their effect on the distance, and each enlarges the shape.
        fields = model.kernel.matrix(template, centres) @ modulation
        growth = (fields * (template - template.mean(0))).sum((1, 2))
        axes = canonical_axes(model.curvatures.of_visit(deformation)[1:, 1:], growth, "gaussian")
        numbers, individuals = describe(model.effects, latent, parameters, axes)
        numbers["noise_std"] = model.watch(latent, parameters)["noise_std"].value.item()

        trajectory = ShapeTrajectory(
            Deformation(
                model.unit * template.cpu() + self._origin,
                model.unit * centres.cpu() + self._origin,
                model.unit / model.visits.unit * momenta.cpu(),
                model.unit * torch.tensordot(axes.T, modulation, 1).cpu(),
            ),
            None if model.cells is None else model.cells.cpu(),
            model.unit,
            model.steps,
            model.distance.kind == "landmark",
            reference_time=numbers["reference_time"],
            sources=len(axes),
        )
        stages = model.effects.stages(latent.individual).cpu().numpy() * model.visits.unit
        if folds := trajectory.folds(
            trajectory.reference_time + np.quantile(stages, [0.05, 0.5, 0.95])
        ):
            warnings.warn(
                f"The average shape folds back on itself at {folds} places. Look at it; a larger "
                "deformation_width or distance_width makes it smoother.",
                DataWarning,
                stacklevel=2,
            )
        squared = model.squared_distances(model.trajectory(latent.population), latent.individual)
        return Outcome(
            trajectory, numbers, individuals, model.distance_unit**2 * squared.cpu().numpy()
        )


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
