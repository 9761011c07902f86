"""Shapes and scores as two channels on one clock.

The shapes' own trajectory and variances are held as their fit has them. Their channel's curve is
their stage and pace, which follow from the scores' through a link.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.blocks.effects import RandomEffects
from torchlong.model.blocks import Curve, Derivatives, Hazard, Outcome, Points
from torchlong.model.model import CURVE, Channel, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import Parameter, tensor
from torchlong.model.quantities import Effect
from torchlong.sampler.protocol import Values
from torchlong.shapes.clock.evidence import Timings
from torchlong.shapes.clock.link import DEPARTURES, Link

LINK = f"{CURVE}_2"
"""The branch of the link's six numbers, which are one parameter ``link``."""


def clock_model(
    scores: Model,
    spread: float,
    middles: Tensor | None,
    usual_time: Tensor,
    hazard: Hazard | None,
    at_entry: bool,
) -> Model:
    """``spread`` is the standard deviation of the shapes' own onsets.

    With the subjects' ``middles``, their mean time about ``usual_time`` is one more covariate.
    It is their time ``at_entry`` instead where an event would draw the mean time earlier.
    """
    own, link = scores.effects, _Linked(tensor(spread))
    assert isinstance(own, RandomEffects)
    shift, *others = own.effects
    effects = [shift, *(replace(x, name=f"score_{x.name}") for x in others), *link.effects]
    if middles is None:
        distribution = RandomEffects(effects, own.terms)
    else:
        spreads = torch.cat([own.terms.spreads, middles.std(correction=0)[None]])
        distribution = _ByAge(
            effects, own.terms._replace(means=pad(own.terms.means, (0, 1)), spreads=spreads)
        )
        distribution.usual_time, distribution.at_entry = usual_time, at_entry
    channels = (*scores.channels, Channel(link, _ShapeTimings()))
    return replace(scores, effects=distribution, channels=channels, hazard=hazard)


class _ByAge(RandomEffects):
    usual_time: Tensor
    at_entry: bool

    def regressors(self, data: Panel) -> Tensor:
        times = data.first_times if self.at_entry else data.middles
        return torch.column_stack([data.design, times - self.usual_time])


class _Linked(Curve):
    """The shapes' stage at the subject's mean time, and their pace."""

    def __init__(self, spread: Tensor) -> None:
        means, stds = Link.prior(spread)
        self.parameters = [Parameter("link", means, scale=stds / 10, prior_width=10.0)]
        self.effects = [Effect(name, 1.0, standard=True) for name in DEPARTURES]

    def __call__(self, values: Values, effects: Tensor, points: Points) -> Tensor:
        return Link(*values["link"]).timing(torch.cat([points.timing, effects], 1))

    def markers(self, values: Values, curves: Tensor, points: Points) -> Tensor:
        """Their stage."""
        return torch.addcmul(curves[:, :1], curves[:, 1:], points.offsets[:, None])

    def retimed(self, values: Values, slide: Tensor, speed: Tensor) -> Values:
        return {"link": torch.stack(Link(*values["link"]).expanded(slide, speed))}


class _ShapeTimings(Outcome):
    def log_prob(self, values: Values, observed: Timings, curves: Tensor) -> Tensor:
        return observed.log_likelihood(curves)

    def derivatives(self, values: Values, observed: Timings, curves: Tensor) -> Derivatives:
        return Derivatives(observed.gradient(curves), lambda changes: observed.curvatures @ changes)

    def sample(
        self, values: Values, curves: Tensor, random: np.random.Generator, planned: object = None
    ) -> np.ndarray:
        """The timing itself, from which the meshes are made."""
        return curves.numpy()
