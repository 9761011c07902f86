"""Some subjects' data, as a model reads them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import pad

from torchlong.geometry.indexing import sum_rows

_NODES, _LEAST_NODES, _MOST_NODES = 30, 3, 10  # over a follow-up, and between two of its breaks


class Occasions(NamedTuple):
    """Times ``(n,)``, each of a ``subject``, at which curves are wanted.

    ``offsets`` count from that subject's mean time of visit. ``columns (n, c)`` are those that a
    curve reads.
    """

    subject: Tensor
    times: Tensor
    offsets: Tensor
    columns: Tensor

    def take(self, rows: Tensor) -> "Occasions":
        return Occasions(*(part.index_select(0, rows) for part in self))


@dataclass(frozen=True, eq=False)
class FollowUp:
    """``(subjects,)``: at risk from ``entry`` to ``exit``; ``status`` numbers any event from 1.

    The hazard may jump at the times ``breaks (subjects, k)``, which are in order.
    """

    entry: Tensor
    exit: Tensor
    status: Tensor
    breaks: Tensor

    @classmethod
    def of(
        cls, entry: Tensor, end: Tensor, status: Tensor, breaks: Tensor | None = None
    ) -> "FollowUp":
        """An end that comes before the entry says nothing."""
        end, breaks = end.maximum(entry), entry[:, None][:, :0] if breaks is None else breaks
        return cls(entry, end, status * (end > entry), breaks.clamp(entry[:, None], end[:, None]))

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "FollowUp":
        return FollowUp(*map(change, (self.entry, self.exit, self.status, self.breaks)))

    def take(self, rows: Any) -> "FollowUp":
        return self.mapped(lambda x: x[rows])

    @cached_property
    def nodes(self) -> tuple[Tensor, Tensor]:
        """``(subjects, n)``: the times and weights of a quadrature. The last time is the exit.

        Between each two breaks it is Gauss's, in the root of the time since the first of them,
        since a Weibull hazard may be infinite at the entry. The first span always has the same
        rule, so that with late entry its error cancels that of the chance to enter.
        """
        edges = torch.column_stack([self.entry, self.breaks, self.exit])[..., None]
        spans = edges.diff(dim=1)
        later = max(_LEAST_NODES, min(_MOST_NODES, _NODES // spans.shape[1]))
        times, weights = [], []
        for own, count in ((slice(1), _MOST_NODES), (slice(1, None), later)):
            roots, shares = map(edges.new_tensor, special.roots_sh_legendre(count))
            times.append((edges[:, :-1][:, own] + spans[:, own] * roots**2).flatten(1))
            weights.append((spans[:, own] * 2 * roots * shares).flatten(1))
        return torch.column_stack([*times, self.exit]), pad(torch.cat(weights, 1), (0, 1))

    def since(self, start: float) -> "FollowUp":
        """At risk from that time on, if it is earlier."""
        breaks = torch.column_stack([self.entry, self.breaks])
        return FollowUp(self.entry.clamp(max=start), self.exit, self.status, breaks)

    def log_likelihood(self, log_rates: Tensor) -> Tensor:
        """``(..., subjects)``: of surviving it, and of any event at its end.

        ``log_rates (..., subjects, n, causes)`` are at the nodes.
        """
        at_exit, survival = log_rates[..., -1, :], -self.risks(log_rates).sum((-1, -2))
        causes = torch.ones_like(at_exit).cumsum(-1)
        return survival + (at_exit * (causes == self.status[:, None])).sum(-1)

    def risks(self, log_rates: Tensor) -> Tensor:
        """Each node's share of the cumulative hazards."""
        return self.nodes[1][..., None] * log_rates.exp()


