"""Any model, bound to its data, as the sampler sees it.

The parameters of the clock, the curves and the visit effects are sampled, as population variables
in steps about their declared starts. Those of every other block have an M-step.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Generator, Tensor

from torchlong.chunks import Chunks
from torchlong.fitting.curvature import NUDGE, curvatures
from torchlong.fitting.expansion import Expansion
from torchlong.fitting.modes import nearest_modes
from torchlong.fitting.newton import NewtonStep, Term
from torchlong.fitting.watching import watched
from torchlong.model.model import (
    EFFECTS,
    HAZARD,
    MIXTURE,
    OUTCOME,
    VISIT_EFFECTS,
    Model,
    Prediction,
)
from torchlong.model.panel import Panel
from torchlong.model.parameters import ParameterTree, ValueTree, path, prefixed
from torchlong.model.subjects import Subjects
from torchlong.sampler.blocks import Block
from torchlong.sampler.classes import MODES
from torchlong.sampler.proposals import cholesky
from torchlong.sampler.protocol import INDIVIDUAL, Densities, Latent, Values, Watched, cross
from torchlong.sampler.response import respond
from torchlong.workers import ALONE, Workers

T = TypeVar("T")

POPULATION = "population"

_FLAT = 20.0  # the width of the sampler's prior where a parameter declares none, in its scale
_CELL_BYTES = 2048  # generous, so that a chunk's many small tensors stay in the cache
_MODE_STEPS = 4


class Start(NamedTuple):
    """Values of the parameters, and a whole cohort's rows and labels."""

    values: ValueTree
    rows: Tensor
    labels: Tensor | None = None


