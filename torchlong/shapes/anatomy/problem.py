"""The start of the model with own anatomies, which measures the visits and climbs in turns."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchlong.blocks.curves.progress import PROGRESS
from torchlong.blocks.outcomes.departures import SLOPE_ALONG
from torchlong.data.shape import Shape
from torchlong.fitting.density import Start
from torchlong.geometry.cells import is_watertight
from torchlong.geometry.mesh import Mesh
from torchlong.geometry.objects import Part
from torchlong.kernels import GaussianKernel
from torchlong.model.model import CURVE, OUTCOME
from torchlong.model.parameters import tensor
from torchlong.progress import stage
from torchlong.sampler import saem
from torchlong.sampler.modes import joint_mode
from torchlong.sampler.settings import Settings
from torchlong.shapes.anatomy.binding import AnatomyBinding
from torchlong.shapes.anatomy.harmonics import find_harmonics
from torchlong.shapes.anatomy.law import harmonic_tensors
from torchlong.shapes.anatomy.layout import Layout
from torchlong.shapes.anatomy.posteriors import Measurement
from torchlong.shapes.binding import DistanceBinding, Study
from torchlong.shapes.blueprint import values_for
from torchlong.shapes.estimate import Estimate
from torchlong.shapes.factors import SPEEDS
from torchlong.shapes.problem import ShapeProblem
from torchlong.shapes.remeshing import handles, rebuild
from torchlong.shapes.template import placed
from torchlong.shapes.timing import Timing, fit_timing
from torchlong.shapes.trajectory import ShapeTrajectory
from torchlong.workers import Workers

_LEAST_ROUNDS, _MOST_ROUNDS, _EVALUATIONS = 2, 8, 50
_VERTICES = 900  # of a surface
_GAIN = 0.75  # of the variances left, above which another round is not worth its time


class AnatomyProblem(ShapeProblem):
    """The sampling keeps the last measure."""

    binding: AnatomyBinding
    _last: AnatomyBinding | None = None
    _start_visits = 4  # are registered of each subject; the rounds then measure them all
    schedule: dict[str, Any] = {"start_rounds": 0, "control_variates": True}  # noqa: RUF012

    def _final_meshes(
        self, parts: list[Part], meshes: list[Mesh], given: list[Shape | None], workers: Workers
    ) -> list[Mesh]:
        """Closed surfaces are meshed anew, evenly, and finely enough to draw each anatomy."""

        def finer(part: Part, mesh: Mesh, kept: Shape | None) -> Mesh:
            shape = Shape(mesh.points, mesh.cells)
            if kept or part.paired or shape.cells is None or shape.order < 3:
                return mesh
            if not is_watertight(shape.cells.numpy()):
                return mesh
            area = shape.elements()[1].norm(dim=1).sum().item()
            spacing = (1.5 * area / max(_VERTICES, len(shape.points))) ** 0.5
            rebuilt = workers.lead(lambda: rebuild(shape, spacing))
            sound = rebuilt and handles(rebuilt) == handles(shape)
            return placed(rebuilt, mesh.points) if rebuilt and sound else mesh

        return list(map(finer, parts, meshes, given))

    def _improved(self, study: Study, estimate: Estimate) -> Estimate:
        if _changes_much(study, estimate):
            estimate = _by_distance(study, estimate)
        template = estimate.deformation.template
        layout, aligned = Layout(study.parts, template), study.settings["align"] != "none"
        harmonics = study.visits.workers.lead(lambda: find_harmonics(layout, template, aligned))
        estimate = estimate._replace(constants=estimate.constants | harmonic_tensors(harmonics))
        left = np.inf
        for count in range(_MOST_ROUNDS):
            estimate, turn = estimate.fresh(), f"starting values, round {count + 1}"
            binding, before = AnatomyBinding(study, estimate, f"{turn}: measuring"), left
            left = binding.unexplained
            if count >= _LEAST_ROUNDS and left > _GAIN * before:
                self._last = binding
                break
            stage(f"{turn}: fitting", _EVALUATIONS, "steps")
            estimate = binding.estimate
            if study.visits.are_followed:
                estimate = _timed(binding, self._seed + count, count > 0)
            estimate = _climbed(binding, estimate)
        return estimate

    def _bound(self, study: Study, estimate: Estimate) -> AnatomyBinding:
        binding = self._last or AnatomyBinding(study, estimate, "measuring")
        binding.study, binding.starts_classes = study, study.settings.get("classes", 1) > 1
        return binding

    def _measured(self, estimate: Estimate, sampled: Start) -> tuple[ShapeTrajectory, Measurement]:
        self.binding.take_coefficients(sampled.values)
        found = self.binding.measure(estimate)
        return found.trajectory, replace(found, sample=self.binding.study.visits.workers)


def _changes_much(study: Study, estimate: Estimate) -> bool:
    """Whether a point moves by over a distance's width between a subject's first visit and last."""
    template, centres, momenta, _ = estimate.deformation
    speed = (GaussianKernel(1.0).matrix(template, centres) @ momenta).norm(dim=-1).max()
    finest = min(part.distance.width or np.inf for part in study.local_parts)
    lengths = estimate.constants.get("log_durations", tensor([0.0])).exp().min()
    return bool(3 * study.visits.whole.visits.offsets.std() * speed / lengths > finest)


def _by_distance(study: Study, estimate: Estimate) -> Estimate:
    """The paper's model, at its mode. Nearest points would mislead a start that is far off."""
    binding = DistanceBinding(study.with_settings(anatomy="sources"), estimate)
    density, latent, parameters = binding.density()
    found = binding.at(
        density.state(saem.start(density, latent, parameters, Settings()).latent, parameters)
    )
    return found._replace(values={k: x for k, x in found.values.items() if k != OUTCOME}).agreed(
        study.visits.workers
    )


