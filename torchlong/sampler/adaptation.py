"""Tuning of the proposals' sizes, by steps that vanish (Bône 2018, eq. 5)."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu

from torchlong.sampler.gibbs import Move
from torchlong.sampler.protocol import Values, fresh

_DECAY = 0.51  # the paper's δ


class Tuning(NamedTuple):
    """A step per population move and per subject, and their acceptance since the last change."""

    steps: Values
    accepted: Values
    sweeps: int = 0


def begin_tuning(moves: dict[str, Move], individual: Tensor) -> Tuning:
    steps = {
        name: individual.new_full((len(individual) if move.block is None else 1,), 0.3)
        for name, move in moves.items()
    }
    return Tuning(steps, {name: torch.zeros_like(step) for name, step in steps.items()})


def adapt(tuning: Tuning, moves: dict[str, Move], rates: Values, every: int) -> Tuning:
    """Record one sweep's acceptance, and after ``every`` sweeps correct the steps."""
    sweeps, names = tuning.sweeps + 1, [*moves]

    def joined(values: Values) -> Tensor:
        return torch.cat([values[name] for name in names])

    def parted(values: Tensor) -> Values:
        sizes = [len(tuning.steps[name]) for name in names]
        return fresh(dict(zip(names, values.split(sizes), strict=True)))

    accepted = joined(tuning.accepted) + joined(rates)
    if sweeps % every:
        return Tuning(tuning.steps, parted(accepted), sweeps)
    proposal = moves[names[0]].proposal  # all are of one kind
    aim = proposal.target_acceptance
    excess = accepted / every - aim
    # That is a share of the way from the aim to 1, or to 0. The paper adds it to the step, which
    # can then turn negative; we add it to the log.
    change = leaky_relu(excess, (1 - aim) / aim) * ((sweeps // every) ** -_DECAY / (1 - aim))
    steps = (joined(tuning.steps) * change.exp()).clamp(max=proposal.largest_step)
    zeros = tuning.accepted if every == 1 else parted(0 * accepted)
    return Tuning(parted(steps), zeros, sweeps)
