"""From a cohort to what the sampler needs, and from its estimate back to the user's units."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.preparation import prepare_shapes
from torchlong.data.repair import repair
from torchlong.errors import InputError
from torchlong.findings import gathering, warn
from torchlong.geometry.distances import Distance
from torchlong.geometry.mesh import Mesh, centre_and_radius
from torchlong.kernels import GaussianKernel
from torchlong.models.individuals import describe
from torchlong.models.results import Outcome
from torchlong.models.shape.defaults import Choices, alone, choose, distances, templates
from torchlong.models.shape.deformation import Deformation
from torchlong.models.shape.objects import Part, split
from torchlong.models.shape.options import ShapeModel
from torchlong.models.shape.orientation import face_one_way
from torchlong.models.shape.posterior import ShapePosterior
from torchlong.models.shape.start import Given, Start, central_template, starting_values
from torchlong.models.shape.template import placed
from torchlong.models.shape.trajectory import ShapeTrajectory
from torchlong.models.sources import canonical_axes
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Latent, Values, fresh
from torchlong.team import ALONE, Team

_SAMPLE = 24  # subjects that shape the first template


def prepared(
    options: ShapeModel, cohort: Cohort, team: Team = ALONE
) -> tuple[Cohort, np.ndarray | None]:
    """The shapes as the model sees them, and each visit's motion if they were aligned."""
    paired = [kind == "landmark" for kind in distances(options, cohort)]
    given = [template for template in templates(options, cohort) if template]
    whole = given if len(given) == len(paired) else None
    return prepare_shapes(cohort, paired, options.align, options.decimate, whole, team=team)


