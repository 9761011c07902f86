"""From a cohort to what the sampler needs, and from its estimate back to the user's units."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.blocks.hazard import hazard_settings
from torchlong.data.cohort import Cohort
from torchlong.data.covariates import Covariate, stored, terms_for
from torchlong.data.events import EventOptions
from torchlong.data.preparation import prepare_shapes
from torchlong.data.repair import repair
from torchlong.data.shape import Shape
from torchlong.data.stand_ins import with_stand_ins
from torchlong.errors import InputError
from torchlong.fitting.class_start import class_starts
from torchlong.fitting.density import Start
from torchlong.fitting.modes import find_cases
from torchlong.geometry.deformation import Deformation
from torchlong.geometry.devices import CPU
from torchlong.geometry.distances import Distance
from torchlong.geometry.mesh import Mesh, centre_and_radius
from torchlong.geometry.objects import Part, split
from torchlong.inference.history import table_of
from torchlong.inference.maximum import climb
from torchlong.inference.trajectory import Trajectory
from torchlong.kernels import GaussianKernel
from torchlong.messages import gathering
from torchlong.model.model import HAZARD
from torchlong.model.parameters import ValueTree, tensor
from torchlong.model.subjects import Subjects
from torchlong.progress import stage
from torchlong.sampler.protocol import Latent, Values, fresh
from torchlong.shapes.binding import Binding, DistanceBinding, Study
from torchlong.shapes.blueprint import CLASS_FREEDOM
from torchlong.shapes.comparisons import Comparison
from torchlong.shapes.conclusion import in_usual_order, subject_modes
from torchlong.shapes.defaults import (
    Choices,
    alone,
    choose,
    distances,
    templates,
)
from torchlong.shapes.design import settle
from torchlong.shapes.estimate import Estimate
from torchlong.shapes.factors import STAGE_MARKER
from torchlong.shapes.guess import Guess
from torchlong.shapes.head_size import head_scales, usual_head_size
from torchlong.shapes.options import ShapeModel
from torchlong.shapes.orientation import face_one_way
from torchlong.shapes.start import Given, central_template, starting_values
from torchlong.shapes.template import placed
from torchlong.shapes.trajectory import ShapeTrajectory
from torchlong.shapes.visits import Visits
from torchlong.workers import ALONE, Workers

_MEASURED, _FIRST = "measured at ", "first "  # in a start: the estimates without and with classes
_SURPLUS = "surplus_class"
_SAMPLE = 24  # subjects that shape the first template


def prepared(
    options: ShapeModel,
    cohort: Cohort,
    workers: Workers = ALONE,
    head_size: float | None = None,
    device: torch.device = CPU,
) -> tuple[Cohort, np.ndarray | None]:
    """The shapes as the model sees them, and each visit's motion if they were moved.

    A part of a cohort needs the whole one's usual ``head_size``.
    """
    paired = [kind == "landmark" for kind in distances(options, cohort)]
    given = [template for template in templates(options, cohort) if template]
    whole = given if len(given) == len(paired) else None
    scales = head_scales(cohort, options.scale_by, head_size)
    chosen = options.align, options.decimate, whole
    return prepare_shapes(cohort, paired, *chosen, workers=workers, scales=scales, device=device)


class Found(NamedTuple):
    """What a fit has of this process's subjects, once it has climbed to the maximum.

    ``measured`` is what the kind of its result takes. The ``individuals`` are of all subjects.
    """

    trajectory: ShapeTrajectory
    measured: Any
    motions: np.ndarray | None
    constants: Values
    individuals: pd.DataFrame
    objections: list[str]


class ShapeProblem:
    """A shape model bound to a cohort in its canonical order, with its starting values.

    ``settings`` are its options with none left open, and ``schedule`` holds the changes that it
    asks for to the fast sampler's settings. Given ``start``, it makes the same problem again. This
    process has the subjects ``members``. ``shifting`` is as for :func:`.design.settle`.
    """

    binding: Binding
    schedule: dict[str, Any] = {}  # noqa: RUF012
    _start_visits: int | None = None

    def __init__(
        self,
        options: ShapeModel,
        cohort: Cohort,
        covariates: Sequence[Covariate] = (),
        seed: int = 0,
        start: Values | None = None,
        device: torch.device = CPU,
        workers: Workers = ALONE,
        members: Tensor | None = None,
        shifting: Sequence[Covariate] = (),
    ) -> None:
        kinds = dict(zip(cohort.objects, distances(options, cohort), strict=True))
        self._options = options = replace(options, distance=kinds)
        templates(options, cohort)  # any refusal then comes from every process alike
        settings, whole = settle(options, cohort, covariates, shifting)
        visits = Visits(whole, whole.everyone if members is None else members, device, workers)
        head_size, self._seed = usual_head_size(cohort, options.scale_by), seed
        own = cohort.select(visits.rows.tolist())
        if lacking := workers.join([k for k, x in own.objects.items() if not any(x)]):
            raise InputError(f"Some processes would have no shape of {lacking[0]!r}. Start fewer.")
        own, self._motions = prepared(options, own, workers, head_size, device)
        study, layout, first = self._study(own, visits, settings, start)
        estimate = (
            Estimate.restore(start, _MEASURED) if start else self._improved(study, first).fresh()
        )
        if options._event:
            study = self._with_event(study, estimate, options._event, cohort)
        self.binding = binding = self._bound(study, estimate)
        first = binding.estimate
        if options._class_count > 1:
            first = (Estimate.restore(start, _FIRST) if start else self._with_classes()).fresh()
            self.schedule = self.schedule | {"review_every": 20}
        self.has_surplus = bool(first.constants.get(_SURPLUS, False))
        self.start = fresh(layout | estimate.tensors(_MEASURED) | first.tensors(_FIRST))
        self.density, self.latent, self.parameters = binding.density(first)
        self.settings = study.settings | {
            "template": alone(["given" if x else "estimated" for x in templates(options, own)]),
            "shooting_steps": study.steps,
            "template_dimension": binding.priors.template.basis.shape[1] * len(study.origin),
        }
        if options.scale_by:
            self.settings |= {"scale_by": options.scale_by, "head_size": head_size}

    def found(self, latent: Latent, parameters: Values, climbs: bool) -> Found:
        """From the sampler's estimate. All but its deformation moves, if it ``climbs``."""
        binding, visits, density = self.binding, self.binding.study.visits, self.density
        sampled = density.state(subject_modes(density, latent, parameters), parameters)
        sampled = in_usual_order(density, sampled)
        estimate = binding.at(sampled).agreed(visits.workers)
        stage("measuring the fitted shapes", len(visits.members), "subjects")
        trajectory, measured = self._measured(estimate, sampled)
        data = replace(visits.whole, observed=(visits.by_visit(measured.evidence),))
        model = binding.model(estimate, ())
        data = data.at_risk_since(model.hazard.start if model.hazard else None)
        subjects = Subjects(model, trajectory.timing.values, data)
        effects = subjects.given(estimate.labels).effects(estimate.rows)
        if climbs:
            stage("climbing to the maximum", 20, "rounds")
        values, table, objections = visits.workers.lead(
            lambda: _at_maximum(subjects, effects, climbs)
        )
        trajectory = replace(trajectory, timing=replace(trajectory.timing, values=values))
        constants = {k: x for k, x in estimate.constants.items() if not k.startswith("harmonics")}
        return Found(trajectory, measured, self._motions, constants, table, objections)

    def _improved(self, study: Study, estimate: Estimate) -> Estimate:
        """The sampler's own gradient start is enough for this model."""
        return estimate

    def _bound(self, study: Study, estimate: Estimate) -> Binding:
        offered = self._options._each("noise_std", [part.name for part in study.parts])
        return DistanceBinding(study, estimate, tensor([x or 0 for x in offered]))

    def _measured(self, estimate: Estimate, sampled: Start) -> tuple[ShapeTrajectory, Any]:
        """Also whatever holds the ``evidence`` of this process's visits."""
        binding, study = self.binding, self.binding.study
        assert isinstance(binding, DistanceBinding)
        trajectory = replace(
            binding.trajectory(estimate), shifts=binding.point_shifts(sampled.values)
        )
        comparison = Comparison(trajectory, study.visits.data, study.cohort)
        return trajectory, comparison.at(binding.factors(estimate))

    def _with_classes(self) -> Estimate:
        binding, count = self.binding, self._options._class_count
        model, start = binding.flows(binding.estimate)
        given = replace(model.with_classes(count), hazard=None), binding.data, start, self._seed
        freedom = binding.class_freedom()
        fixed = binding.estimate.deformation.velocities.numel() - freedom
        starts = binding.study.visits.workers.lead(
            lambda: [*map(binding.at, class_starts(*given, binding.density_of, fixed))]
        )
        constants = starts[0].constants | {
            _SURPLUS: tensor(len(starts) > 1),
            CLASS_FREEDOM: tensor(freedom),
        }
        values = {name: own for name, own in starts[0].values.items() if name != HAZARD}
        return starts[0]._replace(constants=constants, values=values)

    def _with_event(
        self, study: Study, estimate: Estimate, event: EventOptions, cohort: Cohort
    ) -> Study:
        """Its hazard reads the progress, whose usual size comes from the start."""
        data = study.visits.whole.with_events(tensor(event.columns.read(cohort)))
        timing = DistanceBinding(study, estimate).timing(estimate)
        markers = timing.model.markers(timing.values, estimate.rows, None, data.visits)
        sizes = {STAGE_MARKER: (markers.mean().item(), markers.std().item())}
        given = event.columns.causes(cohort), data, terms_for(stored(study.settings), HAZARD), sizes
        study = study.with_settings(event=hazard_settings(event, *given))
        return replace(study, visits=replace(study.visits, whole=data))

    def _study(
        self, prepared: Cohort, visits: Visits, settings: dict[str, Any], start: Values | None
    ) -> tuple[Study, Values, Estimate]:
        """Also its layout, which a checkpoint keeps, and a first estimate."""
        cohort, workers = with_stand_ins(prepared), visits.workers
        choices = choose(self._options, cohort, workers)
        self._unit = choices.deformation_width
        self._like = visits.whole.times.to(visits.device, torch.float32)
        first_centre = centre_and_radius(cohort.shapes_of(0)[0])[0]
        self._origin = start["origin"].cpu() if start else workers.lead(lambda: first_centre)
        objects = [[self._local(shape) for shape in shapes] for shapes in cohort.objects.values()]
        if start:
            names = ("cells_", "sizes", "steps", "origin")
            layout = {name: x for name, x in start.items() if name.startswith(names)}
            first = Estimate.restore(start, _MEASURED)
        else:
            layout, first = self._find_start(choices, cohort, objects, visits)
        parts = _parts(choices, cohort, layout)
        local = [part.in_unit(self._unit, visits.device) for part in parts]
        each = zip(
            local, split(local, first.deformation.template.to(self._like)), objects, strict=True
        )
        objects = [face_one_way(mesh, shapes, part.distance, cohort) for part, mesh, shapes in each]
        settings = choices.as_settings() | {"objects": [*cohort.objects]} | settings
        given = visits, prepared, parts, objects, self._origin, self._unit, int(layout["steps"])
        return Study(settings, *given), layout, first

    def _local(self, mesh: Mesh) -> Mesh:
        return placed(Mesh((mesh.points - self._origin) / self._unit, mesh.cells), self._like)

    def _find_start(
        self, choices: Choices, cohort: Cohort, objects: list[list[Mesh]], visits: Visits
    ) -> tuple[Values, Estimate]:
        options, kernel = self._options, GaussianKernel(1.0, choices.backend)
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
        guess = Guess(visits, options.pieces or 1, choices.anatomy == "own")
        first = self._given(options, template, guess.unit), self._start_visits
        found = starting_values(
            parts, template, facing, visits, guess.progress, choices.sources, kernel, *first
        )
        deformation = Deformation(**visits.workers.agree(found.deformation._asdict()))
        meshes = self._final_meshes(
            parts, split(parts, deformation.template), offers, visits.workers
        )
        deformation = deformation._replace(template=torch.cat([mesh.points for mesh in meshes]))
        layout |= {"steps": visits.members.new_tensor(found.steps), "origin": self._origin}
        return layout | _layout(meshes), guess.estimate(found._replace(deformation=deformation))

    def _final_meshes(
        self, parts: list[Part], meshes: list[Mesh], given: list[Shape | None], workers: Workers
    ) -> list[Mesh]:
        """Those that the start was found on are fine enough for the distance."""
        return meshes

    def _given(self, options: ShapeModel, template: Tensor, unit: float) -> Given:
        def local(values: np.ndarray | None, shift: Any = 0.0, scale: float = 1.0) -> Tensor | None:
            if values is None:
                return None
            if values[..., template.shape[1] :].any():
                raise InputError("The starting values leave the plane z = 0, where the shapes lie.")
            padded = np.concatenate([values, 0 * values[..., :1]], -1)[..., : template.shape[1]]
            return template.double().new_tensor((padded - shift) * scale / self._unit)

        centres = local(options.control_points, self._origin.numpy())
        if centres is not None:
            if torch.cdist(centres, template.double()).min() > 2:
                raise InputError("The control points lie far from the shapes. Check their unit.")
            if (torch.pdist(centres) < 0.1).any():
                raise InputError(
                    "Two control points lie within a tenth of deformation_width, where transport "
                    "is singular. Thin them out, or leave them out to have them chosen."
                )
        return Given(centres, local(options.momenta, scale=unit), local(options.modulation))


def _at_maximum(
    subjects: Subjects, effects: Tensor, climbs: bool
) -> tuple[ValueTree, pd.DataFrame, list[str]]:
    """The values, the subjects' modes, and any objections. If it does not climb, it stays."""
    objections = list[str]()
    if climbs and subjects.model.tree.size:
        best, objections = climb(subjects, effects)
        subjects, effects = best.subjects, best.effects
    timing = Trajectory(subjects.model, subjects.values, np.zeros(0))
    return subjects.values, table_of(timing, *find_cases(subjects, effects)), objections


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
    counts, like = visits.whole.counts.numpy(), shapes[0].points
    middles, size = counts.cumsum() - (counts + 1) // 2, min(_SAMPLE, len(counts))
    chosen = {middles[k * len(middles) // size] for k in range(size)}
    each = zip(visits.rows.tolist(), shapes, strict=True)
    own = [(row, placed(x, like[:0].cpu())) for row, x in each if row in chosen]
    return [placed(x, like) for _, x in sorted(dict(visits.workers.join(own)).items())]
