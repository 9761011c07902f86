"""A model of shapes as the sampler sees it: the general density, with short cuts for flows.

Each of the deformation's fields is a population block of its own, and so are any visit effects.
The template's stage is not sampled: the two would only slide along the geodesic together.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlong.blocks.curves.diffeomorphisms import TABLE, Diffeomorphisms
from torchlong.blocks.curves.progress import ORIGIN
from torchlong.blocks.visit_effects import FieldEffects
from torchlong.chunks import Chunks
from torchlong.fitting.curvature import NUDGE, curvatures
from torchlong.fitting.density import POPULATION, Density
from torchlong.geometry.deformation import Deformation
from torchlong.geometry.indexing import gather_rows
from torchlong.model.model import CLOCK, CURVE, OUTCOME, VISIT_EFFECTS, Channel, Model, Prediction
from torchlong.model.panel import Panel
from torchlong.model.parameters import ParameterTree, ValueTree
from torchlong.model.short_cuts import Summary
from torchlong.model.subjects import Subjects
from torchlong.sampler.blocks import Block
from torchlong.sampler.protocol import INDIVIDUAL, Densities, Latent, Values, Watched, cross
from torchlong.shapes.blueprint import values_for
from torchlong.shapes.factors import Factors
from torchlong.shapes.information import Metric
from torchlong.shapes.watching import watch_errors, watch_shapes

# The template acts on all visits alike and the control points on their differences from it, the
# momenta within subjects and the modulation between them. So those of each pair can move together.
_PARTNERS = {"control_points": "template", "modulation": "momenta", VISIT_EFFECTS: POPULATION}


class _Shared(dict[str, Values]):
    """The sampled values with their geodesic, and each subject's share of their ``log_prior``."""

    log_prior: Tensor

    def detach(self) -> "_Shared":
        other = _Shared({k: {n: x.detach() for n, x in own.items()} for k, own in self.items()})
        other.log_prior = self.log_prior.detach()
        return other


