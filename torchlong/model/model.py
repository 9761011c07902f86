"""The one model. For a subject of class k, with random effects b, covariates x and data y:

    p(k) · p(b | k, x) · ∏ p(y | curve(clock(t; b); θ_k, b), x) · p(event | the curves, x)

The product is over the channels. With late entry, :mod:`.survival` gives what it is divided by.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.geometry.indexing import gather_rows
from torchlong.model.blocks import (
    Block,
    Clock,
    Curve,
    Effects,
    Hazard,
    Mixture,
    Noise,
    Outcome,
    PathBlock,
    Points,
    VisitEffects,
)
from torchlong.model.panel import Occasions, Panel
from torchlong.model.parameters import ParameterTree, ValueTree
from torchlong.model.prior import Coordinates, Prior
from torchlong.model.short_cuts import ByFeature

MIXTURE, EFFECTS, CLOCK, HAZARD = "mixture", "effects", "clock", "hazard"
CURVE, OUTCOME, VISIT_EFFECTS = "curve", "outcome", "visit_effects"
"""The branches of the parameter tree. Those of a second channel end in ``_2``."""


class Channel(NamedTuple):
    """One kind of measurement: a curve, with how the observations depart from it."""

    curve: Curve
    outcome: Outcome
    visit_effects: VisitEffects | None = None


class Prediction(NamedTuple):
    """What subjects' effects say of their data.

    ``curves`` are by channel ``(..., visits, features)``, with any visit effects. A hazard reads
    ``markers (..., subjects, nodes, m)``.
    """

    curves: list[Tensor]
    markers: Tensor | None


@dataclass(frozen=True, eq=False)
class Model:
    """A subject's *row* holds their coordinates: the clock's timing, and then each curve's effects.

    Rows are ``(..., subjects, p)``. With latent classes they come with ``labels (subjects,)``, or
    with labels for each draw, which count from 0. With one class, the labels are ``None``.
    """

    mixture: Mixture
    effects: Effects
    clock: Clock
    channels: tuple[Channel, ...]
    hazard: Hazard | None = None

    def log_joint(
        self, values: ValueTree, data: Panel, rows: Tensor, labels: Tensor | None
    ) -> Tensor:
        """``(..., subjects)``: of each one's class, coordinates and data."""
        likelihood = self.log_likelihood(values, data, self.predict(values, data, rows, labels))
        return self.log_prior(values, data, rows, labels) + likelihood

    def log_prior(
        self, values: ValueTree, data: Panel, rows: Tensor, labels: Tensor | None
    ) -> Tensor:
        """The part of the joint log-density that is of the class and the coordinates."""
        total = self.prior(values, data, labels).log_prob(rows)
        return total if labels is None else total + values[MIXTURE]["shares"].log()[labels]

    def log_likelihood(self, values: ValueTree, data: Panel, prediction: Prediction) -> Tensor:
        """The rest of it: of the observations in each channel, and of any event."""
        first, *others = (
            channel.outcome.log_prob(values[OUTCOME + suffix], observed, curves)
            for (suffix, channel), observed, curves in zip(
                self.suffixed, data.observed, prediction.curves, strict=True
            )
        )
        total = data.total(sum(others, first), -1)
        if prediction.markers is None:
            return total
        return total + self.log_event(values, data, prediction.markers)

    def log_event(self, values: ValueTree, data: Panel, markers: Tensor) -> Tensor:
        assert self.hazard and data.follow_up
        times = data.follow_up.nodes[0]
        rates = self.hazard.log_rates(values[HAZARD], times, data.design, markers)
        return data.follow_up.log_likelihood(self.acting(rates, times < data.first_times[:, None]))

    def shares(self, values: ValueTree) -> Tensor:
        """Of the classes."""
        return values[MIXTURE]["shares"] if self.classes > 1 else self.tree.scales.new_ones(1)

    def prior(self, values: ValueTree, data: Panel, labels: Tensor | None) -> Prior:
        """Of the subjects' coordinates, given their classes."""
        prior = self.effects.prior(values[EFFECTS], data)
        return replace(prior, coordinates=self.coordinates(values, data.middles, labels))

    def coordinates(self, values: ValueTree, middles: Tensor, labels: Tensor | None) -> Coordinates:
        """Between rows and effects, for subjects with those mean times."""
        own = values[CLOCK]
        if labels is not None:
            own = own | {name: own[name][labels] for name in self.by_class[CLOCK]}
        return self.clock.coordinates(own, middles)

    def predict(
        self, values: ValueTree, data: Panel, rows: Tensor, labels: Tensor | None
    ) -> Prediction:
        """At the subjects' own visits and along any follow-up, in one pass."""
        if not (self.hazard and data.follow_up):
            curves, markers = self.curves(values, rows, labels, data.visits), None
        elif self.hazard.lag or not all(x.curve.marks_its_curves for x in self.channels):
            curves = self.curves(values, rows, labels, data.visits)
            markers = self.markers_in_follow_up(values, data, rows, labels)
        else:
            *both, markers = self._read(values, rows, labels, data.visits_and_nodes, True)
            count, times = len(data.times), data.follow_up.nodes[0]
            curves = [x[..., :count, :] for x in both]
            markers = self._with_trend(values, markers[..., count:, :], times)
            if self.is_serial:
                markers = self._with_lasting(values, data, curves, markers, data.everyone, times)
        return Prediction(self.shifted(values, curves, data.visit_design), markers)

    def curves(
        self, values: ValueTree, rows: Tensor, labels: Tensor | None, at: Occasions
    ) -> list[Tensor]:
        """By channel ``(..., n, features)``, free of noise and of visit effects."""
        return self._read(values, rows, labels, at, False)

    def shifted(self, values: ValueTree, curves: Sequence[Tensor], design: Tensor) -> list[Tensor]:
        """Each channel's curves, plus the effects of visit covariates with those terms."""
        return [
            own + block.shifts(values[VISIT_EFFECTS + suffix], design) if block else own
            for (suffix, (_, _, block)), own in zip(self.suffixed, curves, strict=False)
        ]

    def trend(self, values: ValueTree, times: Tensor) -> Tensor | float:
        """What the first channel's visit effects add to every curve at those times."""
        block = self.channels[0].visit_effects
        return block.trend(values[VISIT_EFFECTS], times) if block else 0.0

    def markers(
        self, values: ValueTree, rows: Tensor, labels: Tensor | None, at: Occasions
    ) -> Tensor:
        """``(..., n, m)``: what a hazard reads of all the curves."""
        return self._with_trend(values, self._read(values, rows, labels, at, True)[-1], at.times)

    def markers_in_follow_up(
        self, values: ValueTree, data: Panel, rows: Tensor, labels: Tensor | None
    ) -> Tensor:
        """``(..., subjects, nodes, m)``."""
        assert data.follow_up
        return self._along(values, data, rows, labels, data.everyone, data.follow_up.nodes[0])

    def log_rates(
        self,
        values: ValueTree,
        data: Panel,
        rows: Tensor,
        labels: Tensor | None,
        subject: Tensor,
        times: Tensor,
    ) -> Tensor:
        """The log hazards ``(..., n, m, causes)`` of subjects, each at a row of ``times``."""
        assert self.hazard
        markers = self._along(values, data, rows, labels, subject, times)
        return self.hazard.log_rates(values[HAZARD], times, data.design[subject], markers)

    def log_parameter_prior(self, values: ValueTree) -> Tensor:
        """Up to a constant. These priors are weak, and only keep each estimate finite."""
        total = self.tree.log_prior(values)
        for name, block in self.blocks.items():
            for label in range(self.classes if self.by_class.get(name) else 1):
                total = total + block.log_prior(self.of_class(values, label)[name])
        return torch.as_tensor(total, device=self.tree.scales.device)

    @property
    def classes(self) -> int:
        return self.mixture.count

    @property
    def curve(self) -> Curve:
        """That of the first channel."""
        return self.channels[0].curve

    @property
    def noise(self) -> Noise:
        """The first channel's outcome, in a model of numbers."""
        outcome = self.channels[0].outcome
        assert isinstance(outcome, Noise)
        return outcome

    @property
    def is_serial(self) -> bool:
        return self.channels[0].outcome.is_serial

    @property
    def by_feature(self) -> ByFeature | None:
        """The curve's short cut for many features, if nothing else in the model ties them."""
        (_, outcome, visit_effects), *others = self.channels
        tied = others or visit_effects or self.hazard or self.classes > 1 or not outcome.gaussian
        return None if tied else self.curve.by_feature

    def with_classes(self, count: int) -> "Model":
        return replace(self, mixture=self.mixture.with_count(count))

    @cached_property
    def suffixed(self) -> list[tuple[str, Channel]]:
        """Each channel, with what ends the names of its branches."""
        return [(f"_{k + 1}" if k else "", x) for k, x in enumerate(self.channels)]

    @cached_property
    def paths(self) -> dict[str, PathBlock]:
        """The clock and the curves, in the order of their effects."""
        return {CLOCK: self.clock} | {CURVE + k: x.curve for k, x in self.suffixed}

    @cached_property
    def places(self) -> dict[str, slice]:
        """Of each of those blocks' effects in a row."""
        ends = accumulate((len(x.effects) for x in self.paths.values()), initial=0)
        return {k: slice(*pair) for k, pair in zip(self.paths, pairwise(ends), strict=True)}

    @cached_property
    def blocks(self) -> dict[str, Block]:
        """All of them, by the names of their branches."""
        found: dict[str, Block | None] = {**self.paths, MIXTURE: self.mixture}
        found[EFFECTS] = self.effects
        for suffix, (_, outcome, visit_effects) in self.suffixed:
            found |= {OUTCOME + suffix: outcome, VISIT_EFFECTS + suffix: visit_effects}
        found[HAZARD] = self.hazard
        return {name: block for name, block in found.items() if block}

    @cached_property
    def by_class(self) -> dict[str, list[str]]:
        """For the clock and each curve, the parameters that have a leading axis of classes."""
        return {
            name: [x.name for x in block.parameters if self.classes > 1 and not x.shared]
            for name, block in self.paths.items()
        }

    @cached_property
    def tree(self) -> ParameterTree:
        return ParameterTree(
            {
                name: [
                    x.in_classes(self.classes) if x.name in self.by_class.get(name, ()) else x
                    for x in block.parameters
                ]
                for name, block in self.blocks.items()
            }
        )

    def of_class(self, values: ValueTree, label: int) -> ValueTree:
        """The values as one class has them, with no leading axis."""
        return values | {
            block: values[block] | {name: values[block][name][label] for name in names}
            for block, names in self.by_class.items()
        }

    def of_classes(self, each: Sequence[ValueTree]) -> ValueTree:
        """The inverse of :meth:`of_class`. What the classes share is taken from the first."""
        return each[0] | {
            block: each[0][block] | {k: torch.stack([x[block][k] for x in each]) for k in names}
            for block, names in self.by_class.items()
        }

    def _read(
        self, values: ValueTree, rows: Tensor, labels: Tensor | None, at: Occasions, markers: bool
    ) -> list[Tensor]:
        """The curves of each channel, and then any markers. Each class is evaluated by itself."""
        if labels is None:
            return self._read_one_class(values, rows, at, markers)
        if labels.ndim > 1:  # each draw of a subject then counts as a subject of its own
            draws, count = labels.shape
            each = Occasions(*(x.expand(draws, *x.shape).flatten(0, 1) for x in at))
            firsts = count * torch.arange(draws, device=labels.device)
            each = each._replace(subject=(firsts[:, None] + at.subject).flatten())
            found = self._read(values, rows.flatten(0, 1), labels.flatten(), each, markers)
            return [x.unflatten(0, (draws, len(at.times))) for x in found]
        own = labels[at.subject]
        order, counts = own.argsort(stable=True), own.bincount().tolist()
        groups = zip(*(x.split(counts) for x in at.take(order)), strict=True)
        parts = [
            self._read_one_class(self.of_class(values, label), rows, Occasions(*group), markers)
            for label, group in enumerate(groups)
            if counts[label]
        ]
        back = order.argsort()
        return [gather_rows(torch.cat(x, -2), back) for x in zip(*parts, strict=True)]

    def _read_one_class(
        self, values: ValueTree, rows: Tensor, at: Occasions, markers: bool
    ) -> list[Tensor]:
        each, (_, times, offsets, columns) = gather_rows(rows, at.subject), at
        if rows.ndim > 2:  # a block sees one axis of points
            times, offsets, columns = (
                x.expand(*rows.shape[:-2], *x.shape).flatten(0, rows.ndim - 2) for x in at[1:]
            )
        sizes = [len(block.effects) for block in self.paths.values()]
        timing, *effects = each.flatten(0, -2).split(sizes, 1)
        stages = self.clock.stages(values[CLOCK], timing, times, offsets)
        points = Points(times, columns, stages, timing, offsets)
        pairs = zip(self.suffixed, effects, strict=True)
        found = [
            x.curve(values[CURVE + suffix], own, points)
            if x.curve.marks_its_curves or not markers
            else own[:, :0]
            for (suffix, x), own in pairs
        ]
        if markers:
            curves = zip(self.suffixed, found, strict=True)
            read = [x.curve.markers(values[CURVE + k], own, points) for (k, x), own in curves]
            found.append(torch.cat(read, 1) if len(read) > 1 else read[0])
        return [x.unflatten(0, each.shape[:-1]) for x in found] if rows.ndim > 2 else found

    def _along(
        self,
        values: ValueTree,
        data: Panel,
        rows: Tensor,
        labels: Tensor | None,
        subject: Tensor,
        times: Tensor,
    ) -> Tensor:
        """All that the hazard reads of some subjects, each at their row of ``times``."""
        at, lag = data.on_grid(subject, times), self.hazard and self.hazard.lag
        markers = self.markers(values, rows, labels, at)
        if lag:
            before = at._replace(times=at.times - lag, offsets=at.offsets - lag)
            slopes = (markers - self.markers(values, rows, labels, before)) / lag
            markers = torch.cat([markers, slopes], -1)
        markers = markers.unflatten(-2, times.shape)
        if not (self.is_serial and data.observed):
            return markers
        curves = self.curves(values, rows, labels, data.visits)
        return self._with_lasting(values, data, curves, markers, subject, times)

    def _with_lasting(
        self,
        values: ValueTree,
        data: Panel,
        curves: list[Tensor],
        markers: Tensor,
        subject: Tensor,
        times: Tensor,
    ) -> Tensor:
        """What lasts of the noise is the subject's own state, so the hazard reads it too."""
        past = self.shifted(values, curves, data.visit_design)[0]
        shifts = self.noise.lasting(values[OUTCOME], data, past, subject, times)
        return markers + torch.nn.functional.pad(shifts, (0, markers.shape[-1] - shifts.shape[-1]))

    def acting(self, log_rates: Tensor, is_early: Tensor | bool) -> Tensor:
        """Nobody drops out before they enter."""
        assert self.hazard
        if self.hazard.start is None:
            return log_rates
        is_early = is_early[..., None] if isinstance(is_early, Tensor) else is_early
        return log_rates.masked_fill(~self.hazard.before_entry & is_early, -1e3)

    def _with_trend(self, values: ValueTree, markers: Tensor, times: Tensor) -> Tensor:
        """In the shape of ``times``. The first channel's markers come first, and have the trend."""
        markers = markers.unflatten(-2, times.shape)
        trend = self.trend(values, times) if not self.hazard or self.hazard.reads_trend else 0.0
        if not isinstance(trend, Tensor):
            return markers
        return markers + torch.nn.functional.pad(trend, (0, markers.shape[-1] - trend.shape[-1]))
