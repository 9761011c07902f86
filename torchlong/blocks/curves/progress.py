"""How far along its geodesic a shape has come at a stage: its *progress*, for each piece."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.model.parameters import Parameter
from torchlong.sampler.protocol import Values

ORIGIN, STRETCH = "stage_origin", "log_stretch"
STEPS, TREND = "log_speed_steps", "log_speed_trend"
PROGRESS = ORIGIN, STRETCH, STEPS, TREND
_STRETCH_WIDTH = 0.5


class Progress(ABC):
    """Its ``parameters`` are among those of the curve that it serves.

    Unless it ``advances``, that curve has no velocity to estimate.
    """

    parameters: Sequence[Parameter] = ()
    pieces = 1
    advances = True

    @abstractmethod
    def __call__(self, values: Values, stages: Tensor) -> Tensor:
        """``(n, pieces)``."""

    def retimed(self, values: Values, slide: Tensor, speed: Tensor) -> Values:
        """For the stages ``(stage - slide) / speed``. The progress is then divided by ``speed``."""
        return {}


class Still(Progress):
    """An atlas's: none at any stage."""

    advances = False

    def __call__(self, values: Values, stages: Tensor) -> Tensor:
        return 0 * stages[:, None]


class Steady(Progress):
    """The paper's: the stage itself, counted from that of the template. ``unit`` is a usual one."""

    def __init__(self, unit: Tensor) -> None:
        self.parameters = [Parameter(ORIGIN, 0 * unit, scale=unit)]

    def __call__(self, values: Values, stages: Tensor) -> Tensor:
        return (stages - values[ORIGIN])[:, None]

    def retimed(self, values: Values, slide: Tensor, speed: Tensor) -> Values:
        return {ORIGIN: (values[ORIGIN] - slide) / speed}


class Varying(Steady):
    """The speed is linear between ``knots``, at which its geometric mean is 1.

    Its logarithm is a trend over all the knots plus a random walk. Their normal priors have the two
    standard deviations ``roughness``, and as those vanish the progress becomes steady. Beyond the
    knots the speed holds. Only one that falls over their later half falls on, as growth's does.
    """

    def __init__(self, unit: Tensor, knots: Tensor, roughness: Tensor) -> None:
        super().__init__(unit)
        self._knots, self._gaps = knots, knots.diff()
        self.parameters = [
            *self.parameters,
            Parameter(STRETCH, 0 * unit, scale=_STRETCH_WIDTH, prior_width=1.0),
            Parameter(STEPS, 0 * self._gaps, scale=roughness[1], prior_width=1.0),
            Parameter(TREND, 0 * unit, scale=roughness[0], prior_width=1.0),
        ]

    def __call__(self, values: Values, stages: Tensor) -> Tensor:
        stretch, knots, speeds = values[STRETCH].exp(), self._knots, self.speeds(values)
        places = pad((stages - values[ORIGIN]) / stretch, (0, 1))
        done = (places[:, None] - knots[:-1]).clamp(min=0).minimum(self._gaps)
        areas = done @ speeds[:-1] + done.square() @ (speeds.diff() / (2 * self._gaps))
        before, after = (places - knots[0]).clamp(max=0), (places - knots[-1]).clamp(min=0)
        middle = len(knots) // 2
        decay = ((speeds[middle] / speeds[-1]).log() / (knots[-1] - knots[middle])).clamp(min=1e-30)
        after = -(-decay * after).expm1() / decay
        areas = areas + speeds[0] * before + speeds[-1] * after
        return stretch * (areas[:-1] - areas[-1])[:, None]

    def speeds(self, values: Values) -> Tensor:
        """At the knots."""
        steps = values[STEPS] + values[TREND] * self._gaps / self._gaps.sum()
        logs = pad(steps.cumsum(0), (1, 0))
        return (logs - logs.mean()).exp()

    def retimed(self, values: Values, slide: Tensor, speed: Tensor) -> Values:
        return super().retimed(values, slide, speed) | {
            STRETCH: values[STRETCH] - speed.abs().log()
        }


class InPieces(Progress):
    """The clock's share of each piece that is done, counted from the first rupture."""

    def __init__(self, pieces: int) -> None:
        self.pieces = pieces

    def __call__(self, values: Values, stages: Tensor) -> Tensor:
        return torch.cat([stages[:, :1] - 1, stages[:, 1:]], 1)
