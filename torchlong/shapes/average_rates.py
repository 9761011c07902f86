"""How fast the average shape's volume changes, as a function of the parameters of its timing."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlong.model.model import CLOCK
from torchlong.model.parameters import ValueTree
from torchlong.model.quantities import Quantity, in_class
from torchlong.shapes.residuals import volume
from torchlong.shapes.trajectory import ShapeTrajectory, with_rates

VOLUME_RATE = "volume_change_rate"
_ASIDE = 1e-2  # of a piece: how far from its rupture its rate is taken


class AverageRates:
    """Of each closed object, or its area: at the reference time, or at the start of each piece.

    The first piece has no start, so its rate is that at its end. Classes have their own rates, and
    their mean by shares. The volumes are taken to second order in the factors.
    """

    def __init__(self, shapes: ShapeTrajectory) -> None:
        self._shapes, steps = shapes, shapes.factor_steps
        self._factors, rates = self._courses(shapes.timing.values)
        ahead = 1 / ((rates / steps).abs().amax(1, keepdim=True) + 1e-100)
        along = torch.stack([self._factors + ahead * rates, self._factors - ahead * rates])
        corners = along[:, None, :, None] + torch.stack([steps.diag(), -steps.diag()])[:, None]
        objects = shapes.meshes(shapes.points(corners.flatten(0, 3)).numpy()).values()
        volumes = steps.new_tensor([[*map(volume, x)] for x in objects]).view(
            -1, *corners.shape[:4]
        )
        later, earlier = ((volumes[:, :, 0] - volumes[:, :, 1]) / (2 * steps)).unbind(1)
        self._slopes, self._bends = (later + earlier) / 2, (later - earlier) / (2 * ahead)

    def __call__(self, values: ValueTree) -> list[Quantity]:
        if self._slopes.isnan().all():
            return []
        shapes, (factors, rates) = self._shapes, self._courses(values)
        found = (self._slopes * rates + self._bends * (factors - self._factors)).sum(-1)
        found, names = found.unflatten(1, (-1, shapes.pieces)), [x.name for x in shapes.parts]
        shares = found.new_tensor(replace(shapes.timing, values=values).shares)
        quantities = []
        for piece, own in enumerate(found.unbind(2), 1):
            name = VOLUME_RATE + f"_{piece}" * (shapes.pieces > 1)
            quantities.append(Quantity(name, (own @ shares).squeeze(0), names))
            for label, x in enumerate(own.T if len(shares) > 1 else ()):
                quantities.append(Quantity(in_class(name, label), x.squeeze(0), names))
        return quantities

    def _courses(self, values: ValueTree) -> tuple[Tensor, Tensor]:
        """``(classes * pieces, f)``: the average factors at those times, and their rates."""
        found = []
        for member in replace(self._shapes.timing, values=values).members:
            ages, ends = member.values[CLOCK]["reference_time"].numpy()[None], member.knot_times
            if len(ends):
                ages = np.append(ends[1], ends[1:-1]) + _ASIDE * np.diff(ends) * [
                    -1,
                    *[1] * (len(ends) - 2),
                ]
            found.append(with_rates(member, self._shapes, ages))
        factors, rates = map(torch.cat, zip(*found, strict=True))
        return factors, rates
