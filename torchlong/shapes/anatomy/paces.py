"""Each subject's posterior pace, and what it leaves open of their change."""

from typing import NamedTuple

import numpy as np
import torch

from torchlong.blocks.clocks.onset import PACE
from torchlong.fitting.modes import Modes
from torchlong.model.parameters import tensor
from torchlong.model.subjects import Subjects
from torchlong.shapes.anatomy.law import AnatomyLaw
from torchlong.shapes.history import PaceChances

_NODES = np.linspace(-7, 7, 57)  # of the quadrature over a log-acceleration, in its deviations


class Paces(NamedTuple):
    """A subject's posterior: the ``chances`` of some ``changes`` of the pace that was measured at.

    Per unit of that change, the slope of each harmonic moves by ``effects``; and ``variances`` are
    what is left of each slope's, given the pace.
    """

    changes: np.ndarray
    chances: np.ndarray
    effects: np.ndarray
    variances: np.ndarray


def find_paces(
    law: AnatomyLaw,
    posterior: PaceChances,
    measured_at: np.ndarray,
    levers: np.ndarray,
    velocities: np.ndarray,
) -> list[Paces]:
    """From the subjects' rows, ``levers (subjects, objects)`` and ``velocities (subjects, k)``."""
    _, change, noise = law.variances()
    unexplained = noise / (noise + levers[:, law.harmonics.objects] * change)
    changes = np.exp(posterior.nodes) - np.exp(measured_at[:, PACE, None])
    effects, variances = unexplained * velocities, unexplained * change
    return list(map(Paces, changes, posterior.chances, effects, variances))


def pace_chances(subjects: Subjects, modes: Modes) -> PaceChances:
    """By quadrature, with the stage integrated out, and the sources at their modes."""
    deviations = modes.curvatures[0].diagonal(0, 1, 2).rsqrt()
    rows = modes.rows[:1].repeat(len(_NODES), 1, 1)
    rows[..., PACE] += tensor(_NODES)[:, None] * deviations[:, PACE]
    nudge = deviations * (torch.ones_like(deviations).cumsum(1) == 1)
    sides = torch.cat([rows - nudge, rows, rows + nudge])
    chunks = subjects.chunks(len(sides))
    densities = [some.log_joint(sides[:, chosen]) for chosen, some in chunks]
    below, middle, above = torch.cat(densities, 1).chunk(3)  # a parabola, given the pace
    bend = 2 * middle - below - above
    marginal = middle + (above - below).square() / (8 * bend) - bend.log() / 2
    resolved = bend > 1e-13 * (1 + (middle - middle.amax(0)).square())  # by float64
    chances = torch.where(resolved, marginal, -1e300).softmax(0).T.numpy()
    return PaceChances(rows[..., PACE].T.numpy(), chances)
