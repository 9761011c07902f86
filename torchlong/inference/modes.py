"""Each subject's most probable coordinates, by damped Gauss-Newton steps from several starts."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.models.population import tensor
from torchlong.models.subjects import Subjects
from torchlong.sampler.proposals import cholesky

_CANDIDATES = 12  # draws from the prior, of which the best is one start
_STEPS = 60
_SETTLED = 1e-7  # of log-density left to gain


class Modes(NamedTuple):
    """``(starts, subjects, ...)``, the highest first, with the curvature at each."""

    rows: Tensor
    heights: Tensor
    curvatures: Tensor


def find_modes(subjects: Subjects, guess: Tensor | None = None) -> Modes:
    """No subject's result depends on the others, or on a seed."""
    count, size = subjects.population.starts, len(subjects.population.names)
    uniform = tensor(np.random.default_rng(0).random((count * _CANDIDATES, 1, size)))
    uniform[:_CANDIDATES] = 0.5
    found = []
    for chosen, some in subjects.chunks(count * (size + 1)):
        draws = some.from_uniform(uniform.expand(-1, len(some), -1))
        best = some.height(draws).unflatten(0, (count, -1)).argmax(1, keepdim=True)
        rows = draws.unflatten(0, (count, -1)).take_along_dim(best[..., None], 1)[:, 0]
        if guess is not None:
            rows[-1] = guess[chosen]
        found.append(climb(some, rows))
    rows, heights, curvatures = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    order = heights.argsort(dim=0, descending=True, stable=True)
    return Modes(
        rows.take_along_dim(order[..., None], 0),
        heights.take_along_dim(order, 0),
        curvatures.take_along_dim(order[..., None, None], 0),
    )


def climb(subjects: Subjects, rows: Tensor, steps: int = _STEPS) -> Modes:
    """From ``rows (starts, subjects, p)``. Subjects drop out as they settle."""
    rows, heights = rows.clone(), subjects.height(rows)
    curvatures, shares = rows.new_zeros(*rows.shape, rows.shape[-1]), torch.ones_like(heights)
    active, some = torch.ones_like(subjects.counts).cumsum(0) - 1, subjects
    for _ in range(steps):
        here, share = rows[:, active], shares[:, active]
        slope, curvatures[:, active] = _newton(some, here)
        move = torch.cholesky_solve(slope[..., None], cholesky(curvatures[:, active]))[..., 0]
        going = share * (move * slope).sum(-1) > _SETTLED
        trial = here + share[..., None] * move
        height = some.height(trial)
        better = going & (height > heights[:, active])
        rows[:, active] = torch.where(better[..., None], trial, here)
        heights[:, active] = torch.where(better, height, heights[:, active])
        shares[:, active] = torch.where(better, (2 * share).clamp(max=1), share / 4)
        if not (going := going.any(0)).any():
            break
        if 4 * going.sum() < 3 * len(going):
            active = active[going]
            some = subjects.select(active)
    return Modes(rows, heights, curvatures)


def _newton(subjects: Subjects, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of the log-density, and a positive definite stand-in for its curvature."""
    population, evidence, noise = subjects.population, subjects.evidence, subjects.population.noise
    sizes = 1e-7 * population.deviations
    nudged = rows + torch.cat([0 * sizes[None], sizes.diag()])[:, None, None]

    def differences(values: Tensor) -> Tensor:
        return ((values[1:] - values[0]).movedim(0, -1) / sizes).nan_to_num(0.0, 0.0, 0.0)

    curves = subjects.predict(nudged.flatten(0, 1)).unflatten(0, nudged.shape[:2])
    data = differences(curves)
    prior = differences(population.whitened(nudged, subjects.middles, subjects.design)[0])
    pulls = evidence.slopes(curves[0], noise)
    slope = subjects.total((pulls[..., None] * data).sum(-2)) + differences(
        subjects.log_prior(nudged) - subjects.stretch(nudged)
    )
    curvature = subjects.total(data.mT @ evidence.weighted(curves[0], data, noise))
    return slope, curvature + prior.mT @ prior
