"""Onset and pace, where anatomy may hide the onset and noise the pace."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlong.recipes.geodesic_start import FIRST_LOG_ACCELERATION_STD
from torchlong.sampler.protocol import Values, Watched
from torchlong.shapes.factors import ANATOMY_EFFECT_STD
from torchlong.shapes.sampling.effects import (
    WHOLE,
    Expansion,
    GeodesicEffects,
    Hyperpriors,
    Shares,
)
from torchlong.shapes.sampling.visits import Visits

# A variance that the data hide would wander from one iteration to the next. So its prior counts as
# this share of the subjects, times the square of the share of it that is hidden.
_HOLD = 0.3
_MOST_CAUTION = 10
_WIDEST = 3.0  # of the time shifts' prior, in deviations of the visits' times


@dataclass(frozen=True)
class RecruitedEffects(GeodesicEffects):
    """A subject's expected onset rises by ``recruitment`` for each unit of their mean age.

    It is 0 if subjects are drawn from the population at large, and 1 if all enter at one stage,
    whatever their age. Without it, the differences between young and old subjects would bias the
    velocity. :meth:`onsets` are net of it.

    ``stage_error`` is the variance that anatomy adds to a stage. A subject's data leave the share
    ``hidden`` of their onset's variance, and ``blurred`` of their pace's. ``distrust`` is the share
    of the velocity's change since the start that has no effect between subjects.
    """

    recruitment: float = 0.0
    stage_error: float = 0.0
    hidden: float = 0.0
    blurred: float = 0.0
    distrust: float = 0.0

    def expand(
        self, individual: Tensor, parameters: Values, step: float, shares: Shares = WHOLE
    ) -> tuple[Tensor, Expansion]:
        """A faster velocity shortens the stages only as far as it acts between subjects."""
        rows, expansion = super().expand(individual, parameters, step, shares)
        stages = rows[:, :1] * expansion.pace**self.distrust
        return torch.cat([stages, rows[:, 1:]], 1), expansion

    def watch(self, individual: Tensor, parameters: Values) -> dict[str, Watched]:
        """The standard errors are larger than known effects would give, by what is hidden."""
        hidden = self.hidden, self.hidden, self.blurred
        known = zip(super().watch(individual, parameters).items(), hidden, strict=True)
        watched = {k: Watched(x.value, x.scale / max(1 - share, _HOLD)) for (k, x), share in known}
        spread, scale = watched["time_shift_std"]  # whose reported error has this doubt too
        return watched | {"time_shift_std": Watched(spread, scale.hypot(self.hidden * spread))}

    @property
    def middles(self) -> Tensor:
        return (1 - self.recruitment) * self.visits.middle


def find_effects(
    visits: Visits,
    stages: Tensor,
    paces: Tensor,
    stage_error: float,
    pace_information: Tensor,
    distrust: float,
) -> RecruitedEffects:
    """From what each subject's shapes alone say of their stage and pace.

    ``stage_error`` is the variance that anatomy adds to ``stages``, if it varies along the
    trajectory as it does in other directions. Nothing can check that. So, by the ``distrust``, it
    is raised to half of the stages' scatter, which gives a subject's onset the right error whether
    that scatter is all anatomy or all onset.
    """
    workers, count = visits.workers, visits.size

    def centred(values: Tensor) -> Tensor:
        return visits.unexplained(values - workers.mean(values))

    ages, stages = centred(paces * visits.middle), centred(stages)
    products = torch.stack([ages @ ages, ages @ stages, stages @ stages])
    squares, cross, total = workers.sum(products).tolist()
    freedom = max(1, count - 2 - len(visits.terms))
    scatter = max(total - cross**2 / (squares + 1e-12), 0) / freedom + 1e-12
    # The slope's prior is normal about a half, and as wide.
    slope = min(1, max(0, (cross + 2 * scatter) / (squares + 4 * scatter)))

    stage_error = max(stage_error, min(scatter / 2, _MOST_CAUTION**distrust * stage_error))
    variance = min(max(scatter - stage_error, scatter / 2), _WIDEST**2)
    hidden = stage_error / (stage_error + variance)
    blurred = workers.mean(1 / (1 + FIRST_LOG_ACCELERATION_STD**2 * pace_information)).item()
    shift, pace = (_HOLD * count * share**2 for share in (hidden, blurred))
    usual = Hyperpriors()
    priors = Hyperpriors(
        shift_squares=usual.shift_squares + shift * variance,
        shift_count=usual.shift_count + shift,
        pace_squares=usual.pace_squares + pace * FIRST_LOG_ACCELERATION_STD**2,
        pace_count=usual.pace_count + pace,
        reference_count=count * hidden,
        source_count=ANATOMY_EFFECT_STD**-2,
    )
    return RecruitedEffects(
        visits,
        priors=priors,
        recruitment=1 - slope,
        stage_error=stage_error,
        hidden=hidden,
        blurred=blurred,
        distrust=distrust,
    )
