"""Each subject's most probable coordinates, by damped Gauss-Newton steps from several starts."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.models.population import tensor
from torchlong.models.subjects import Subjects
from torchlong.sampler.modes import Surface, climb, newton_move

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
        draws = some.prior.quantiles(uniform.expand(-1, len(some), -1))
        if (classes := subjects.population.classes) > 1:  # the starts take them in turn
            draws[..., -1] = tensor(np.arange(len(draws)) // _CANDIDATES % classes + 1)[:, None]
        best = some.height(draws).unflatten(0, (count, -1)).argmax(1, keepdim=True)
        rows = draws.unflatten(0, (count, -1)).take_along_dim(best[..., None], 1)[:, 0]
        if guess is not None:
            rows[-1] = guess[chosen]
        rows, heights = nearest_modes(some, rows)
        found.append((rows, heights, _derivatives(some, rows)[1]))
    rows, heights, curvatures = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    order = heights.argsort(dim=0, descending=True, stable=True)
    each = torch.arange(len(subjects), device=order.device)
    return Modes(rows[order, each], heights[order, each], curvatures[order, each])


def likeliest_class(subjects: Subjects, modes: Modes) -> tuple[Tensor, Tensor]:
    """Each subject's mode in that class, and the class's probability."""
    chances, starts = class_chances(subjects, modes)
    chance, best = chances.max(0)
    return modes.rows.take_along_dim(starts.take_along_dim(best[None], 0)[..., None], 0)[0], chance


def class_chances(subjects: Subjects, modes: Modes) -> tuple[Tensor, Tensor]:
    """``(classes, subjects)``: the probabilities by Laplace's rule, and the index of each mode."""
    rows, heights, curvatures = modes
    masses = heights + subjects.prior.coordinates.log_jacobian(rows) - curvatures.logdet() / 2
    numbers = rows.new_tensor(range(1, subjects.population.classes + 1))[:, None, None]
    highest = torch.where(rows[..., -1].round() == numbers, heights, -torch.inf).max(1)
    masses = masses.nan_to_num(-torch.inf).take_along_dim(highest.indices, 0)
    return torch.where(highest.values.isfinite(), masses, -torch.inf).softmax(0), highest.indices


def nearest_modes(subjects: Subjects, rows: Tensor) -> tuple[Tensor, Tensor]:
    """From ``rows (starts, subjects, p)``; with their heights."""

    def surface(some: Subjects) -> Surface:
        return Surface(
            some.height,
            lambda rows: newton_move(*_derivatives(some, rows)),
            lambda chosen: surface(some.select(chosen)),
        )

    return climb(surface(subjects), rows, _STEPS, _SETTLED)


def _derivatives(subjects: Subjects, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of the log-density, and a positive definite stand-in for its curvature."""
    population, evidence, noise = subjects.population, subjects.evidence, subjects.population.noise
    sizes = 1e-7 * population.deviations
    nudged = rows + torch.cat([0 * sizes[None], sizes.diag()])[:, None, None]

    def differences(values: Tensor) -> Tensor:
        return ((values[1:] - values[0]).movedim(0, -1) / sizes).nan_to_num(0.0, 0.0, 0.0)

    curves = subjects.predict(nudged.flatten(0, 1)).unflatten(0, nudged.shape[:2])
    data = differences(curves)
    prior = differences(subjects.prior.whitened(nudged))
    pulls = evidence.slopes(curves[0], noise)
    slope = subjects.total((pulls[..., None] * data).sum(-2))
    slope += differences(subjects.prior.log_prob_of_effects(nudged))
    if subjects.follow_up:
        slope += differences(
            subjects.log_event(nudged.flatten(0, 1)).unflatten(0, nudged.shape[:2])
        )
    curvature = subjects.total(data.mT @ evidence.weighted(curves[0], data, noise))
    return slope, curvature + prior.mT @ prior
