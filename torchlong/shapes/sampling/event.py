"""Shapes with an event whose hazard reads their stage, as the sampler sees them."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import torch
from torch import Generator, Tensor

from torchlong.blocks.hazard import WeibullHazard, hazard_settings
from torchlong.chunks import Chunks
from torchlong.data.cohort import Cohort
from torchlong.data.events import EventColumns, checked_events
from torchlong.fitting.newton import NewtonStep
from torchlong.fitting.watching import watched
from torchlong.model.model import HAZARD
from torchlong.model.panel import FollowUp
from torchlong.model.quantities import Report, as_report
from torchlong.sampler.blocks import Block
from torchlong.sampler.protocol import Densities, Latent, Values, Watched
from torchlong.shapes.factors import STAGE_MARKER
from torchlong.shapes.sampling.mixed import MixedDensity
from torchlong.shapes.sampling.visits import Visits
from torchlong.shapes.sampling.warp import factors
from torchlong.workers import Workers


def follow_up_of(columns: EventColumns, cohort: Cohort, visits: Visits) -> FollowUp:
    """Of the whole cohort, checked before any costly start."""
    table = checked_events(columns, cohort, 1 + len(visits.terms))
    return FollowUp.of(*visits.middle.new_tensor(table.to_numpy(copy=True)).T)


class JointDensity:
    """Implements the sampler's protocol. The rows ``start`` tell the stage's usual size."""

    def __init__(
        self, inner: MixedDensity, columns: EventColumns, whole: FollowUp, start: Tensor
    ) -> None:
        visits, mean = inner.visits, inner.workers.mean
        stages = visits.unit * factors(visits.each(start), visits.offset)[0]
        sizes = mean(stages).item(), mean((stages - mean(stages)).square()).sqrt().item()
        terms = dict(
            zip(visits.terms, visits.whole.design.square().mean(0).sqrt().tolist(), strict=True)
        )
        self.settings = {"event": hazard_settings(columns, whole, terms, {STAGE_MARKER: sizes})}
        self.inner, self._follow_up = inner, whole.take(visits.members)
        self._hazard = WeibullHazard(self.settings["event"], start)
        first = {x.name: x.start for x in self._hazard.parameters}
        self._newton = NewtonStep(HAZARD, self._hazard, first, inner.workers)
        self.start = self._newton.tree.flattened({HAZARD: first})

    @property
    def workers(self) -> Workers:
        return self.inner.workers

    @property
    def chunks(self) -> Chunks:
        return self.inner.chunks

    @property
    def blocks(self) -> Sequence[Block]:
        return self.inner.blocks

    def report(self, parameters: Values) -> Report:
        return as_report(self._hazard.report(self._values(parameters)))

    def select(self, span: slice) -> "JointDensity":
        if (inner := self.inner.select(span)) is self.inner:
            return self
        some = copy(self)
        some.inner, some._follow_up = inner, self._follow_up.take(span)
        return some

    def as_reported(self) -> "JointDensity":
        other = copy(self)
        other.inner = self.inner.as_reported()
        return other

    def trajectory(self, population: Values) -> Any:
        return self.inner.trajectory(population)

    def densities(self, trajectory: Any, latent: Latent, parameters: Values) -> Densities:
        found = self.inner.densities(trajectory, latent, parameters)
        of_event = self._log_event(self._values(parameters), latent.individual)
        return found._replace(likelihood=found.likelihood + of_event)

    def draw_prior(self, latent: Latent, parameters: Values, generator: Generator) -> Latent:
        return self.inner.draw_prior(latent, parameters, generator)

    def effect_statistics(self, latent: Latent, parameters: Values) -> Values:
        return self.inner.effect_statistics(latent, parameters)

    def data_statistics(self, latent: Latent, misfit: Tensor, parameters: Values) -> Values:
        terms = [lambda values: self._log_event(values, latent.individual).sum()]
        of_hazard = self._newton.statistics(terms, parameters)
        return self.inner.data_statistics(latent, misfit, parameters) | of_hazard

    def maximise(self, statistics: Values) -> Values:
        return self.inner.maximise(statistics) | self._newton.maximise(statistics)

    def information(self, latent: Latent, parameters: Values) -> Values:
        """One event says little beside a subject's visits, so the proposals ignore it."""
        return self.inner.information(latent, parameters)

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        return self.inner.expand(latent, parameters, step)

    def watch(self, latent: Latent, parameters: Values, information: Values) -> dict[str, Watched]:
        tree = self._newton.tree
        of_hazard = watched(tree, tree.nested(parameters), self._newton.errors(parameters))
        return self.inner.watch(latent, parameters, information) | of_hazard

    def _values(self, parameters: Values) -> Values:
        return self._newton.tree.nested(parameters)[HAZARD]

    def _log_event(self, values: Values, rows: Tensor) -> Tensor:
        visits, times = self.inner.visits, self._follow_up.nodes[0]
        offsets = times - (visits.origin + visits.unit * visits.middle)[:, None]
        stages = torch.addcmul(visits.unit * rows[:, :1], rows[:, 1:2].exp(), offsets)
        rates = self._hazard.log_rates(values, times, visits.design, stages[..., None])
        return self._follow_up.log_likelihood(rates)
