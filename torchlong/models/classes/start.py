"""Starting values of latent classes: one more at a time, from the best of several short fits."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.models.classes.density import SHARES, ClassDensity
from torchlong.models.classes.splits import best_splits
from torchlong.models.scores.density import POPULATION, CurveDensity
from torchlong.progress import advance, stage
from torchlong.sampler import saem
from torchlong.sampler.protocol import Latent, Values
from torchlong.sampler.settings import Settings

_STARTS = 3  # for each further class
_FIRST = Settings(iterations=80, start_rounds=0, redraws=1, review_every=30, window=1000)
_HELD = Settings(iterations=8, start_rounds=0, temperature=1.0, review_every=100, window=1000)
_TRIAL = replace(_HELD, iterations=20)
_PATTERNS = 4  # of the residuals, that a split looks at


class Trial(NamedTuple):
    """A short fit, with each subject at their mode in their most probable class."""

    density: ClassDensity
    latent: Latent
    parameters: Values
    log_likelihood: float


def search(
    inner: CurveDensity, latent: Latent, parameters: Values, count: int
) -> tuple[Trial, float]:
    """Also what the last class added to the log-likelihood. It depends on no seed."""
    stage("starting the classes", 1 + _STARTS * (count - 1), "starts")
    latent = latent._replace(individual=pad(latent.individual, (0, 1), value=1.0))
    parameters = parameters | {SHARES: latent.individual.new_ones(1)}
    best = fewer = _trial(ClassDensity(inner, 1), latent, parameters, _FIRST)
    for number in range(2, count + 1):
        density, fewer = ClassDensity(inner, number), best
        trials = [_after_split(density, fewer, *split) for split in _splits(fewer)]
        best = max(trials, key=lambda trial: np.nan_to_num(trial.log_likelihood, nan=-np.inf))
    return best, best.log_likelihood - fewer.log_likelihood


def _run(
    density: ClassDensity, latent: Latent, parameters: Values, settings: Settings
) -> tuple[Latent, Values]:
    generator = torch.Generator(latent.individual.device).manual_seed(0)
    first = saem.begin(saem.start(density, latent, parameters, settings), generator)
    last = deque(saem.estimate(first, settings, generator), 1).pop()
    return last.state.latent._replace(population=last.means), last.parameters


def _trial(density: ClassDensity, latent: Latent, parameters: Values, settings: Settings) -> Trial:
    latent, parameters = _run(density, latent, parameters, settings)
    masses, modes = density.log_masses(latent, parameters)
    rows = modes.take_along_dim(masses.argmax(1)[:, None, None], 1)[:, 0]
    advance("starts")
    total = density.workers.sum(masses.logsumexp(1).sum()).item()
    return Trial(density, latent._replace(individual=rows), parameters, total)


def _after_split(density: ClassDensity, fewer: Trial, parent: int, leaving: np.ndarray) -> Trial:
    """Some members of a class found a new one, and stay in it until it has a course of its own."""
    rows = fewer.latent.individual.clone()
    rows[rows.new_tensor(leaving).bool(), -1] = density.count
    blocks, delays = (
        torch.cat([x, x[parent - 1, None]])
        for x in fewer.density.classes(fewer.latent.population[POPULATION])
    )
    latent = Latent({POPULATION: density.pack(blocks, delays)}, rows)
    members = density.workers.sum(density.effects.statistics(rows)["members"]) + 1
    parameters = fewer.parameters | {SHARES: members / members.sum()}
    held = ClassDensity(density.inner, density.count, held=True)
    return _trial(density, *_run(held, latent, parameters, _HELD), _TRIAL)


def _splits(fewer: Trial) -> list[tuple[int, np.ndarray]]:
    """A class's number, and which of this process's subjects would leave it."""
    density, rows = fewer.density, fewer.latent.individual
    own = (x.cpu().numpy() for x in (rows, _residual_lines(fewer)))
    parts = density.workers.join([(density.visits.names, *own)])
    names, effects, lines = (np.concatenate(x) for x in zip(*parts, strict=True))
    order = np.argsort(names)  # so that the number of processes changes nothing
    effects, lines = effects[order], lines[order] - lines.mean(0)
    patterns = np.linalg.svd(lines / (lines.std(0) + 1e-300), full_matrices=False).U[:, :_PATTERNS]
    summaries, numbers = np.hstack([effects[:, :-1], patterns]), effects[:, -1].round().astype(int)
    found = density.workers.lead(lambda: best_splits(summaries, numbers, _STARTS))
    places = np.searchsorted(names[order], density.visits.names)
    return [(parent, leaving[places]) for parent, leaving in found]


def _residual_lines(fewer: Trial) -> Tensor:
    """``(subjects, 2 features)``: what the fit leaves of each subject's levels and slopes."""
    density, visits = fewer.density, fewer.density.visits
    with torch.enable_grad():
        curves = density.predict(fewer.latent.population[POPULATION], fewer.latent.individual)
        curves = curves.detach().requires_grad_()
        total = density.log_likelihood(density.observations.misfit(curves), fewer.parameters).sum()
        pulls = torch.autograd.grad(total, curves)[0].nan_to_num(0.0)
    levers = torch.stack([torch.ones_like(visits.offset), visits.offset], 1)
    sizes = visits.total(levers.square())
    lines = visits.total(levers[..., None] * pulls[:, None]) / (sizes + 1e-9).sqrt()[..., None]
    return lines.flatten(1)