class ShapeProblem:
    """Implements :class:`..results.Problem`.

    It works about the shapes' centre, with the deformation's width as its unit of length.
    """

    def __init__(
        self, options: ShapeModel, cohort: Cohort, visits: Visits, start: Values | None = None
    ) -> None:
        kinds = dict(zip(cohort.objects, distances(options, cohort), strict=True))
        options, team = replace(options, distance=kinds), visits.team
        templates(options, cohort)  # any refusal then comes from every process alike
        cohort = cohort.select(np.arange(len(cohort))[visits.rows].tolist())
        cohort, self._motions = prepared(options, cohort, team)
        choices, self._cohort = choose(options, cohort, team), cohort
        self._unit, self._like = choices.deformation_width, visits.offset.float()
        self._origin = (
            start["origin"].cpu()
            if start
            else team.lead(lambda: centre_and_radius(cohort.shapes_of(0)[0])[0])
        )
        kernel = GaussianKernel(1.0, choices.backend)
        objects = [[self._local(shape) for shape in shapes] for shapes in cohort.objects.values()]
        self.start = fresh(
            start or self._find_start(options, choices, cohort, objects, visits, kernel)
        )

        self._parts = _parts(choices, cohort, self.start)
        parts = [part.in_unit(self._unit, self._like.device) for part in self._parts]
        deformation = Deformation(*(self.start[name] for name in Deformation._fields))
        targets = []
        for part, mesh, shapes in zip(
            parts, split(parts, deformation.template.float()), objects, strict=True
        ):
            targets.append(part.distance.prepare(face_one_way(mesh, shapes, part.distance, cohort)))
        values = Start(deformation, self.start["individual"], int(self.start["steps"]))
        model = ShapePosterior(kernel, parts, targets, visits, values, self._unit)
        self.posterior, self.latent = model, model.latent(deformation, values.individual)

        self.parameters = model.effects.widened(model.first_parameters)
        given = self._like.double().new_tensor(
            [x or 0 for x in options._each("noise_std", [*cohort.objects])]
        )
        # One far below the residuals would let the first climb tear the template.
        variances = self.parameters["noise_variance"]
        offered = (given / model.distance_units).square().clamp(min=variances / 10)
        self.parameters["noise_variance"] = torch.where(given > 0, offered, variances)
        self.schedule: dict[str, Any] = {}
        self.settings = choices.as_settings() | {
            "objects": [*cohort.objects],
            "template": alone(["given" if x else "estimated" for x in templates(options, cohort)]),
            "shooting_steps": values.steps,
            "template_dimension": model.blocks[0].coordinates(deformation.template).numel(),
        }

    def _local(self, mesh: Mesh) -> Mesh:
        return placed(Mesh((mesh.points - self._origin) / self._unit, mesh.cells), self._like)

    def _find_start(
        self,
        options: ShapeModel,
        choices: Choices,
        cohort: Cohort,
        objects: list[list[Mesh]],
        visits: Visits,
        kernel: GaussianKernel,
    ) -> Values:
        meshes, facing = [], []
        for kind, width, shapes, given in zip(
            choices.distance,
            choices.distance_width,
            objects,
            templates(options, cohort),
            strict=True,
        ):
            distance = Distance(kind, width and width / self._unit, choices.backend, exact=False)
            offered = given and self._local(given if kind == "landmark" else repair(given)[0])
            work = partial(central_template, offered, shapes, _sample(visits), kernel, distance)
            mesh = placed(visits.team.lead(work), self._like)
            with gathering(quiet=True, alone=True):  # it is said when the targets are prepared
                shapes = face_one_way(mesh, shapes, distance, cohort)
            meshes.append(mesh)
            facing.append(shapes)

        layout = {f"cells_{k}": m.cells for k, m in enumerate(meshes) if m.cells is not None}
        layout["sizes"] = visits.subject.new_tensor([len(mesh.points) for mesh in meshes])
        parts = [p.in_unit(self._unit, self._like.device) for p in _parts(choices, cohort, layout)]
        template = torch.cat([mesh.points for mesh in meshes])
        own = self._given(options, visits, template)
        found = starting_values(parts, template, facing, visits, choices.sources, kernel, own)
        layout |= {"steps": visits.subject.new_tensor(found.steps), "origin": self._origin}
        population = visits.team.agree(found.deformation._asdict())
        return population | layout | {"individual": found.individual}

    def _given(self, options: ShapeModel, visits: Visits, template: Tensor) -> Given:
        def local(values: np.ndarray | None, shift: Any = 0.0, scale: float = 1.0) -> Tensor | None:
            if values is None:
                return None
            if values[..., template.shape[1] :].any():
                raise InputError("The starting values leave the plane z = 0, where the shapes lie.")
            padded = np.concatenate([values, 0 * values[..., :1]], -1)[..., : template.shape[1]]
            return visits.offset.new_tensor((padded - shift) * scale / self._unit)

        centres = local(options.control_points, self._origin.numpy())
        if centres is not None:
            if torch.cdist(centres, template.double()).min() > 2:
                raise InputError("The control points lie far from the shapes. Check their unit.")
            if (torch.pdist(centres) < 0.1).any():
                raise InputError(
                    "Two control points lie within a tenth of deformation_width, where transport "
                    "is singular. Thin them out, or leave them out to have them chosen."
                )
        return Given(centres, local(options.momenta, scale=visits.unit), local(options.modulation))

    def outcome(self, latent: Latent, parameters: Values) -> Outcome:
        model = self.posterior
        deformation = model.deformation(latent.population)
        template, centres, momenta, _ = deformation
        modulation, variances = deformation.projected(model.kernel), parameters["noise_variance"]
        # Sources come in order of their effect on the distance, and each enlarges the shape.
        fields = model.kernel.matrix(template, centres) @ modulation
        growth = (fields * (template - template.mean(0))).sum((1, 2))
        gram = model.curvatures.of_visit(deformation, variances)[1:, 1:]
        axes = canonical_axes(gram, growth, "gaussian")
        numbers, individuals = describe(model.effects, latent, parameters, axes)
        numbers["noise_std"] = alone((model.distance_units * variances.sqrt()).tolist())

        trajectory = ShapeTrajectory(
            Deformation(
                model.unit * template.cpu() + self._origin,
                model.unit * centres.cpu() + self._origin,
                model.unit / model.visits.unit * momenta.cpu(),
                model.unit * torch.tensordot(axes.T, modulation, 1).cpu(),
            ),
            tuple(part.in_unit(1.0, "cpu") for part in self._parts),
            model.unit,
            model.steps,
            reference_time=numbers["reference_time"],
            sources=len(axes),
        )
        stages = model.effects.stages(latent.individual).cpu().numpy() * model.visits.unit
        if folds := trajectory.folds(
            trajectory.reference_time
            + np.quantile(model.team.join(stages.tolist()), [0.05, 0.5, 0.95])
        ):
            warn(
                f"The average shape folds back on itself at {folds} places. Look at it; a larger "
                "deformation_width or distance_width makes it smoother."
            )
        geodesic = model.trajectory(latent.population)
        squared = model.chunks.map(
            lambda span: model.select(span).squared_distances(geodesic, latent.individual[span])
        )
        residuals = (model.distance_units**2 * torch.cat(squared)).cpu().numpy()
        return Outcome(trajectory, numbers, individuals, residuals, self._motions, self._cohort)


def _parts(choices: Choices, cohort: Cohort, layout: Values) -> list[Part]:
    """In the user's unit."""
    rows = zip(
        cohort.objects,
        layout["sizes"].tolist(),
        choices.distance,
        choices.distance_width,
        choices.noise_dimension,
        strict=True,
    )
    return [
        Part(
            name, size, layout.get(f"cells_{k}"), Distance(kind, width, choices.backend), dimension
        )
        for k, (name, size, kind, width, dimension) in enumerate(rows)
    ]


def _sample(visits: Visits) -> list[int]:
    """The middle visit of each of some subjects. Visits are sorted by subject and time."""
    counts = visits.subject.bincount()
    middles = (counts.cumsum(0) - (counts + 1) // 2).tolist()
    size = min(_SAMPLE, len(middles))
    return [middles[k * len(middles) // size] for k in range(size)]
