"""A fitted shape model held against meshes: distances, their quadratics, and subjects' modes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.stand_ins import with_stand_ins
from torchlong.fitting.modes import Modes, find_modes, nearest_modes
from torchlong.geometry.deformation import Deformation
from torchlong.geometry.distances import Targets
from torchlong.geometry.mesh import Mesh
from torchlong.geometry.objects import split, squared_distances
from torchlong.kernels import GaussianKernel
from torchlong.model.model import OUTCOME
from torchlong.model.panel import Panel
from torchlong.model.parameters import tensor
from torchlong.model.subjects import Subjects
from torchlong.sampler.modes import Surface, climb
from torchlong.shapes.evidence import Quadratics
from torchlong.shapes.orientation import face_one_way
from torchlong.shapes.template import placed
from torchlong.shapes.trajectory import ShapeTrajectory

_VISITS_PER_BATCH = 128
_ROUGH_STEPS, _FINE_STEPS = 12, 5
_SETTLED = 0.02  # of log-density left to gain


class Comparison:
    """With a prepared cohort. The sums run about the template, in deformation widths.

    Factors ``(visits, f)`` and distances are in the user's units, on the CPU. An object that a
    visit lacks is at no distance.
    """

    evidence: Quadratics

    def __init__(self, trajectory: ShapeTrajectory, data: Panel, cohort: Cohort) -> None:
        self.trajectory, self.data, self.cohort, device = (
            trajectory,
            data,
            cohort,
            trajectory.device,
        )
        self.unit, self.origin = trajectory.deformation_width, trajectory.origin
        local = Deformation(*(x.to(device) / self.unit for x in trajectory.of_class(0)))
        self.template, self._geodesic = local.template, local.geodesic(GaussianKernel(1.0))
        self._fields = (trajectory.fields()[: trajectory.pieces] / self.unit).to(device).float()
        self.parts = [part.in_unit(self.unit, device) for part in trajectory.parts]
        self.units = tensor([self.unit ** (2 * part.power) for part in self.parts])
        self._targets, like = [], self.template.float()
        self.present = tensor(cohort.present)
        cohort = with_stand_ins(cohort, trajectory.templates())
        for part, mesh in zip(self.parts, split(self.parts, like), strict=True):
            shapes = [
                placed(Mesh((s.points - self.origin) / self.unit, s.cells), like)
                for s in cohort.objects[part.name]
            ]
            facing = face_one_way(mesh, shapes, part.distance, cohort)
            self._targets.append(part.distance.prepare(facing))

    def batches(self) -> list[tuple[slice, list[Targets]]]:
        firsts = range(0, len(self.cohort), _VISITS_PER_BATCH)
        spans = (slice(k, k + _VISITS_PER_BATCH) for k in firsts)
        return [(span, [t.select(span) for t in self._targets]) for span in spans]

    def points(self, factors: Tensor, visits: slice | None = None) -> Tensor:
        """With the visit covariates of any ``visits``."""
        trajectory, factors = self.trajectory, factors.to(self.template.device)
        progress, sources = factors.tensor_split([trajectory.pieces], 1)
        _, own, rest = trajectory.followed(progress)
        points = self._geodesic.exp_parallel(own, sources, trajectory.steps)
        if trajectory.pieces > 1:
            points = points + torch.tensordot(rest.float(), self._fields, 1)
        if visits is None or trajectory.shifts is None:
            return points
        moves = torch.tensordot(self.data.visit_design[visits], trajectory.shifts, 1)
        return points + (moves / self.unit).to(points)

    def distances(self, factors: Tensor) -> Tensor:
        """``(visits, objects)``."""
        return self._distances(lambda span: self.points(factors[span], span))

    def distances_from(self, points: Tensor) -> Tensor:
        """Likewise, of any ``points (visits, m, d)`` in the user's coordinates."""
        like = self.template.float()
        return self._distances(lambda span: ((points[span] - self.origin) / self.unit).to(like))

    def _distances(self, points: Callable[[slice], Tensor]) -> Tensor:
        found = [squared_distances(self.parts, points(span), x) for span, x in self.batches()]
        return torch.cat(found).cpu() * self.units * self.present

    def quadratics(self, factors: Tensor, exact: bool) -> Quadratics:
        """With each visit's own Hessian, or else with the template's for all."""
        heights, gradients = self._slopes(factors)
        hessians = self._template_hessians().expand(len(factors), -1, -1, -1)
        if exact:
            steps = self.trajectory.factor_steps
            changes = [self._slopes(factors + step)[1] - gradients for step in steps.diag()]
            own = torch.stack(changes, -1) / steps
            # Far from its mesh a distance flattens out, and may curve the wrong way.
            root = torch.linalg.cholesky(hessians)
            inverse = torch.linalg.inv(root)
            white = (inverse @ (own + own.mT) / 2 @ inverse.mT).nan_to_num(0.0, 0.0, 0.0)
            values, vectors = torch.linalg.eigh(white)
            hessians = (root @ vectors * values.clamp(0.1, 100)[..., None, :]) @ (root @ vectors).mT
        dimensions = tensor([part.noise_dimension for part in self.parts]).expand_as(heights)
        present = self.present
        return Quadratics(
            factors,
            present * heights,
            present[..., None] * gradients,
            present[..., None, None] * hessians,
            present * dimensions,
        )

    def at(self, factors: Tensor) -> "Comparison":
        """With the ``evidence`` of the visits at those factors."""
        self.evidence = self.quadratics(factors, exact=True)
        return self

    def subjects(self, ages: np.ndarray) -> tuple[Subjects, Modes]:
        """Climb each subject's exact posterior, by the modes of one quadratic after another.

        The search begins on the average trajectory, at one of those ``ages``.
        """
        model, values = self.trajectory.timing.model, self.trajectory.timing.values
        variances = values[OUTCOME]["std"].square()
        start = self.quadratics(self._nearest(ages, variances), exact=False)
        subjects = Subjects(model, values, replace(self.data, observed=(start,)))

        def height(rows: Tensor) -> Tensor:
            misfit = (self.distances(subjects.predict(rows)[0]) / variances).sum(1)
            return subjects.prior.log_prob_of_effects(rows) - subjects.total(misfit[None]) / 2

        def newton(rows: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
            nonlocal subjects
            observed = (self.quadratics(subjects.predict(rows)[0], exact),)
            subjects = replace(subjects, data=replace(subjects.data, observed=observed))
            modes, heights = nearest_modes(subjects, rows)
            return modes - rows, heights - subjects.height(rows)

        rows = find_modes(subjects).rows[:1]
        for exact, steps in ((False, _ROUGH_STEPS), (True, _FINE_STEPS)):
            rows, _ = climb(Surface(height, partial(newton, exact=exact)), rows, steps, _SETTLED)
        return subjects, find_modes(subjects, rows[0])

    def _nearest(self, ages: np.ndarray, variances: Tensor) -> Tensor:
        """For each visit, the factors of the nearest of the average shapes at those ages."""
        tries = self.trajectory.on_average(ages)
        count = len(self.cohort)
        misfits = [(self.distances(row.expand(count, -1)) / variances).sum(1) for row in tries]
        return tries[torch.stack(misfits).nan_to_num(torch.inf).argmin(0)]

    def _slopes(self, factors: Tensor, batches: list | None = None) -> tuple[Tensor, Tensor]:
        heights, gradients = [], []
        for span, targets in batches or self.batches():
            with torch.enable_grad():
                leaf = factors[span].clone().requires_grad_()
                squares = squared_distances(
                    self.parts, self.points(leaf, None if batches else span), targets
                )
                totals = squares.sum(0)
                each = [torch.autograd.grad(total, leaf, retain_graph=True)[0] for total in totals]
            heights.append(squares.detach().cpu() * self.units)
            gradients.append(torch.stack(each, 1) * self.units[:, None])
        return torch.cat(heights), torch.cat(gradients)

    def _template_hessians(self) -> Tensor:
        """``(objects, f, f)``, of the template's distances from itself."""
        steps, meshes = self.trajectory.factor_steps, split(self.parts, self.template.float())
        pairs = zip(self.parts, meshes, strict=True)
        targets = [part.distance.prepare([mesh]) for part, mesh in pairs]
        hessians = self._slopes(steps.diag(), [(slice(None), targets)])[1].movedim(0, -1) / steps
        scales = torch.outer(steps, steps)
        values, vectors = torch.linalg.eigh((hessians + hessians.mT) / 2 * scales)
        values = values.maximum(1e-6 * values[:, -1:].abs() + 1e-100)
        return (vectors * values[:, None]) @ vectors.mT / scales