class ShapeDensity(Density):
    """``factors`` is the curve of the model's expansion. A visit's flow needs ``visit_bytes``."""

    def __init__(
        self,
        model: Model,
        origin: ValueTree,
        whole: Panel,
        *given: Any,
        metric: Metric,
        factors: Factors,
        visit_bytes: int,
        **options: Any,
    ) -> None:
        curve, outcome, shifts = model.channels[0]
        assert isinstance(curve, Diffeomorphisms) and isinstance(shifts, FieldEffects | None)
        self.curve, self.metric, self._shifts = curve, metric, shifts
        self._outcome: Any = outcome
        super().__init__(model, origin, whole, *given, **options)
        fields = (x for x in model.tree.branches[CURVE] if x.basis is not None)
        self._fields = {x.name: x for x in fields}
        own = [
            Block(k, x.start, x.scale, x.basis, x.follows)
            for k, x in self._fields.items()
            if x.size
        ]
        if shifts:
            (x,) = shifts.parameters
            self.blocks.append(Block(VISIT_EFFECTS, x.start, x.scales[None], mixed=True))
        self.blocks = [replace(x, partner=_PARTNERS.get(x.name)) for x in own + self.blocks]
        count = factors.progress.pieces * model.classes
        expanded = Factors(curve.progress, factors.unit, count, len(curve.effects), ())
        self._expanded = replace(model, channels=(Channel(expanded, metric.expanded),), hazard=None)
        self._longest, self._first = int(whole.counts.max()), origin
        self.chunks = Chunks(visit_bytes * self.data.counts.cpu().numpy(), whole.times.device)

    def trajectory(self, population: Values) -> _Shared:
        shared, model = _Shared(self._sampled_values(population)), self.model
        each = [
            self.curve.log_prior(model.of_class(shared, k)[CURVE]) for k in range(model.classes)
        ]
        shared.log_prior = sum(each[1:], each[0]) / len(self._whole)
        if model.classes == 1:
            table: Any = self.curve.geodesic(shared[CURVE])
            shared[CURVE][TABLE] = table
        return shared

    def densities(self, trajectory: Any, latent: Latent, parameters: Values) -> Densities:
        """The misfit is the outcome's summary, with each subject's visits side by side."""
        model, (_, rows, labels), data = self.model, latent, self.data
        values = trajectory | self._estimated.nested(parameters)
        (curves,), markers = model.predict(values, data, rows, labels)
        summary = self._outcome.summary(data.observed[0], curves)
        likelihood = model.log_likelihood(values, data, Prediction([summary], markers))
        prior = model.log_prior(values, data, rows, labels) + trajectory.log_prior
        misfit = gather_rows(summary.rows.detach(), _padding(data, self._longest)[0])
        return Densities(likelihood, prior, misfit.view(len(data), -1))

    def watch(self, latent: Latent, parameters: Values, information: Values) -> dict[str, Watched]:
        values = self.values(latent.population, parameters)
        data = self.data
        progress = self.model.markers(values, *latent[1:], data.visits)[:, 0]
        moments = self.workers.sum(
            torch.stack([progress, data.visits.offsets]) @ data.visits.offsets
        )
        given = information, moments[0] / moments[1], len(self._whole)
        return watch_shapes(self.model, self.metric, values, self._first, *given)

    def expand_sources(self, latent: Latent, parameters: Values) -> Latent:
        """As :meth:`expand`, for subjects at their modes, whose timing scatters too little."""
        model, (population, rows, _), middles = self.model, latent, self.data.middles
        values = self.values(population, parameters)
        coordinates = model.coordinates(values, middles, None)
        values, effects = self._expansion.mixed(values, coordinates.effects(rows), 1.0)
        return Latent(self._population(values), coordinates.rows(effects))

    def subject_curvatures(self, latent: Latent, parameters: Values) -> Tensor:
        values = self.values(latent.population, parameters)
        return curvatures(self._expansion_at(latent, values), latent.individual[None]).own[0]

    def _curvatures(self, latent: Latent, values: ValueTree) -> Values:
        subjects, tree = self._expansion_at(latent, values), self._sampled.get(POPULATION)
        steps = torch.full_like(tree.scales, NUDGE).diag() if tree else ()
        nudged = [self._sampled[POPULATION].moved(subjects.values, x) for x in steps]
        _, own, crossed, shared = curvatures(subjects, latent.individual[None], nudged)
        found = {INDIVIDUAL: own[0], cross(POPULATION): crossed[0]}
        factors = torch.nn.functional.pad(subjects.data.observed[0].values, (1, 0), value=1.0)
        given = values[OUTCOME], self.data.observed[0]
        terms = self.metric.precision(*given, factors)
        totals = {POPULATION: shared[None]}
        totals["fields"] = torch.stack([a.diagonal()[:, None, None] * b for a, b in terms]).sum(0)
        if self._shifts:
            totals[VISIT_EFFECTS] = self._of_shifts(*given)
        totals, kernel = self.workers.sums(totals), self.curve.kernel
        deformation, precisions = Deformation.of(values[CURVE]), totals.pop("fields")
        found |= watch_errors(self.metric, precisions, len(deformation.velocities))
        bases = {k: x.basis for k, x in self._fields.items() if x.basis is not None}
        found |= self.metric.of_fields(kernel, deformation, precisions, bases)
        if prior := self.curve.priors.velocity:
            found["momenta"] = found["momenta"] + prior.curvature(
                *deformation[:2], bases["momenta"]
            )
        return found | totals

    def _of_shifts(self, values: Values, observed: Any) -> Tensor:
        assert self._shifts
        terms, count = self.metric.precision(values, observed, self.data.visit_design), 0
        seen = self._seen_shifts
        whole = sum(
            (
                a[:, None, :, None] * torch.einsum("aik,kl,bjl->aibj", seen, b, seen)
                for a, b in terms
            ),
            count,
        )
        assert isinstance(whole, Tensor)
        return whole.flatten(2).flatten(0, 1)[None]

    @cached_property
    def _seen_shifts(self) -> Tensor:
        """``(terms, weights, k)``. The curve's features are at the metric's vertices."""
        assert self._shifts
        seen = self._shifts.fields.double() @ self.metric.seen.flatten(1).T
        if self._shifts.projections is not None:
            return self._shifts.projections @ seen
        return seen.expand(self.data.visit_design.shape[1], -1, -1)

    def _expansion_at(self, latent: Latent, values: ValueTree) -> Subjects:
        """The subjects under the model of factors, with the curvature that the template gives."""
        model, data, (_, rows, labels) = self._expanded, self.data, latent
        own = values_for(
            model,
            {
                **values,
                CURVE: {x.name: values[CURVE][x.name] for x in self.curve.progress.parameters},
            },
        )
        factors = model.curves(own, rows, labels, data.visits)[0]
        fields = self.metric.of_factors(self.curve.kernel, Deformation.of(values[CURVE]))
        evidence = self.metric.evidence(values[OUTCOME], data.observed[0], factors, fields)
        return Subjects(model, own, replace(data, observed=(evidence,), follow_up=None), labels)

    def _predictions(
        self, latent: Latent, values: ValueTree, misfit: Tensor
    ) -> list[tuple[Panel, Prediction]]:
        data, markers = self.data, None
        rows = misfit.reshape(len(data) * self._longest, -1)
        summary: Any = Summary(gather_rows(rows, _padding(data, self._longest)[1]))
        if self.model.hazard:
            markers = self.model.markers_in_follow_up(values, data, *latent[1:])
        return [(data, Prediction([summary], markers))]

    def _population_trees(self, blocks: list[str]) -> dict[str, ParameterTree]:
        branches = self.model.tree.branches
        small = {
            k: [x for x in branches[k] if x.basis is None and x.name != ORIGIN]
            for k in (CLOCK, CURVE)
        }
        return {POPULATION: ParameterTree(small)} if any(small.values()) else {}

    def _sampled_values(self, population: Values) -> ValueTree:
        values: ValueTree = {CLOCK: {}, CURVE: {}} | super()._sampled_values(population)
        values[CURVE] |= {k: population.get(k, x.start) for k, x in self._fields.items()}
        values[CURVE] |= {k: x for k, x in population.items() if k == ORIGIN}
        if self._shifts:
            values[VISIT_EFFECTS] = {VISIT_EFFECTS: population[VISIT_EFFECTS]}
        return values

    def _population(self, values: ValueTree) -> Values:
        fields = {k: values[CURVE][k] for k, x in self._fields.items() if x.size}
        fields |= {k: x for k, x in values[CURVE].items() if k == ORIGIN}
        return fields | super()._population(values) | values.get(VISIT_EFFECTS, {})


def _padding(data: Panel, length: int) -> tuple[Tensor, Tensor]:
    """The visit at each of so many places of each subject, and the place of each visit."""
    if "padding" not in vars(data):
        steps = torch.arange(length, device=data.subject.device)
        visits = data.firsts[:, None] + steps.minimum(data.counts[:, None] - 1)
        vars(data)["padding"] = visits.flatten(), data.subject * length + data.places
    return vars(data)["padding"]
