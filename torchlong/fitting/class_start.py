"""Starting values of latent classes: one more at a time, from the best of several short fits."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.fitting.density import Density, Start
from torchlong.fitting.modes import Modes, likeliest, log_masses, modes_near
from torchlong.fitting.splits import best_splits
from torchlong.model.model import CURVE, MIXTURE, OUTCOME, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import ValueTree
from torchlong.model.subjects import Subjects
from torchlong.progress import advance, stage
from torchlong.sampler import saem
from torchlong.sampler.settings import Settings

_STARTS = 3  # for each further class, of each of two kinds
_FIRST = Settings(iterations=80, start_rounds=0, redraws=1, review_every=30, window=1000)
_HELD = Settings(iterations=8, start_rounds=0, temperature=1.0, review_every=100, window=1000)
_TRIAL = replace(_HELD, iterations=20)
_MODE_STEPS = 8
_CONTRARY = 0.03  # the share of the subjects who must plainly move the other way, for such a start
_PATTERNS = 4  # of the residuals, that a split looks at


class Trial(NamedTuple):
    """A short fit, with each subject at their mode in their most probable class."""

    model: Model
    start: Start
    log_likelihood: float

    @property
    def labels(self) -> Tensor:
        rows, labels = self.start[1:]
        return rows.new_zeros(len(rows), dtype=torch.long) if labels is None else labels

    @property
    def classes(self) -> list[ValueTree]:
        return [self.model.of_class(self.start.values, k) for k in range(self.model.classes)]


def is_surplus(gain: float, parameters: int, subjects: int) -> bool:
    """Whether the BIC rejects a class that adds so much log-likelihood, with so many parameters."""
    return gain < parameters * math.log(subjects) / 2


def class_starts(
    model: Model,
    data: Panel,
    start: Start,
    seed: int,
    density: Callable[..., Density] = Density,
    fixed: int | None = None,
) -> list[Start]:
    """From a ``start`` with one class: the best trial.

    If the BIC rejects the last class, the likelihood has many maxima, and a short trial does not
    tell which leads highest. The next best trials then follow, and last the best of one class
    fewer, with its largest class cut into two equal ones. Of a further class of flows, the priors
    leave so many parameters ``fixed``, and its trials need a gradient start.
    """
    held = _HELD if fixed is None else replace(_HELD, start_rounds=2)
    search, one = _Search(data, seed, density, held), model.with_classes(1)
    stage("starting the classes", 1 + 2 * _STARTS * (model.classes - 1), "starts")
    trials = [fewer := search.trial(one, start, _FIRST)]
    for _ in range(model.classes - 1):
        fewer = trials[0]
        trials = [search.after_split(fewer, *split) for split in search.splits(fewer)]
        # Fitted as one class, subjects who move both ways may have no velocity left.
        old = Trial(one, start, -np.inf) if fewer.model is one else fewer
        trials += [search.after_split(old, *x, reverse=True) for x in search.contrary(old)]
        trials.sort(key=lambda trial: np.nan_to_num(-trial.log_likelihood, nan=np.inf))
    gain = trials[0].log_likelihood - fewer.log_likelihood
    added = model.tree.size - fewer.model.tree.size - (fixed or 0)
    if not is_surplus(gain, added, len(data)):
        return [trials[0].start]
    return [*(trial.start for trial in trials[: _STARTS + 1]), _with_twin(model, fewer)]


def _with_twin(model: Model, fewer: Trial) -> Start:
    (values, rows, _), classes = fewer.start, fewer.classes
    shares = values[MIXTURE].get("shares", rows.new_ones(1))
    largest = int(shares.argmax())
    shares = torch.cat([shares, shares[largest, None]])
    shares[[largest, -1]] /= 2
    values = model.of_classes([*classes, classes[largest]]) | {MIXTURE: {"shares": shares}}
    return Start(values, rows, fewer.labels)


def _among_members(model: Model, values: ValueTree, rows: Tensor, members: Tensor) -> ValueTree:
    """A class's curve takes up its members' mean effects where expansion cannot. Rows follow."""
    curve, place = model.curve, model.places[CURVE]
    if not members.any() or any(x.absorbed for x in curve.effects):
        return values
    means = rows[members, place].mean(0)
    if changed := curve.absorbed(values[CURVE], means):
        rows[members, place] -= means
    return values | {CURVE: values[CURVE] | changed}


class _Search:
    def __init__(
        self, data: Panel, seed: int, density: Callable[..., Density], held: Settings
    ) -> None:
        self._density, self._held = density, held
        self._data, self._random = data, np.random.default_rng(seed)
        self._generator = torch.Generator(data.times.device)

    def trial(self, model: Model, start: Start, settings: Settings) -> Trial:
        """Its log-likelihood is by Laplace's rule."""
        values, rows, _ = self._run(model, start, settings, held=False)
        cases = Subjects(model, values, self._data).in_classes()
        guess = cases.of_owners(rows)[None]
        parts = [modes_near(x, guess[:, k], _MODE_STEPS) for k, x in cases.chunks(rows.shape[1])]
        modes = Modes(*(torch.cat(x, 1) for x in zip(*parts, strict=True)))
        best = likeliest(cases, modes)[0]
        labels = None if cases.labels is None else cases.labels[best]
        advance("starts")
        total = cases.pooled(log_masses(cases, modes)).sum().item()
        return Trial(model, Start(values, modes.rows[0, best], labels), total)

    def after_split(
        self, fewer: Trial, parent: int, leaving: np.ndarray, reverse: bool = False
    ) -> Trial:
        """Some members of a class found a new one, and stay until it has a curve of its own."""
        model, rows = fewer.model.with_classes(fewer.model.classes + 1), fewer.start.rows.clone()
        who, classes = torch.from_numpy(leaving), fewer.classes
        labels, new = torch.where(who, model.classes - 1, fewer.labels), classes[parent]
        if reverse:  # at the same levels, and everyone at the usual pace
            backwards = model.curve.retimed(new[CURVE], *rows.new_tensor([0.0, -1.0]))
            new = new | {CURVE: new[CURVE] | (backwards or {})}
            timing = slice(len(model.clock.effects))
            rows[who, timing] = model.clock.reversed(rows[who, timing])
            rows[:, model.clock.pace] = 0.0
        shares = model.mixture.maximise(model.mixture.statistics(labels))
        classes = [*classes, new]
        for label in (parent, model.classes - 1):
            classes[label] = _among_members(model, classes[label], rows, labels == label)
        start = Start(model.of_classes(classes) | {MIXTURE: shares}, rows, labels)
        return self.trial(model, self._run(model, start, self._held, held=True), _TRIAL)

    def splits(self, fewer: Trial) -> list[tuple[int, np.ndarray]]:
        """A class's label, and which subjects would leave it."""
        subjects, labels = self._subjects(fewer), fewer.labels.numpy()
        outcome, curves = fewer.model.channels[0].outcome, subjects.predict(fewer.start.rows)
        own = outcome.own_changes(subjects.values[OUTCOME], self._data.observed[0], curves)
        lines = (
            _residual_lines(subjects, curves) if own is None else self._data.total(own)
        ).numpy()
        patterns = np.linalg.svd(lines - lines.mean(0), full_matrices=False).U[:, :_PATTERNS]
        summaries = np.hstack([fewer.start.rows.numpy(), patterns])
        random = np.random.default_rng(self._random.integers(2**62))
        found = best_splits(summaries, labels, _STARTS, random)
        if own is None:
            return found
        # Times their paces, two classes' own changes leave no gap between them.
        parent = int(np.bincount(labels, patterns[:, 0] ** 2).argmax())
        middle = np.median(patterns[labels == parent, 0])
        return [(parent, (labels == parent) & (patterns[:, 0] > middle)), *found[:-1]]

    def contrary(self, fewer: Trial) -> list[tuple[int, np.ndarray]]:
        """Likewise, those who move against their class. No pace could turn a velocity round."""
        if (pace := fewer.model.clock.pace) is None:
            return []
        subjects, rows, data = self._subjects(fewer), fewer.start.rows, self._data
        nudged = rows.clone()
        nudged[:, pace] += (nudge := 10 * fewer.model.curve.nudge)
        change = (subjects.predict(nudged) - (curves := subjects.predict(rows))) / nudge
        found = subjects.derivatives(curves)
        # By least squares, the factor on their pace that each subject's visits ask for is negative.
        squares = data.total((found.weigh(change[..., None])[..., 0] * change).sum(1))
        ratios = (data.total((change * found.slopes).sum(1)) + squares) / (squares.sqrt() + 1e-300)
        plain, parent = fewer.labels[ratios < -2].bincount(minlength=1).max(0)
        leaving = ((fewer.labels == parent) & (ratios < 0)).numpy()
        return [(int(parent), leaving)] if plain >= max(3, _CONTRARY * len(data)) else []

    def _subjects(self, trial: Trial) -> Subjects:
        return Subjects(trial.model, trial.start.values, self._data, trial.start.labels)

    def _run(self, model: Model, start: Start, settings: Settings, held: bool) -> Start:
        density = self._density(model, start.values, self._data, held=held)
        self._generator.manual_seed(int(self._random.integers(2**62)))
        first = saem.begin(
            saem.start(density, *density.variables(start), settings), self._generator
        )
        found = saem.conclude(deque(saem.estimate(first, settings, self._generator), 1).pop())
        return density.state(found.latent, found.parameters)


def _residual_lines(subjects: Subjects, curves: Tensor) -> Tensor:
    """``(subjects, 2 features)``: what the curves leave of their levels and slopes, scaled."""
    data, pulls = subjects.data, subjects.derivatives(curves).slopes.nan_to_num(0.0)
    offsets = data.visits.offsets
    levers = torch.stack([torch.ones_like(offsets), offsets / data.times.std()], 1)
    sizes = (data.total(levers.square()) + 1e-9).sqrt()
    lines = (data.total(levers[..., None] * pulls[:, None]) / sizes[..., None]).flatten(1)
    return lines / (lines.std(0, correction=0) + 1e-300)
