"""Curves parallel to a geodesic on any manifold (Schiratti 2017)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlong.blocks.curves.frame import Frame
from torchlong.geometry.manifolds.base import Manifold
from torchlong.model.blocks import Curve, Points
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import LEVEL, RATE, TIME, Effect, Quantity
from torchlong.sampler.protocol import Values

_ON_SOURCE = "are {amount} {way} on {label}"


def source_effects(count: int, absorbed: bool) -> list[Effect]:
    names = (f"source_{k + 1}" for k in range(count))
    return [
        Effect(x, 1.0, standard=True, absorbed=absorbed, sentence=_ON_SOURCE, finding=False)
        for x in names
    ]


class Geodesic(Curve):
    """A subject's effects are their sources, which weigh the rows of the modulation.

    Parameters
    ----------
    centre, scales
        A position in the middle of the data; and a typical size for each entry of the frame.
    ends
        ``(features, 2)``: the user's values where the manifold's coordinates are 0 and 1.
    bounded
        By feature: whether those ends bound it.
    one_velocity
        Whether every coordinate of the chart has the same velocity: the propagation model.
    orthogonal
        Whether the modulation is first made orthogonal to the velocity. An imported one is not.
    """

    description = (
        "a mixed-effects model of geodesic trajectories "
        "(Schiratti, Allassonnière, Colliot and Durrleman, JMLR 2017)"
    )
    loadings = "modulation"

    def __init__(
        self,
        manifold: Manifold,
        features: Sequence[str],
        centre: Tensor,
        scales: Frame,
        ends: Tensor,
        bounded: Sequence[bool] = (),
        one_velocity: bool = False,
        orthogonal: bool = True,
    ) -> None:
        self.manifold, self._features, self._scales = manifold, features, scales
        self._one_velocity, self._orthogonal = one_velocity, orthogonal
        self.origins, self.spans = ends[:, 0], ends[:, 1] - ends[:, 0]
        self._is_scaled = bool(self.origins.any() or (self.spans != 1).any())
        limits = zip(ends.tolist(), bounded or [False] * len(ends), strict=True)
        self._bounds = [sorted(x) if has else [-math.inf, math.inf] for x, has in limits]
        speeds = scales.velocity[: 1 if one_velocity else None]
        self.parameters = [
            Parameter("position", centre, scale=scales.position),
            Parameter("velocity", 0 * speeds, scale=speeds),
            Parameter("modulation", 0 * scales.modulation, scale=scales.modulation, shared=True),
        ]
        # On a curved manifold, a shift of all the sources is the same curve only at the base point.
        self.effects = source_effects(len(scales.modulation), manifold.flat)
        self.matrix_order = manifold.matrix_order

    def frame(self, values: Values) -> Frame:
        position, modulation = values["position"], values["modulation"]
        velocity = (
            values["velocity"].expand_as(position) if self._one_velocity else values["velocity"]
        )
        frame = Frame(position, velocity, modulation)
        return frame.projected(self.manifold) if self._orthogonal else frame

    def values_of(self, frame: Frame) -> Values:
        return frame._replace(
            velocity=frame.velocity[: 1 if self._one_velocity else None]
        )._asdict()

    def __call__(self, values: Values, effects: Tensor, points: Points) -> Tensor:
        curves = self.frame(values).observe(self.manifold, points.stages, effects)
        return torch.addcmul(self.origins, self.spans, curves) if self._is_scaled else curves

    def log_prior(self, values: Values) -> Tensor:
        """What the projection takes from the modulation is standard normal, in its scales.

        That part changes no curve. It does change those of another velocity, if only a little.
        """
        lost = values["modulation"] - self.frame(values).modulation
        return -(lost / self._scales.modulation).square().sum() / 2

    def report(self, values: Values) -> list[Quantity]:
        """The position and the velocity at the reference time, in the user's units."""
        logits, rates, _ = self.frame(values)
        position = self.origins + self.spans * self.manifold.from_chart(logits)
        tangent = _along(self.manifold, logits, rates) if self.manifold.flat else rates
        velocity, features = self.spans * tangent, self._features
        if not self._one_velocity:
            return [
                Quantity("position", position, features, bounds=self._bounds, unit=LEVEL),
                Quantity("velocity", velocity, features, unit=RATE),
            ]
        delays = (logits - logits[0]) / rates + 0.0  # never minus zero
        return [
            Quantity("position", position[0], bounds=self._bounds[0], unit=LEVEL),
            Quantity("velocity", velocity[0], unit=RATE),
            Quantity("delays", delays, features, unit=TIME),
        ]

    def loading_sizes(self, values: Values) -> tuple[Tensor, Tensor]:
        frame = self.frame(values)
        gram = frame.inner(self.manifold, frame.modulation[:, None], frame.modulation)
        # Each source raises the features that come first; the weights only break ties.
        emphasis = 0.5 ** torch.arange(self.manifold.size, dtype=gram.dtype, device=gram.device)
        return gram, frame.modulation @ emphasis

    def tidied(self, values: Values) -> Values:
        frame = self.frame(values)
        if self.manifold.dimension < self.manifold.size:  # back onto the manifold
            point = self.manifold.from_chart(frame.position)
            frame = frame._replace(position=self.manifold.to_chart(point))
        return self.values_of(frame)

    def absorbed(self, values: Values, means: Tensor) -> Values:
        frame, manifold = self.frame(values), self.manifold
        if manifold.flat:
            return {"position": frame.position + means @ frame.modulation}
        point, shift = manifold.from_chart(frame.position), means @ frame.modulation
        velocity = manifold.transport(point, shift, frame.velocity)
        return {"position": manifold.to_chart(manifold.exp(point, shift)), "velocity": velocity}

    def retimed(self, values: Values, slide: Tensor, speed: Tensor) -> Values:
        frame = self.frame(values).slid(self.manifold, slide)
        found = self.values_of(frame._replace(velocity=speed * frame.velocity))
        if self.manifold.flat or not self.effects:  # where transport leaves it as it is
            del found["modulation"]
        return found


@torch.inference_mode(False)
@torch.enable_grad()
def _along(manifold: Manifold, position: Tensor, vector: Tensor) -> Tensor:
    """The chart's derivative, as the gradient of its adjoint. Torch's own ``jvp`` imports SymPy."""
    leaf = position.detach().clone().requires_grad_()
    point = manifold.from_chart(leaf)
    dual = torch.zeros_like(point, requires_grad=True)
    (pulled,) = torch.autograd.grad((dual * point).sum(), leaf, create_graph=True)
    return torch.autograd.grad((pulled * vector.clone()).sum(), dual)[0]
