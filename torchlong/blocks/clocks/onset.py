"""Each subject has an onset and a pace: their stage is ``α (t - t0 - τ)`` (Bône 2018, §3.1).

A subject's timing is their stage at their mean time of visit, and ``log α``. The data fix that
stage tightly whatever the pace, whereas onset and pace lie along a curved ridge that no Gaussian
proposal follows.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlong.model.blocks import Clock
from torchlong.model.parameters import Parameter
from torchlong.model.prior import Coordinates
from torchlong.model.quantities import (
    TIME,
    Effect,
    Quantity,
    Scatter,
    Wording,
    pace_effect,
    shift_effect,
)
from torchlong.model.short_cuts import Retiming, Total
from torchlong.sampler.protocol import Values

STAGE, PACE = 0, 1
TIMING = 2
"""How many coordinates this clock has."""

_REFERENCE = "reference_time"


@dataclass(frozen=True)
class AffineWarp(Coordinates):
    """``middles (subjects,)`` are the mean times of the visits, since the reference time."""

    middles: Tensor

    def shifts(self, rows: Tensor) -> Tensor:
        return self.middles - rows[..., STAGE] / rows[..., PACE].exp()

    def effects(self, rows: Tensor) -> Tensor:
        stage, pace, others = rows.split([1, 1, rows.shape[-1] - TIMING], -1)
        return torch.cat([self.middles[..., None] - stage / pace.exp(), pace, others], -1)

    def rows(self, effects: Tensor) -> Tensor:
        stages = effects[..., PACE].exp() * (self.middles - effects[..., 0])
        return torch.cat([stages[..., None], effects[..., PACE:]], -1)

    def log_jacobian(self, rows: Tensor) -> Tensor:
        return -rows[..., PACE]


class OnsetAndPace(Clock):
    """The prior of the reference time has the ``mean`` and the ``std`` of the visits' times.

    Where paces hardly differ, the likelihood alone would put it decades away.
    """

    confounded = ("time_shift_std", "log_acceleration_std")
    derived = ("onset",)
    pace = PACE
    starts = 3

    def __init__(self, mean: Tensor, std: Tensor) -> None:
        self._mean, self._std = mean, std
        self.parameters = [Parameter(_REFERENCE, mean, scale=std, prior_width=1.0)]
        self.effects: list[Effect] = [shift_effect(0.1 * std.item()), pace_effect(0.2)]

    def stages(self, values: Values, timing: Tensor, times: Tensor, offsets: Tensor) -> Tensor:
        stages, paces = timing.unbind(1)
        return torch.addcmul(stages, paces.exp(), offsets)

    def coordinates(self, values: Values, middles: Tensor) -> AffineWarp:
        return AffineWarp(middles - values[_REFERENCE])

    def ages_on_average(self, values: Values, effects: Tensor, times: Tensor) -> Tensor:
        (shifts, paces), reference = effects.T, values[_REFERENCE]
        return reference + paces.exp() * (times - reference - shifts)

    def times_at(self, values: Values, effects: Tensor, age: float) -> Tensor:
        (shifts, paces), reference = effects.T, values[_REFERENCE]
        return reference + shifts + (age - reference) / paces.exp()

    def columns_of(self, values: Values, effects: Tensor) -> Values:
        return super().columns_of(values, effects) | {"onset": values[_REFERENCE] + effects[:, 0]}

    def report(self, values: Values) -> list[Quantity]:
        return [Quantity(_REFERENCE, values[_REFERENCE], unit=TIME)]

    def retiming(
        self,
        values: Values,
        effects: Tensor,
        residuals: Tensor,
        stds: Tensor,
        step: float,
        total: Total,
    ) -> Retiming:
        """The base point slides to the stage ``d``, and the reference time is later by ``e``.

        They minimise ``Σ (τ + d / α - e)² / σ_τ²`` with the reference time's prior, over the
        subjects and one imagined at the average. The paces are centred too.
        """
        (shifts, paces), (left, faster), reference = effects.T, residuals.T, values[_REFERENCE]
        slowness = (-paces).exp()
        terms = [torch.ones_like(left), slowness, slowness**2, left, slowness * left, faster]
        sums = total(torch.stack(terms).sum(1))
        (count, slow, squares), (lateness, product, speed) = sums[:3] + 1, sums[3:]
        weight = (stds[0] / self._std).square()
        pull, mass = lateness - weight * (reference - self._mean), count + weight
        slide = (slow * pull - mass * product) / (mass * squares - slow * slow)
        slide = slide.clamp(-self._std, self._std)
        slide, later = step * slide, step * (pull + slow * slide) / mass
        log_speed = step * speed / count
        moved = torch.stack([shifts + slide * slowness - later, paces - log_speed], 1)
        return Retiming({_REFERENCE: reference + later}, moved, slide, log_speed.exp())

    def reversed(self, timing: Tensor) -> Tensor:
        return timing * timing.new_tensor([-1.0, 1.0])

    def findings(self, words: Wording) -> list[str]:
        reach = np.exp(1.96 * words.parameters["log_acceleration_std"])
        return [
            f"{words.subjects} reach the same stage at different times, with a standard deviation "
            f"of {words.estimate('time_shift_std', words.times)}.",
            f"Nineteen in twenty progress at {words.number(1 / reach, 2)} to "
            f"{words.number(reach, 2)} times the average pace.",
            "A subject's onset, or start, is when they are as far along as the average is at "
            f"{words.when(words.parameters[_REFERENCE])}; it is no first symptom.",
        ]

    def scatters(self, words: Wording) -> list[Scatter]:
        table = words.individuals
        paces = table["log_acceleration"].apply(np.exp).rename("pace (× average)")
        return [Scatter(table["onset"].rename(words.time_axis("onset")), paces, 1.0)]
