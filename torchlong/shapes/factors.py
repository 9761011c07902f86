"""The curve of shapes as inference sees it: each visit's progress and sources, its *factors*.

The log-likelihood of a subject's meshes is all but quadratic in those over their posterior. So a
few derivatives stand for the meshes, which a run then need not keep.
"""

from collections.abc import Collection

import torch
from torch import Tensor

from torchlong.blocks.curves.geodesic import source_effects
from torchlong.blocks.curves.progress import Progress
from torchlong.model.blocks import Curve, Points
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import Quantity
from torchlong.sampler.protocol import Values

STAGE_MARKER = "stage"
"""What a hazard reads of shapes."""
AXES, SPEEDS, TURN = "axes", "log_speeds", "turn"
FRAME = (SPEEDS, "position", TURN, "modulation")
"""The parameters by which the geodesic moves, within the span of its velocities and its sources."""


class Factors(Curve):
    """The factors are the progress along each of some ``velocities``, and then the sources.

    There is a velocity for each piece of each class, which its ``axes`` pick. ``unit`` is a usual
    progress. Of the :data:`FRAME`, only those that are ``free`` are estimated.
    """

    description = (
        "a mixed-effects model of shape trajectories on a manifold of diffeomorphisms "
        "(Bône, Colliot and Durrleman, CVPR 2018)"
    )
    orders_classes = False

    def __init__(
        self, progress: Progress, unit: Tensor, velocities: int, sources: int, free: Collection[str]
    ) -> None:
        self.progress, self.unit, self.velocities, self._free = progress, unit, velocities, free
        self.effects = source_effects(sources, absorbed=False)
        self.loadings = "modulation" if "modulation" in free else None
        zeros, ones = unit.new_zeros(progress.pieces, sources), unit.new_ones(sources + velocities)
        frame = [
            Parameter(SPEEDS, unit.new_zeros(progress.pieces), scale=0.1),
            Parameter("position", zeros[0], shared=True),
            Parameter(TURN, zeros, scale=1 / unit),
            Parameter("modulation", ones[:sources].diag(), shared=True),
        ]
        self.parameters = [
            Parameter(AXES, ones[:velocities].diag()[: progress.pieces]).held(),
            *progress.parameters,
            *(x if x.name in free else x.held() for x in frame),
        ]

    def __call__(self, values: Values, effects: Tensor, points: Points) -> Tensor:
        progress = self.progress(values, points.stages) * values[SPEEDS].exp()
        if self.loadings:
            effects = effects @ values["modulation"] + progress @ values[TURN] + values["position"]
        return torch.cat([progress @ values[AXES], effects], 1)

    def markers(self, values: Values, curves: Tensor, points: Points) -> Tensor:
        return curves[:, : self.velocities].sum(1, keepdim=True)

    def report(self, values: Values) -> list[Quantity]:
        """Nothing, since only the shapes give the factors a meaning."""
        return []

    def retimed(self, values: Values, slide: Tensor, speed: Tensor) -> Values | None:
        if SPEEDS not in self._free:
            return None
        return self.progress.retimed(values, slide, speed) | {SPEEDS: values[SPEEDS] + speed.log()}
