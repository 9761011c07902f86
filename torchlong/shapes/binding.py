"""An estimate of the shape model, bound to the meshes: its blocks, and the sampler's density."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.curves.diffeomorphisms import Diffeomorphisms, Priors
from torchlong.blocks.outcomes.distances import Compared, Distances
from torchlong.blocks.visit_effects import FieldEffects
from torchlong.data.cohort import Cohort
from torchlong.fitting.density import Start
from torchlong.geometry.deformation import Deformation
from torchlong.geometry.mesh import Mesh
from torchlong.geometry.objects import Part, working_bytes
from torchlong.inference.trajectory import Trajectory
from torchlong.kernels import GaussianKernel
from torchlong.model.blocks import Outcome
from torchlong.model.model import CURVE, OUTCOME, VISIT_EFFECTS, Channel, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import ValueTree, tensor
from torchlong.sampler.protocol import Latent, Values
from torchlong.shapes.blueprint import factor_model, values_for
from torchlong.shapes.density import ShapeDensity
from torchlong.shapes.estimate import Estimate
from torchlong.shapes.evidence import ExpandedDistances
from torchlong.shapes.factors import FRAME, Factors
from torchlong.shapes.information import DistanceMetric, Metric
from torchlong.shapes.priors import first_priors, stiffened
from torchlong.shapes.trajectory import ShapeTrajectory
from torchlong.shapes.visits import Visits

_SHIFT_PRIOR = 0.1  # in widths: of the smooth displacement that a visit covariate makes


@dataclass(frozen=True, eq=False)
class Study:
    """This process's prepared shapes, with all that is settled of how to fit them.

    Attributes
    ----------
    cohort, parts
        In the user's unit.
    meshes
        By object: on the device, in multiples of the length ``unit`` about the ``origin``.
    steps
        Of Runge-Kutta along a space shift.
    """

    settings: dict[str, Any]
    visits: Visits
    cohort: Cohort
    parts: list[Part]
    meshes: list[list[Mesh]]
    origin: Tensor
    unit: float
    steps: int

    @property
    def kernel(self) -> GaussianKernel:
        return GaussianKernel(1.0, self.settings["backend"])

    @cached_property
    def local_parts(self) -> list[Part]:
        return [part.in_unit(self.unit, self.visits.device) for part in self.parts]

    def placed(self, values: Values) -> Values:
        return {name: x.to(self.visits.device) for name, x in values.items()}

    def with_settings(self, **changes: Any) -> "Study":
        return replace(self, settings=self.settings | changes)


class Blocks(NamedTuple):
    """What an outcome brings, on the device. ``observed`` is of the whole cohort.

    The curve gives the template's ``vertices``, by default all. ``first`` are starting values.
    """

    outcome: Outcome
    observed: Any
    metric: Metric
    priors: Priors
    shifts: FieldEffects | None
    vertices: Tensor | None
    first: ValueTree


class Binding(ABC):
    """How one kind of outcome meets a study at an ``estimate``."""

    def __init__(self, study: Study, estimate: Estimate) -> None:
        self.study, self.estimate = study, estimate
        self._deformation = Deformation(**study.placed(estimate.deformation._asdict()))

    @abstractmethod
    def expanded(self, estimate: Estimate) -> Outcome:
        """The outcome of the model of factors, on the CPU."""

    @abstractmethod
    def blocks(self) -> Blocks: ...

    def model(self, estimate: Estimate, free: Collection[str] = FRAME) -> Model:
        """Of the factors."""
        given = self._settings(estimate), estimate.constants
        return factor_model(*given, self.expanded(estimate), free)

    def timing(self, estimate: Estimate) -> Trajectory:
        model = self.model(estimate)
        return Trajectory(model, values_for(model, estimate.values), np.zeros(0))

    def trajectory(self, estimate: Estimate) -> ShapeTrajectory:
        """In the user's units."""
        return ShapeTrajectory(**self._space(estimate), timing=self.timing(estimate))

    def factors(self, estimate: Estimate) -> Tensor:
        """Of this process's visits."""
        timing, visits = self.timing(estimate), self.study.visits
        rows, labels = estimate.rows[visits.members], estimate.labels
        labels = None if labels is None else labels[visits.members]
        return timing.model.curves(timing.values, rows, labels, visits.data.visits)[0]

    def density(self, estimate: Estimate | None = None) -> tuple[ShapeDensity, Latent, Values]:
        """With the sampler's variables at the estimate, or at another that has its classes."""
        visits, whole = self.study.visits, self.data
        model, start = self.flows(estimate or self.estimate)
        members = visits.members.to(visits.device) if visits.workers.size > 1 else None
        density = self.density_of(model, start.values, whole, visits.workers, members)
        return density, *density.variables(start)

    @property
    def data(self) -> Panel:
        """Of the whole cohort, as the flows read it."""
        visits, observed = self.study.visits, (self._blocks.observed,)
        whole = replace(visits.whole, visit_design=self._design(), observed=observed)
        return whole.to(visits.device)

    @property
    def density_of(self) -> partial[ShapeDensity]:
        """Takes what :class:`Density` does."""
        study, blocks = self.study, self._blocks
        parts = study.local_parts
        parts = parts if blocks.vertices is None else [parts[0]._replace(size=len(blocks.vertices))]
        cost = working_bytes(parts, self._deformation.control_points, study.steps)
        factors = self._factor_curve()
        return partial(ShapeDensity, metric=blocks.metric, factors=factors, visit_bytes=cost)

    def flows(self, estimate: Estimate, priors: Priors | None = None) -> tuple[Model, Start]:
        """The model itself on the device, and that estimate as it takes it."""
        study, blocks, model = self.study, self._blocks, self._on_device(estimate)
        assert isinstance(model.curve, Factors)
        pieces = model.curve.progress.pieces
        own = Deformation(**study.placed(estimate.deformation._asdict()))
        start = own._replace(momenta=own.velocities.unflatten(0, (-1, pieces)).mean(0))
        given = model.curve.progress, priors or self.priors, study.steps, blocks.vertices
        curve = Diffeomorphisms(study.kernel, start, *given)
        model = replace(model, channels=(Channel(curve, blocks.outcome, blocks.shifts),))
        known = {k: study.placed(x) for k, x in estimate.values.items() if k != VISIT_EFFECTS}
        known[CURVE] = known.get(CURVE, {}) | own._asdict()
        known[CURVE]["momenta"] = known[CURVE]["momenta"].view_as(
            model.tree.start[CURVE]["momenta"]
        )
        values = {
            block: {
                k: known.get(block, {}).get(k, blocks.first.get(block, {}).get(k, x))
                for k, x in own.items()
            }
            for block, own in model.tree.start.items()
        }
        labels = None if estimate.labels is None else estimate.labels.to(study.visits.device)
        return model, Start(values, estimate.rows.to(study.visits.device), labels)

    def at(self, start: Start) -> Estimate:
        """The inverse of :meth:`flows`. The visit effects are those of the flows."""
        values = {k: {name: x.cpu() for name, x in own.items()} for k, own in start.values.items()}
        deformation = Deformation(*(values[CURVE].pop(name) for name in Deformation._fields))
        deformation = deformation._replace(momenta=deformation.velocities)
        values.pop(VISIT_EFFECTS, None)
        labels = None if start.labels is None else start.labels.cpu()
        return Estimate(deformation, self.estimate.constants, values, start.rows.cpu(), labels)

    def class_freedom(self) -> int:
        """How many parameters the momenta of a further class count as."""
        return self.estimate.deformation.velocities.numel()

    @cached_property
    def priors(self) -> Priors:
        visits, blocks = self.study.visits, self._blocks
        model, start = self.flows(self.estimate, blocks.priors)
        members = visits.members.to(visits.device)
        density = self.density_of(model, start.values, self.data, visits.workers, members)
        information = density.information(*density.variables(start))
        return stiffened(blocks.priors, information, len(visits.whole))

    @cached_property
    def _blocks(self) -> Blocks:
        return self.blocks()

    def _design(self) -> Tensor:
        """Of the flows' visit effects, for the whole cohort."""
        return self.study.visits.whole.visit_design

    def _first_priors(self, repulsion: float) -> Priors:
        study, unit = self.study, self._factor_curve().unit.item()
        return first_priors(study.kernel, study.local_parts, self._deformation, unit, repulsion)

    def _factor_curve(self) -> Factors:
        curve = self._on_device(self.estimate).curve
        assert isinstance(curve, Factors)
        return curve

    def _on_device(self, estimate: Estimate) -> Model:
        """Of the factors, for its clock, its effects and the like."""
        constants = self.study.placed(estimate.constants)
        return factor_model(self._settings(estimate), constants, self.expanded(estimate))

    def _settings(self, estimate: Estimate) -> dict[str, Any]:
        """With as many classes as it has yet."""
        pieces = self.study.settings.get("pieces", 1)
        return self.study.settings | {"classes": len(estimate.deformation.velocities) // pieces}

    def _space(self, estimate: Estimate) -> dict[str, Any]:
        study, own = self.study, estimate.deformation
        modulation = (
            own.modulation if estimate.labels is not None else own.projected(GaussianKernel(1.0))
        )
        own = own._replace(momenta=own.velocities.squeeze(0), modulation=modulation)
        return {
            "deformation": own.rescaled(0.0, study.unit, study.origin),
            "parts": tuple(part.in_unit(1.0, "cpu") for part in study.parts),
            "deformation_width": study.unit,
            "steps": study.steps,
            "pieces": study.settings.get("pieces", 1),
            "device": study.visits.device,
        }


class DistanceBinding(Binding):
    """The paper's model. ``offered`` are the user's starting values of the noise, or zeros."""

    def __init__(self, study: Study, estimate: Estimate, offered: Tensor | None = None) -> None:
        super().__init__(study, estimate)
        self._offered = offered

    def expanded(self, estimate: Estimate) -> Outcome:
        ones = tensor([1.0] * len(self.study.parts))
        stds = estimate.values.get(OUTCOME, {}).get("std", ones)
        return ExpandedDistances([part.name for part in self.study.parts], stds)

    def blocks(self) -> Blocks:
        study, visits, template = self.study, self.study.visits, self._deformation.template
        parts, present = study.local_parts, tensor(study.cohort.present)
        targets = [
            x.distance.prepare(meshes) for x, meshes in zip(parts, study.meshes, strict=True)
        ]
        own = Compared(present, torch.ones_like(visits.rows).cumsum(0) - 1)
        observed = visits.by_visit(own)
        dimensions = tensor([part.noise_dimension for part in parts])
        priors = self._first_priors((observed.values @ dimensions).sum().item())
        stds = self._first_noise(
            Distances(parts, targets, study.unit, template.new_ones(len(parts))), own
        )
        outcome = Distances(parts, targets, study.unit, stds)
        metric, shifts = DistanceMetric(outcome, parts, template, priors.template.basis), None
        if len(spreads := self.estimate.constants["visit_term_spreads"].to(template)):
            axes = torch.diag(template.new_ones(template.shape[1]))
            bumps = study.kernel.matrix(template, self._deformation.control_points)
            fields = torch.kron((bumps @ priors.momenta.basis).T.contiguous(), axes).float()
            shifts = FieldEffects(fields, (_SHIFT_PRIOR / spreads)[:, None].repeat(1, len(fields)))
        return Blocks(outcome, observed, metric, priors, shifts, None, {})

    def point_shifts(self, values: ValueTree) -> Tensor | None:
        """In the user's unit, from the values of the flows."""
        if not (shifts := self._blocks.shifts):
            return None
        fields = shifts.weights(values[VISIT_EFFECTS]) @ shifts.fields.double()
        return self.study.unit * fields.unflatten(1, self._deformation.template.shape).cpu()

    def _first_noise(self, outcome: Distances, own: Compared) -> Tensor:
        study, factors = self.study, self.factors(self.estimate).to(self.study.visits.device)
        geodesic, count = (
            self._deformation.geodesic(study.kernel),
            len(self._deformation.velocities),
        )
        totals = list[Values]()
        for rows in torch.arange(len(factors), device="cpu").split(128):
            points = geodesic.exp_parallel(
                factors[rows, :count], factors[rows, count:], study.steps
            )
            some = Compared(*(x[rows].to(factors.device) for x in own))
            totals.append(outcome.statistics({}, some, points.flatten(1)))
        summed = {name: torch.stack([x[name] for x in totals]).sum(0) for name in totals[0]}
        stds = outcome.maximise(study.visits.workers.sums(summed))["std"]
        if self._offered is None:
            return stds
        # One far below the residuals would let the first climb tear the template.
        offered = self._offered.to(stds)
        return torch.where(offered > 0, offered.maximum(stds / 10**0.5), stds)
