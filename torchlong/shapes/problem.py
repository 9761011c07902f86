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
from torchlong.data.shape import Shape
from torchlong.data.stand_ins import with_stand_ins
from torchlong.errors import InputError
from torchlong.fitting.canonical import canonical_axes
from torchlong.geometry.distances import Distance
from torchlong.geometry.mesh import Mesh, centre_and_radius
from torchlong.kernels import GaussianKernel
from torchlong.messages import gathering
from torchlong.sampler.protocol import Latent, Values, fresh
from torchlong.shapes.defaults import (
    Choices,
    alone,
    check_follow_up,
    choose,
    distances,
    templates,
)
from torchlong.shapes.deformation import Deformation
from torchlong.shapes.density import ShapeDensity
from torchlong.shapes.head_size import head_scales, usual_head_size
from torchlong.shapes.objects import Part, split
from torchlong.shapes.options import ShapeModel
from torchlong.shapes.orientation import face_one_way
from torchlong.shapes.results import Estimated
from torchlong.shapes.sampling.individuals import describe
from torchlong.shapes.sampling.visits import Visits
from torchlong.shapes.start import Given, Start, central_template, starting_values
from torchlong.shapes.template import placed
from torchlong.shapes.trajectory import ShapeTrajectory
from torchlong.shapes.variables import DeformationDensity
from torchlong.workers import ALONE, Workers

_SAMPLE = 24  # subjects that shape the first template


def prepared(
    options: ShapeModel, cohort: Cohort, workers: Workers = ALONE, head_size: float | None = None
) -> tuple[Cohort, np.ndarray | None]:
    """The shapes as the model sees them, and each visit's motion if they were moved.

    A part of a cohort needs the whole one's usual ``head_size``.
    """
    paired = [kind == "landmark" for kind in distances(options, cohort)]
    given = [template for template in templates(options, cohort) if template]
    whole = given if len(given) == len(paired) else None
    scales = head_scales(cohort, options.scale_by, head_size)
    return prepare_shapes(
        cohort, paired, options.align, options.decimate, whole, workers=workers, scales=scales
    )


