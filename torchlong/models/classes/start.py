"""Starting values of latent classes: one more at a time, from the best of several short fits."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.models.classes.density import SHARES, ClassDensity
from torchlong.models.classes.splits import best_splits
from torchlong.models.scores.density import POPULATION, CurveDensity
from torchlong.models.warp import PACE, STAGE
from torchlong.progress import advance, stage
from torchlong.sampler import saem
from torchlong.sampler.protocol import Latent, Values
from torchlong.sampler.settings import Settings

_STARTS = 3  # for each further class, of each of two kinds
_FIRST = Settings(iterations=80, start_rounds=0, redraws=1, review_every=30, window=1000)
_HELD = Settings(iterations=8, start_rounds=0, temperature=1.0, review_every=100, window=1000)
_TRIAL = replace(_HELD, iterations=20)
_NUDGE = 1e-6
_CONTRARY = 0.03  # the share of the subjects who must plainly move the other way, for such a start
_PATTERNS = 4  # of the residuals, that a split looks at


class Trial(NamedTuple):
    """A short fit, with each subject at their mode in their most probable class."""

    density: ClassDensity
    latent: Latent
    parameters: Values
    log_likelihood: float


class Search:
    def __init__(self, inner: CurveDensity, seed: int) -> None:
        self._inner, self._random = inner, np.random.default_rng(seed)
        self._generator = torch.Generator(inner.visits.middle.device)

    def trials(self, latent: Latent, parameters: Values, count: int) -> list[Trial]:
        """From the inner density's start: those of so many classes, the best first.

        The last is the best of one class fewer, with its largest class cut into two equal ones.
        """
        stage("starting the classes", 1 + 2 * _STARTS * (count - 1), "starts")
        latent = latent._replace(individual=pad(latent.individual, (0, 1), value=1.0))
        parameters = parameters | {SHARES: latent.individual.new_ones(1)}
        one = ClassDensity(self._inner, 1)
        trials = [fewer := self._trial(one, latent, parameters, _FIRST)]
        for _ in range(count - 1):
            fewer = trials[0]
            trials = [self._after_split(fewer, *split) for split in self._splits(fewer)]
            # Fitted as one class, subjects who move both ways may have no velocity left.
            old = Trial(one, latent, parameters, -np.inf) if fewer.density is one else fewer
            trials += [self._after_split(old, *x, reverse=True) for x in self._contrary(old)]
            trials.sort(key=lambda trial: np.nan_to_num(-trial.log_likelihood, nan=np.inf))
        return [*trials[: _STARTS + 1], self._with_twin(fewer)]

    def _with_twin(self, fewer: Trial) -> Trial:
        density, shares = (
            ClassDensity(self._inner, fewer.density.count + 1),
            fewer.parameters[SHARES],
        )
        classes = fewer.density.classes(fewer.latent.population[POPULATION])
        blocks, delays, shares = (
            torch.cat([x, x[shares.argmax(), None]]) for x in (*classes, shares)
        )
        shares[[int(shares[:-1].argmax()), -1]] /= 2
        # The delays are held as departures from their mean, which the reference time takes up.
        parameters = fewer.parameters | {SHARES: shares}
        if density.warped:
            parameters["reference_time"] = parameters["reference_time"] + delays.mean()
        latent = fewer.latent._replace(population={POPULATION: density.pack(blocks, delays)})
        return Trial(density, latent, parameters, fewer.log_likelihood)

    def _run(
        self, density: ClassDensity, latent: Latent, parameters: Values, settings: Settings
    ) -> tuple[Latent, Values]:
        self._generator.manual_seed(int(self._random.integers(2**62)))
        first = saem.begin(saem.start(density, latent, parameters, settings), self._generator)
        last = deque(saem.estimate(first, settings, self._generator), 1).pop()
        return last.state.latent._replace(population=last.means), last.parameters

    def _trial(
        self, density: ClassDensity, latent: Latent, parameters: Values, settings: Settings
    ) -> Trial:
        latent, parameters = self._run(density, latent, parameters, settings)
        masses, modes = density.log_masses(latent, parameters)
        rows = modes.take_along_dim(masses.argmax(1)[:, None, None], 1)[:, 0]
        advance("starts")
        total = density.workers.sum(masses.logsumexp(1).sum()).item()
        return Trial(density, latent._replace(individual=rows), parameters, total)

    def _after_split(
        self, fewer: Trial, parent: int, leaving: np.ndarray, reverse: bool = False
    ) -> Trial:
        """Some members of a class found a new one, and stay until it has a course of its own."""
        count, rows = fewer.density.count + 1, fewer.latent.individual.clone()
        held, free = (ClassDensity(self._inner, count, held) for held in (True, False))
        rows[rows.new_tensor(leaving).bool(), -1] = count
        classes = fewer.density.classes(fewer.latent.population[POPULATION])
        blocks, delays = (torch.cat([x, x[parent - 1, None]]) for x in classes)
        if reverse:  # at the same levels, and at the usual pace
            blocks[-1, len(held.observations.features) : held.course_size] *= -1
            rows[:, STAGE] = torch.where(rows[:, -1] == count, -rows[:, STAGE], rows[:, STAGE])
            rows[:, PACE] = 0.0
        population = held.pack(blocks, delays)
        members = held.workers.sum(held.effects.statistics(rows)["members"]) + 1
        parameters = fewer.parameters | {SHARES: members / members.sum()}
        found = self._run(held, Latent({POPULATION: population}, rows), parameters, _HELD)
        return self._trial(free, *found, _TRIAL)

    def _splits(self, fewer: Trial) -> list[tuple[int, np.ndarray]]:
        """A class's number, and which of this process's subjects would leave it."""
        visits, seed = self._inner.visits, self._random.integers(2**62)
        own = (x.cpu().numpy() for x in (fewer.latent.individual, _residual_lines(fewer)))
        parts = visits.workers.join([(np.array(visits.names, object), *own)])
        names, effects, lines = (np.concatenate(x) for x in zip(*parts, strict=True))
        lines = (lines - lines.mean(0)) / (lines.std(0) + 1e-300)
        patterns = np.linalg.svd(lines, full_matrices=False).U[:, :_PATTERNS]
        summaries, numbers = (
            np.hstack([effects[:, :-1], patterns]),
            effects[:, -1].round().astype(int),
        )
        found = visits.workers.lead(
            lambda: best_splits(summaries, numbers, _STARTS, np.random.default_rng(seed))
        )
        places = pd.Index(names).get_indexer(visits.names)
        return [(parent, leaving[places]) for parent, leaving in found]

    def _contrary(self, fewer: Trial) -> list[tuple[int, np.ndarray]]:
        """Likewise, those who move against their class. No pace could turn a velocity round."""
        density, visits, (population, rows) = fewer.density, self._inner.visits, fewer.latent
        if not density.warped:
            return []
        nudge = _NUDGE * (torch.ones_like(rows[0]).cumsum(0) == 1 + PACE)
        curves, faster = (density.predict(population[POPULATION], x) for x in (rows, rows + nudge))
        change, weights = (
            (faster - curves) / _NUDGE,
            density.observations.precisions(curves, fewer.parameters),
        )
        # By least squares, the factor on their pace that each subject's visits ask for is negative.
        wanted = change * (density.pulls(curves, fewer.parameters) + weights * change)
        sizes = visits.total((weights * change.square()).sum(1)).sqrt()
        ratios, numbers = visits.total(wanted.sum(1)) / (sizes + 1e-300), rows[:, -1].round()
        members = numbers[:, None] == rows.new_tensor(range(1, density.count + 1))
        plain, parent = visits.workers.sum((members & (ratios < -2)[:, None]).sum(0)).max(0)
        leaving = (members[:, parent] & (ratios < 0)).cpu().numpy()
        return [(int(parent) + 1, leaving)] if plain >= max(3, _CONTRARY * visits.size) else []


def _residual_lines(fewer: Trial) -> Tensor:
    """``(subjects, 2 features)``: what the fit leaves of each subject's levels and slopes."""
    density, visits = fewer.density, fewer.density.visits
    curves = density.predict(fewer.latent.population[POPULATION], fewer.latent.individual)
    pulls = density.pulls(curves, fewer.parameters)
    levers = torch.stack([torch.ones_like(visits.offset), visits.offset], 1)
    sizes = visits.total(levers.square())
    lines = visits.total(levers[..., None] * pulls[:, None]) / (sizes + 1e-9).sqrt()[..., None]
    return lines.flatten(1)