@dataclass(frozen=True, eq=False)
class Panel:
    """Visits are sorted by subject and then by time. All is in the user's units.

    Attributes
    ----------
    names, design
        By subject: the name, and the terms of the centred covariates.
    subject, times
        ``(visits,)``: an index into ``names``, and the time.
    columns, visit_design
        By visit: the columns that a curve reads, and the terms of the visit covariates.
    observed
        For each channel, a named tuple of tensors with a row per visit.
    follow_up
        Of a joint model's subjects.
    """

    names: list[str]
    design: Tensor
    subject: Tensor
    times: Tensor
    columns: Tensor
    visit_design: Tensor
    observed: tuple[Any, ...] = ()
    follow_up: FollowUp | None = None

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def counts(self) -> Tensor:
        """Of each subject's visits."""
        return self.subject.bincount(minlength=len(self))

    @cached_property
    def firsts(self) -> Tensor:
        """The index of each subject's first visit."""
        return self.counts.cumsum(0) - self.counts

    @cached_property
    def places(self) -> Tensor:
        """Of each visit in its subject's series, from 0."""
        return torch.ones_like(self.subject).cumsum(0) - 1 - self.firsts[self.subject]

    @cached_property
    def gaps(self) -> Tensor:
        """The time since the subject's last visit, which at their first is infinite."""
        return torch.where(self.places > 0, self.times - self.times.roll(1), torch.inf)

    @property
    def usual_gap(self) -> float:
        return self.gaps[self.gaps.isfinite() & (self.gaps > 0)].median().item()

    @cached_property
    def middles(self) -> Tensor:
        """Each subject's mean time."""
        return self.total(self.times) / self.counts

    @cached_property
    def first_times(self) -> Tensor:
        return self.times[self.firsts]

    @property
    def last_times(self) -> Tensor:
        return self.times[self.firsts + self.counts - 1]

    @cached_property
    def visits(self) -> Occasions:
        return self.at(self.subject, self.times, self.columns)

    @cached_property
    def visits_and_nodes(self) -> Occasions:
        """The visits, and then the nodes of every subject's follow-up."""
        assert self.follow_up
        nodes = self.on_grid(self.everyone, self.follow_up.nodes[0])
        return Occasions(*map(torch.cat, zip(self.visits, nodes, strict=True)))

    @property
    def everyone(self) -> Tensor:
        return torch.arange(len(self), device=self.subject.device)

    @cached_property
    def breaks(self) -> Tensor:
        """``(subjects, k)``: when a column that the curve reads changes; and then infinity."""
        if not self.columns.shape[1]:
            return self.design[:, :0]
        visits = self._visits_of(self.everyone)
        changes = (self.columns[visits].diff(dim=1) != 0).any(-1)
        times = torch.where(changes, self.times[visits[:, 1:]], torch.inf).sort(1).values
        return times[:, : int(changes.sum(1).max())]

    def at(self, subject: Tensor, times: Tensor, columns: Tensor | None = None) -> Occasions:
        """Columns that are not given keep their values of the latest visit by then."""
        columns = self._latest_columns(subject, times, torch.le) if columns is None else columns
        return Occasions(subject, times, times - self.middles[subject], columns)

    def on_grid(self, subject: Tensor, times: Tensor) -> Occasions:
        """For a hazard at ``times (n, m)``, which has the columns of the visit before each."""
        each, times = subject[:, None].expand_as(times).flatten(), times.flatten()
        return self.at(each, times, self._latest_columns(each, times, torch.lt))

    def total(self, values: Tensor, axis: int = 0) -> Tensor:
        """Sum an axis of visits into one of subjects."""
        if values.is_cpu:
            shape = list(values.shape)
            shape[axis] = len(self)
            return values.new_zeros(shape).index_add(axis, self.subject, values)
        return sum_rows(values.movedim(axis, 0), self.subject, len(self)).movedim(0, axis)

    def with_events(self, events: Tensor | None, jumps: bool = False) -> "Panel":
        """From ``(visits, 2)``: each subject's time and status. Or else the last visit censors.

        The hazard ``jumps`` at every visit if it reads what was observed there.
        """
        breaks = self.times[self._visits_of(self.everyone)[:, 1:]] if jumps else self.breaks
        last = self.last_times
        end, status = (last, 0 * last) if events is None else events[self.firsts].T
        follow_up = FollowUp.of(self.first_times, end, status, breaks)
        return replace(self, follow_up=follow_up)

    def at_risk_since(self, start: float | None) -> "Panel":
        """For subjects who could enter only if they had been free of the event since then."""
        if start is None or not self.follow_up:
            return self
        return replace(self, follow_up=self.follow_up.since(start))

    def select(self, chosen: Tensor) -> "Panel":
        """Those subjects, by their indices. One may be chosen several times."""
        counts = self.counts[chosen]
        subject = torch.repeat_interleave(counts)
        firsts = self.firsts[chosen] - (counts.cumsum(0) - counts)
        visits = firsts[subject] + torch.ones_like(subject).cumsum(0) - 1
        return Panel(
            [self.names[k] for k in chosen.tolist()],
            self.design[chosen],
            subject,
            self.times[visits],
            self.columns[visits],
            self.visit_design[visits],
            tuple(type(x)(*(part[visits] for part in x)) for x in self.observed),
            self.follow_up and self.follow_up.take(chosen),
        )

    def runs(self, keys: Tensor) -> Iterator[Tensor]:
        """The indices of each run of subjects who have the same key."""
        yield from self.everyone.split(keys.unique_consecutive(return_counts=True)[1].tolist())

    def to(self, device: torch.device) -> "Panel":
        own = self.design, self.subject, self.times, self.columns, self.visit_design
        design, subject, times, columns, visit_design = (x.to(device) for x in own)
        observed = tuple(type(x)(*(part.to(device) for part in x)) for x in self.observed)
        ends = self.follow_up and self.follow_up.mapped(lambda x: x.to(device))
        return Panel(self.names, design, subject, times, columns, visit_design, observed, ends)

    def latest_visits(
        self, subject: Tensor, times: Tensor, precedes: Callable[..., Tensor] = torch.lt
    ) -> tuple[Tensor, Tensor]:
        """For ``times (n, m)``: the last visit before each, or else the first; and if one is."""
        visits = self._visits_of(subject)
        counts = precedes(self.times[visits][:, None], times[..., None]).sum(-1)
        return visits.take_along_dim((counts - 1).clamp(min=0), 1), counts > 0

    def _latest_columns(
        self, subject: Tensor, times: Tensor, precedes: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        if not self.columns.shape[1]:
            return times.new_zeros(len(times), 0)
        return self.columns[self.latest_visits(subject, times[:, None], precedes)[0][:, 0]]

    def _visits_of(self, subject: Tensor) -> Tensor:
        """``(n, most visits)``: the indices of each one's visits, with the last repeated."""
        steps = torch.arange(int(self.counts.max()), device=subject.device)
        return self.firsts[subject, None] + steps.minimum(self.counts[subject, None] - 1)
