"""Each subject's most probable coordinates, by damped Gauss-Newton steps from several starts."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.fitting.curvature import curvatures
from torchlong.model.parameters import tensor
from torchlong.model.subjects import Subjects
from torchlong.sampler.modes import Surface, climb, newton_move

_CANDIDATES = 12  # draws from the prior, of which the best is one start
_STEPS = 60
_SETTLED = 1e-7  # of log-density left to gain
_NEGLIGIBLE = 1e-5  # the probability of a class, below which a subject is taken not to be in it


class Modes(NamedTuple):
    """``(starts, subjects, ...)``, the highest first, with the curvature at each."""

    rows: Tensor
    heights: Tensor
    curvatures: Tensor

    def select(self, chosen: Tensor) -> "Modes":
        return Modes(*(part[:, chosen] for part in self))


def find_modes(
    subjects: Subjects, guess: Tensor | None = None, starts: int | None = None, steps: int = _STEPS
) -> Modes:
    """No subject's result depends on the others, or on a seed. A ``guess`` is one of the starts."""
    count = starts or max(block.starts for block in subjects.model.paths.values())
    size = len(subjects.model.effects.effects)
    uniform = tensor(np.random.default_rng(0).random((count * _CANDIDATES, 1, size)))
    uniform[:_CANDIDATES] = 0.5
    found = []
    for chosen, some in subjects.chunks(count * (size + 1)):
        draws = some.prior.quantiles(uniform.expand(-1, len(some), -1))
        best = some.height(draws).unflatten(0, (count, -1)).argmax(1, keepdim=True)
        rows = draws.unflatten(0, (count, -1)).take_along_dim(best[..., None], 1)[:, 0]
        if guess is not None:
            rows[-1] = guess[chosen]
        found.append(modes_near(some, rows, steps))
    rows, heights, bends = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    order = heights.argsort(dim=0, descending=True, stable=True)
    each = subjects.data.everyone
    return Modes(rows[order, each], heights[order, each], bends[order, each])


def modes_near(subjects: Subjects, rows: Tensor, steps: int) -> Modes:
    """From ``rows (starts, subjects, p)``, in the order of those starts."""
    rows, heights = nearest_modes(subjects, rows, steps)
    return Modes(rows, heights, curvatures(subjects, rows).own)


def nearest_modes(subjects: Subjects, rows: Tensor, steps: int = _STEPS) -> tuple[Tensor, Tensor]:
    """The modes alone, with their heights."""

    def surface(some: Subjects) -> Surface:
        return Surface(
            some.height,
            lambda rows: newton_move(*curvatures(some, rows)[:2]),
            lambda chosen: surface(some.select(chosen)),
        )

    return climb(surface(subjects), rows, steps, _SETTLED)


def log_masses(subjects: Subjects, modes: Modes) -> Tensor:
    """Of each one's posterior, by Laplace's rule at their highest mode, up to a common constant."""
    rows, heights, bends = (part[0] for part in modes)
    masses = heights + subjects.prior.coordinates.log_jacobian(rows) - bends.logdet() / 2
    return masses.nan_to_num(-1e300, -1e300, -1e300)


def find_cases(subjects: Subjects, effects: Tensor | None = None) -> tuple[Subjects, Modes]:
    """Each subject in each class that they may be in, with the modes. ``effects`` are a guess."""
    cases = subjects.in_classes()
    modes = find_modes(cases, None if effects is None else cases.rows(cases.of_owners(effects)))
    if cases is subjects:
        return cases, modes
    kept = (cases.class_chances(log_masses(cases, modes)) > _NEGLIGIBLE).nonzero()[:, 0]
    return cases.select(kept), modes.select(kept)


def likeliest(cases: Subjects, modes: Modes) -> tuple[Tensor, Tensor]:
    """For each subject, the index of their most probable case, and its probability."""
    chances, labels = cases.by_owner(cases.class_chances(log_masses(cases, modes)), 0.0).max(1)
    indices = cases.by_owner(cases.data.everyone, 0)
    return indices.take_along_dim(labels[:, None], 1)[:, 0], chances
