"""A curve that is geodesic by pieces, through its values at the knots (Chevallier 2019, §4).

Those values stand for the paper's asymptotes. They make the pieces join whichever way each goes,
and they meet its constraints whatever they are.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlong.model.blocks import Curve, Points
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import LEVEL, Effect, Quantity, numbered
from torchlong.sampler.protocol import Values

_KNOTS, MARGIN = "knot_values", "margin"
_HIGHER = "are {amount} {way} on {feature}"
_SCALE, _PRIOR_STD = 0.25, 5.0  # of a knot's value, in the data's spread


class Knots(Curve):
    """Its stages are the share of each piece that is done.

    A subject's effects are a log-amplitude for each piece, and a space shift for each feature.

    Parameters
    ----------
    knots
        ``(pieces + 1, features)``. What the data leave open stays near these.
    spreads, stds
        Of the features; and of the effects, roughly.
    margin
        ``(features,)``: how near a logistic piece is to its asymptotes at its ends. With none, the
        pieces are straight.
    free_margin
        Whether a factor on that margin is a parameter.
    as_asymptotes
        Whether to report two logistic pieces of one score as the paper does.
    """

    description = (
        "a mixed-effects model of piecewise-geodesic trajectories "
        "(Chevallier, Oudard and Allassonnière, NeurIPS 2017)"
    )

    def __init__(
        self,
        features: Sequence[str],
        knots: Tensor,
        spreads: Tensor,
        stds: Sequence[float],
        margin: Tensor | None,
        free_margin: bool = False,
        as_asymptotes: bool = False,
    ) -> None:
        self._features, self._margin, self._as_asymptotes = features, margin, as_asymptotes
        self._pieces = pieces = len(knots) - 1
        width = _PRIOR_STD / _SCALE
        self.parameters = [Parameter(_KNOTS, knots, scale=_SCALE * spreads, prior_width=width)]
        if free_margin:
            self.parameters.append(Parameter(MARGIN, margin, "proportional", prior_width=1.0))
        amplitudes = [
            Effect(
                name,
                stds[k],
                sentence=f"change {{amount}} {{way}} in phase {k + 1}",
                ways=("more", "less"),
                relative=True,
            )
            for k, name in enumerate(numbered("log_amplitude", pieces))
        ]
        shifts = zip(numbered("space_shift", len(features)), stds[pieces:], features, strict=True)
        self.effects = amplitudes + [
            Effect(name, std, absorbed=True, unit=LEVEL, sentence=_HIGHER, feature=x, finding=False)
            for name, std, x in shifts
        ]

    def __call__(self, values: Values, effects: Tensor, points: Points) -> Tensor:
        knots, margin = values[_KNOTS], values.get(MARGIN, self._margin)
        rises, shares = knots.diff(dim=0), points.stages[..., None]
        if margin is None:
            climbed = rises * shares
        else:
            # The logistic that passes a margin inside each asymptote at the two ends of its piece.
            steepness = (rises.abs() / margin).log1p()
            reach = rises / 2 + rises.sign() * margin
            climbed = rises / 2 + reach * (steepness * (shares - 0.5)).tanh()
        # Amplitudes scale about the first rupture; each later piece starts where the last ended.
        amplitudes, shifts = effects.tensor_split([self._pieces], 1)
        scales = amplitudes.exp()
        return knots[1] + shifts - scales[:, :1] * rises[0] + (scales[..., None] * climbed).sum(1)

    def absorbed(self, values: Values, means: Tensor) -> Values:
        return {_KNOTS: values[_KNOTS] + means[self._pieces :]}

    def retimed(self, values: Values, slide: Tensor, speed: Tensor) -> Values | None:
        """Only a last straight piece can be stretched."""
        if self._margin is not None:
            return None
        knots = values[_KNOTS]
        return {_KNOTS: torch.cat([knots[:-1], torch.lerp(knots[-2], knots[-1], speed[-1])[None]])}

    def report(self, values: Values) -> list[Quantity]:
        knots = values[_KNOTS]
        if not self._as_asymptotes or self._margin is None:
            rows = [f"{_KNOTS}[{k}, {name}]" for k in range(len(knots)) for name in self._features]
            return [Quantity(_KNOTS, knots, rows=rows, unit=LEVEL)]
        (first, middle, last), margin = knots[:, 0], self._margin[0]
        response, escape = margin.copysign(middle - first), margin.copysign(last - middle)
        ends = {"initial": first - response, "escape": middle + response, "final": last + escape}
        return [Quantity(f"{name}_value", value, unit=LEVEL) for name, value in ends.items()]