class Density:
    """Implements :class:`..sampler.protocol.Model`.

    ``whole`` has all the subjects, of whom this process has those ``members``. If ``held``, nobody
    is offered another class. The convergence test assumes ``leeway`` times the standard errors.
    """

    def __init__(
        self,
        model: Model,
        origin: ValueTree,
        whole: Panel,
        workers: Workers = ALONE,
        members: Tensor | None = None,
        held: bool = False,
        leeway: float = 1.0,
    ) -> None:
        self.model, self.workers, self._held, self._leeway = model, workers, held, leeway
        self._whole, self._members = whole, whole.everyone if members is None else members
        self.data = whole if members is None else whole.select(members)
        sampled = [x for x in model.blocks if x in model.paths or x.startswith(VISIT_EFFECTS)]
        self._sampled = self._population_trees(sampled)
        self._estimated = model.tree.of(*(x for x in model.blocks if x not in sampled))
        self.blocks = [self._block(name, tree) for name, tree in self._sampled.items()]

        closed = {MIXTURE: True, EFFECTS: model.effects.has_statistics}
        for (suffix, channel), observed in zip(model.suffixed, whole.observed, strict=True):
            closed[OUTCOME + suffix] = channel.outcome.has_statistics(observed)
        names = [name for name in self._estimated.branches if model.tree.of(name).size]
        self._closed = [name for name in names if closed.get(name)]
        self._newton = {
            name: NewtonStep(name, model.blocks[name], origin[name], workers)
            for name in names
            if name not in self._closed
        }
        self._fixed = {path(k, x.name): origin[k][x.name] for k, x in self._estimated if not x.size}
        self._expansion = Expansion(model, origin, self.data, workers)
        self._parts = dict[tuple[int, int], Self]()
        width = whole.observed[0].values.shape[1] * max(_CELL_BYTES, 32 * self._nudge_count)
        self.chunks = Chunks(width * self.data.counts.cpu().numpy(), whole.times.device)

    def variables(self, start: Start) -> tuple[Latent, Values]:
        """The sampled variables of this process at that start, and the other parameters."""
        labels = None if start.labels is None else start.labels[self._members]
        latent = Latent(self._population(start.values), start.rows[self._members], labels)
        return latent, self._estimated.flattened(start.values)

    def values(self, population: Values, parameters: Values) -> ValueTree:
        return self._sampled_values(population) | self._estimated.nested(parameters)

    def state(self, latent: Latent, parameters: Values) -> Start:
        """The inverse of :meth:`variables`, with the subjects of all processes."""
        labels = None if latent.labels is None else self._everyone(latent.labels)
        values = self.values(latent.population, parameters)
        return Start(values, self._everyone(latent.individual), labels)

    def select(self, span: slice) -> Self:
        if span.stop - span.start == len(self.data):
            return self
        if (key := (span.start, span.stop)) not in self._parts:
            self._parts[key] = copy(self)
            self._parts[key].data = self.data.select(self.data.everyone[span])
        return self._parts[key]

    def trajectory(self, population: Values) -> ValueTree:
        return self._sampled_values(population)

    def densities(self, trajectory: ValueTree, latent: Latent, parameters: Values) -> Densities:
        """The two parts of the model's joint log-density."""
        model, (_, rows, labels) = self.model, latent
        given = trajectory | self._estimated.nested(parameters), self.data
        likelihood = model.log_likelihood(*given, model.predict(*given, rows, labels))
        return Densities(likelihood, model.log_prior(*given, rows, labels), rows.detach()[:, :0])

    def draw_prior(self, latent: Latent, parameters: Values, generator: Generator) -> Latent:
        values, labels = self.values(latent.population, parameters), latent.labels
        if labels is not None and not self._held:
            lots = torch.empty_like(self.data.middles).uniform_(generator=generator)
            labels = torch.bucketize(lots, values[MIXTURE]["shares"].cumsum(0)[:-1])
        rows = self.model.prior(values, self.data, labels).draw(generator)
        return Latent(latent.population, rows, labels)

    def effect_statistics(self, latent: Latent, parameters: Values) -> Values:
        model, (population, rows, labels), data = self.model, latent, self.data
        coordinates = model.coordinates(self._sampled_values(population), data.middles, labels)
        effects, found = coordinates.effects(rows), Values()
        if labels is not None:
            found |= _under(MIXTURE, model.mixture.statistics(labels))
        if EFFECTS in self._closed:
            found |= _under(EFFECTS, model.effects.statistics(effects, data))
        if EFFECTS not in self._newton:
            return self.workers.sums(found)

        def term(own: Values) -> Tensor:
            return model.effects.prior(own, data).log_prob(effects).sum()

        return self.workers.sums(found) | self._newton[EFFECTS].statistics([term], parameters)

    def data_statistics(self, latent: Latent, misfit: Tensor, parameters: Values) -> Values:
        model, values = self.model, self.values(latent.population, parameters)
        parts, found = self._predictions(latent, values, misfit), Values()
        for place, (suffix, (_, outcome, _)) in enumerate(model.suffixed):
            name, cells = OUTCOME + suffix, [(x.observed[place], y.curves[place]) for x, y in parts]
            if name in self._closed:
                each = [outcome.statistics(values[name], *x) for x in cells]
                totals = {k: sum((x[k] for x in each[1:]), first) for k, first in each[0].items()}
                found |= self.workers.sums(_under(name, totals))
            elif name in self._newton:
                terms = [partial(_total, outcome.log_prob, x) for x in cells]
                found |= self._newton[name].statistics(terms, parameters)
        if model.hazard:

            def log_event(own: Values, data: Panel, markers: Tensor) -> Tensor:
                return model.log_event({HAZARD: own}, data, markers)

            of_events: list[Term] = [partial(_total, log_event, (x, y.markers)) for x, y in parts]
            found |= self._newton[HAZARD].statistics(of_events, parameters)
        return found

    def maximise(self, statistics: Values) -> Values:
        found = dict(self._fixed)
        for name in self._closed:
            own = prefixed(statistics, path(name, ""))
            found |= _under(name, self.model.blocks[name].maximise(own))
        for step in self._newton.values():
            found |= step.maximise(statistics)
        return found

    def information(self, latent: Latent, parameters: Values) -> Values:
        """Also the population's standard errors, and each subject's mode in each class."""
        values = self.values(latent.population, parameters)
        found = self._curvatures(latent, values)
        for block in (x for x in self.blocks if x.name in self._sampled):
            marginal = respond(found, block.name, self.workers).information
            root = cholesky(
                marginal, torch.as_tensor(block.prior_std, device=marginal.device) ** -2
            )
            errors = torch.cholesky_inverse(root).diagonal(dim1=1, dim2=2).sqrt()
            found[_errors_of(block.name)] = block.change(errors)
        if latent.labels is not None and not self._held:
            found[MODES] = torch.cat(self._in_chunks(latent, values, _class_modes))
        return found

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        model, (population, rows, labels), middles = self.model, latent, self.data.middles
        values = self.values(population, parameters)
        effects = model.coordinates(values, middles, labels).effects(rows)
        values, effects = self._expansion(values, effects, labels, step)
        rows = model.coordinates(values, middles, labels).rows(effects)
        return Latent(self._population(values), rows, labels)

    def watch(self, latent: Latent, parameters: Values, information: Values) -> dict[str, Watched]:
        """Every parameter of the tree."""
        values, errors = self.values(latent.population, parameters), Values()
        for name, tree in self._sampled.items():
            errors |= tree.changes(information[_errors_of(name)])
        for name in self._closed:
            errors |= _under(name, self.model.blocks[name].errors(values[name], len(self._whole)))
        for step in self._newton.values():
            errors |= step.errors(parameters)
        return watched(self.model.tree, values, errors, self._leeway)

    @property
    def _nudge_count(self) -> int:
        """How many copies of the curves the curvatures hold."""
        population = self._sampled.get(POPULATION)
        return len(self.model.effects.effects) + (population.size if population else 0)

    def _population_trees(self, blocks: list[str]) -> dict[str, ParameterTree]:
        return {POPULATION: self.model.tree.of(*blocks)}

    def _predictions(
        self, latent: Latent, values: ValueTree, misfit: Tensor
    ) -> list[tuple[Panel, Prediction]]:
        def predicted(some: Subjects, rows: Tensor) -> tuple[Panel, Prediction]:
            return some.data, self.model.predict(values, some.data, rows, some.labels)

        return self._in_chunks(latent, values, predicted)

    def _block(self, name: str, tree: ParameterTree) -> Block:
        return Block(name, 0 * tree.scales, tree.prior_widths.clamp(max=_FLAT)[None], mixed=True)

    def _curvatures(self, latent: Latent, values: ValueTree) -> Values:
        return self._with_block(latent, values, POPULATION)

    def _with_block(self, latent: Latent, values: ValueTree, name: str) -> Values:
        """The curvatures of the subjects, and of one population block."""
        tree = self._sampled[name]
        nudged = [tree.moved(values, x) for x in torch.full_like(tree.scales, NUDGE).diag()]
        parts = self._in_chunks(latent, values, lambda x, rows: curvatures(x, rows[None], nudged))
        return {
            INDIVIDUAL: torch.cat([x.own[0] for x in parts]),
            cross(name): torch.cat([x.cross[0] for x in parts]),
            name: self.workers.sum(torch.stack([x.shared for x in parts]).sum(0))[None],
        }

    def _in_chunks(
        self, latent: Latent, values: ValueTree, work: Callable[[Subjects, Tensor], T]
    ) -> list[T]:
        def one(span: slice) -> T:
            labels = None if latent.labels is None else latent.labels[span]
            some = Subjects(self.model, values, self.select(span).data, labels)
            return work(some, latent.individual[span])

        return self.chunks.map(one)

    def _sampled_values(self, population: Values) -> ValueTree:
        trees = self._sampled.items()
        return {k: x for name, y in trees for k, x in y.moved(y.start, population[name]).items()}

    def _population(self, values: ValueTree) -> Values:
        return {name: tree.steps(values, tree.start) for name, tree in self._sampled.items()}

    def _everyone(self, rows: Tensor) -> Tensor:
        if self.workers.size == 1:
            return rows
        zeros = rows.new_zeros(len(self._whole), *rows.shape[1:])
        return self.workers.sum(zeros.index_copy(0, self._members, rows))


def _class_modes(subjects: Subjects, rows: Tensor) -> Tensor:
    """``(subjects, classes, p)``."""
    cases = subjects.in_classes()
    modes = nearest_modes(cases, cases.of_owners(rows)[None], _MODE_STEPS)[0]
    return modes[0].unflatten(0, (len(subjects), -1))


def _total(log_prob: Callable[..., Tensor], given: tuple[object, ...], values: Values) -> Tensor:
    return log_prob(values, *given).sum()


def _under(block: str, values: Values) -> Values:
    return {path(block, name): value for name, value in values.items()}


def _errors_of(block: str) -> str:
    return f"errors of {block}"