def _timed(binding: AnatomyBinding, seed: int, paced: bool) -> Estimate:
    """With the timing that suits the measured visits best, for the velocity's present pattern.

    Once the subjects are ``paced``, their own slopes start as large as what the paces leave.
    """
    estimate, visits = binding.estimate, binding.study.visits
    data = replace(visits.whole, observed=(visits.by_visit(binding.measurement.evidence),))

    def build(constants: dict[str, torch.Tensor]) -> Any:
        model = binding.model(estimate._replace(constants=constants), [SPEEDS])
        return replace(model, channels=(model.channels[0]._replace(visit_effects=None),))

    values = values_for(build(estimate.constants), estimate.values)
    if paced:
        left = binding.calibration.values[SLOPE_ALONG]
        values[OUTCOME][SLOPE_ALONG] = values[OUTCOME][SLOPE_ALONG].maximum(left)
    start = Timing(estimate.constants, values, estimate.rows)
    constants, values, rows = visits.workers.lead(lambda: fit_timing(build, data, start, seed))
    own = {k: x for k, x in values[CURVE].items() if k in PROGRESS}
    momenta = values[CURVE][SPEEDS].exp()[:, None, None] * estimate.deformation.velocities
    deformation = estimate.deformation._replace(momenta=momenta)
    return Estimate(deformation, constants, values | {CURVE: own}, rows)


def _climbed(binding: AnatomyBinding, estimate: Estimate) -> Estimate:
    """The deformation and the subjects' effects at their joint mode, for that timing."""
    density, latent, parameters = binding.density(estimate)
    means = {block.name: block.prior_mean for block in density.blocks}
    fields = [block for block in density.blocks if block.basis is not None]
    latent = joint_mode(density, latent, parameters, means, _EVALUATIONS, fields)
    found = binding.at(density.state(density.expand_sources(latent, parameters), parameters))
    constants = estimate.constants | {"modulation_std": tensor(binding.priors.modulation.std)}
    return found._replace(constants=constants).agreed(binding.study.visits.workers)