class ShapeProblem:
    """A shape model bound to a cohort, with its starting values.

    ``settings`` are its options with none left open, and ``schedule`` holds the changes that it
    asks for to the fast sampler's settings. Given ``start``, it makes the same problem again.

    It works about the shapes' centre, with the deformation's width as its unit of length.
    """

    density: DeformationDensity
    _start_visits: int | None = None

    def __init__(
        self, options: ShapeModel, cohort: Cohort, visits: Visits, start: Values | None = None
    ) -> None:
        kinds = dict(zip(cohort.objects, distances(options, cohort), strict=True))
        options, workers = replace(options, distance=kinds), visits.workers
        templates(options, cohort)  # any refusal then comes from every process alike
        check_follow_up(cohort)
        head_size = usual_head_size(cohort, options.scale_by)
        cohort = cohort.select(np.arange(len(cohort))[visits.rows].tolist())
        if lacking := workers.join([k for k, x in cohort.objects.items() if not any(x)]):
            raise InputError(f"Some processes would have no shape of {lacking[0]!r}. Start fewer.")
        self._cohort, self._motions = prepared(options, cohort, workers, head_size)
        cohort, self._present = with_stand_ins(self._cohort), self._cohort.present
        choices = choose(options, cohort, workers)
        self._unit, self._like = choices.deformation_width, visits.offset.float()
        first_centre = centre_and_radius(cohort.shapes_of(0)[0])[0]
        self._origin = start["origin"].cpu() if start else workers.lead(lambda: first_centre)
        kernel = GaussianKernel(1.0, choices.backend)
        objects = [[self._local(shape) for shape in shapes] for shapes in cohort.objects.values()]
        self._backend, self._aligned = choices.backend, choices.align != "none"
        first = start or self._find_start(options, choices, cohort, objects, visits, kernel)
        self._parts = _parts(choices, cohort, first)
        parts = [part.in_unit(self._unit, self._like.device) for part in self._parts]
        meshes = split(parts, first["template"].float())
        each = zip(parts, meshes, objects, strict=True)
        objects = [face_one_way(mesh, shapes, part.distance, cohort) for part, mesh, shapes in each]
        self.start = fresh(start or self._improved(first, parts, objects, visits))
        self.schedule: dict[str, Any] = {}
        self._bind(options, parts, objects, visits)

        model, deformation = self.density, Deformation.of(self.start)
        self.latent = model.latent(deformation, self.start["individual"])
        self.settings = choices.as_settings() | {
            "objects": [*cohort.objects],
            "template": alone(["given" if x else "estimated" for x in templates(options, cohort)]),
            "shooting_steps": model.steps,
            "template_dimension": model.blocks[0].coordinates(deformation.template).numel(),
        }
        if options.scale_by:
            self.settings |= {"scale_by": options.scale_by, "head_size": head_size}

    def _improved(
        self, start: Values, parts: list[Part], objects: list[list[Mesh]], visits: Visits
    ) -> Values:
        """The sampler's own gradient start is enough for this model."""
        return start

    def _bind(
        self, options: ShapeModel, parts: list[Part], objects: list[list[Mesh]], visits: Visits
    ) -> None:
        """Set the density, and its starting parameters."""
        start, kernel = self.start, GaussianKernel(1.0, self._backend)
        targets = [part.distance.prepare(x) for part, x in zip(parts, objects, strict=True)]
        values = Start(Deformation.of(start), start["individual"], int(start["steps"]))
        model = ShapeDensity(kernel, parts, targets, self._present, visits, values, self._unit)
        self.density = model

        self.parameters = model.effects.widened(model.first_parameters)
        names = [part.name for part in parts]
        given = self._like.double().new_tensor([x or 0 for x in options._each("noise_std", names)])
        # One far below the residuals would let the first climb tear the template.
        variances = self.parameters["noise_variance"]
        offered = (given / model.distance_units).square().clamp(min=variances / 10)
        self.parameters["noise_variance"] = torch.where(given > 0, offered, variances)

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
        offers = templates(options, cohort)
        for kind, width, shapes, given in zip(
            choices.distance, choices.distance_width, objects, offers, strict=True
        ):
            distance = Distance(kind, width and width / self._unit, choices.backend, exact=False)
            offered = given and self._local(given if kind == "landmark" else repair(given)[0])
            sample = _sample(shapes, visits)
            work = partial(central_template, offered, shapes, sample, kernel, distance)
            mesh = placed(visits.workers.lead(work), self._like)
            with gathering(quiet=True, alone=True):  # it is said when the targets are prepared
                shapes = face_one_way(mesh, shapes, distance, cohort)
            meshes.append(mesh)
            facing.append(shapes)

        layout = _layout(meshes)
        parts = [p.in_unit(self._unit, self._like.device) for p in _parts(choices, cohort, layout)]
        template = torch.cat([mesh.points for mesh in meshes])
        own = self._given(options, visits, template)
        found = starting_values(
            parts, template, facing, visits, choices.sources, kernel, own, self._start_visits
        )
        layout |= {"steps": visits.subject.new_tensor(found.steps), "origin": self._origin}
        population = visits.workers.agree(found.deformation._asdict())
        meshes = self._final_meshes(
            parts, split(parts, population["template"]), templates(options, cohort), visits.workers
        )
        population["template"] = torch.cat([mesh.points for mesh in meshes])
        return population | layout | _layout(meshes) | {"individual": found.individual}

    def _final_meshes(
        self, parts: list[Part], meshes: list[Mesh], given: list[Shape | None], workers: Workers
    ) -> list[Mesh]:
        """Those that the start was found on are fine enough for the distance."""
        return meshes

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

    def estimated(self, latent: Latent, parameters: Values) -> Estimated:
        model = self.density
        deformation = model.deformation(latent.population)
        template, centres, momenta, _ = deformation
        modulation = deformation.projected(model.kernel)
        # Sources come in order of their effect on the distance, and each enlarges the shape.
        fields = model.kernel.matrix(template, centres) @ modulation
        growth = (fields * (template - template.mean(0))).sum((1, 2))
        axes = canonical_axes(model.source_gram(latent, parameters), growth, rotates=True)
        numbers, individuals = describe(model.effects, latent, parameters, axes)
        numbers["noise_std"] = alone(model.noise_stds(parameters).tolist())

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
        residuals = self._distances(latent)
        return Estimated(trajectory, numbers, individuals, residuals, self._motions, self._cohort)

    def _distances(self, latent: Latent) -> np.ndarray | None:
        model = self.density
        assert isinstance(model, ShapeDensity)
        geodesic = model.trajectory(latent.population)
        squared = model.chunks.map(
            lambda span: model.select(span).squared_distances(geodesic, latent.individual[span])
        )
        return (model.distance_units**2 * torch.cat(squared)).cpu().numpy()


def _layout(meshes: list[Mesh]) -> Values:
    cells = {f"cells_{k}": m.cells for k, m in enumerate(meshes) if m.cells is not None}
    return cells | {"sizes": meshes[0].points.new_tensor([len(m.points) for m in meshes]).long()}


def _parts(choices: Choices, cohort: Cohort, layout: Values) -> list[Part]:
    """In the user's unit."""
    kinds = zip(choices.distance, choices.distance_width, strict=True)
    distances = [Distance(kind, width, choices.backend) for kind, width in kinds]
    cells = [layout.get(f"cells_{k}") for k in range(len(distances))]
    columns = cohort.objects, layout["sizes"].tolist(), cells, distances, choices.noise_dimension
    return list(map(Part, *columns))


def _sample(shapes: list[Mesh], visits: Visits) -> list[Mesh]:
    """The middle visit of each of some subjects, whichever process has them."""
    counts, like = visits.whole.counts, shapes[0].points
    middles, size = counts.cumsum() - (counts + 1) // 2, min(_SAMPLE, len(counts))
    chosen = {middles[k * len(middles) // size] for k in range(size)}
    each = zip(np.arange(counts.sum())[visits.rows], shapes, strict=True)
    own = [(row, placed(x, like[:0].cpu())) for row, x in each if row in chosen]
    return [placed(x, like) for _, x in sorted(dict(visits.workers.join(own)).items())]
