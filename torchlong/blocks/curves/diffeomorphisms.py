"""Shapes on curves parallel to a geodesic of diffeomorphisms (Bône 2018, §3)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlong.blocks.curves.geodesic import source_effects
from torchlong.blocks.curves.progress import Progress
from torchlong.blocks.curves.velocity_prior import VelocityPrior
from torchlong.geometry.deformation import Deformation
from torchlong.geometry.geodesic import PiecewiseGeodesic
from torchlong.geometry.indexing import gather_rows
from torchlong.kernels import GaussianKernel
from torchlong.model.blocks import Curve, Points
from torchlong.model.parameters import Parameter
from torchlong.sampler.protocol import Values

TABLE = "table"
"""Among its values, optionally: what :meth:`Diffeomorphisms.geodesic` gives for them."""
# Control points gather where the shapes move most, and transport turns singular as two meet.
# Within this many widths they repel each other.
_CROWDED = 0.35


class FieldPrior(NamedTuple):
    """Normal weights of standard deviation ``std`` on the columns of a ``basis``."""

    basis: Tensor
    std: float


class Priors(NamedTuple):
    """The template and the control points stay near their start, and the modulation near zero.

    So do the momenta, unless they have a ``velocity`` prior; they then stay near their start.
    ``repulsion`` is the weight of the crowding of the control points.
    """

    template: FieldPrior
    control_points: FieldPrior
    momenta: FieldPrior
    modulation: FieldPrior
    repulsion: float
    velocity: VelocityPrior | None = None


class Diffeomorphisms(Curve):
    """Its features are the coordinates of the template's ``vertices``, by default all of them.

    Lengths are in the kernel's widths, about the shapes' centre, since the flows run in float32.
    A subject's effects are their sources. ``steps`` of Runge-Kutta follow a space shift.
    """

    loadings = "modulation"
    marks_its_curves = False
    nudge = 1e-2

    def __init__(
        self,
        kernel: GaussianKernel,
        start: Deformation,
        progress: Progress,
        priors: Priors,
        steps: int,
        vertices: Tensor | None = None,
    ) -> None:
        self.kernel, self.progress, self.priors = kernel, progress, priors
        self.steps, self._vertices = steps, vertices
        self.effects = source_effects(len(start.modulation), absorbed=True)

        def field(name: str, follows: bool) -> Parameter:
            (basis, std), value = getattr(priors, name), getattr(start, name)
            options: dict[str, Any] = {"scale": std, "prior_width": 1.0, "follows": follows}
            centre, shared = value if follows else 0 * value, name != "momenta"
            found = Parameter(name, centre, shared=shared, basis=basis, **options)
            return found.held() if name == "momenta" and not progress.advances else found

        following = True, True, priors.velocity is not None, False
        self.parameters = [*map(field, Deformation._fields, following), *progress.parameters]

    def __call__(self, values: Values, effects: Tensor, points: Points) -> Tensor:
        geodesic: Any = values.get(TABLE) or self.geodesic(values)
        progress = self.progress(values, points.stages)
        return geodesic.exp_parallel(progress, effects, self.steps).flatten(1)

    def geodesic(self, values: Values) -> PiecewiseGeodesic:
        """Short cut: the work that all subjects share, for as long as the values stand still."""
        deformation = Deformation.of(values)
        if self._vertices is not None:
            deformation = deformation._replace(template=gather_rows(deformation[0], self._vertices))
        return deformation.geodesic(self.kernel)

    def markers(self, values: Values, curves: Tensor, points: Points) -> Tensor:
        return self.progress(values, points.stages).sum(1, keepdim=True)

    def log_prior(self, values: Values) -> Tensor:
        deformation, priors = Deformation.of(values), self.priors
        overlaps = (_CROWDED - torch.pdist(deformation.control_points)).relu()
        total = overlaps @ overlaps * (priors.repulsion / (-4 * _CROWDED**2))
        for momenta in deformation.velocities if priors.velocity else ():
            assert priors.velocity
            total = torch.add(total, priors.velocity.penalty(*deformation[:2], momenta), alpha=-0.5)
        return total

    def absorbed(self, values: Values, means: Tensor) -> Values:
        return Deformation.of(values).shifted(self.kernel, means)._asdict()

    def retimed(self, values: Values, slide: Tensor, speed: Tensor) -> Values:
        momenta = speed.reshape(-1, 1, 1) * values["momenta"]
        return self.progress.retimed(values, slide, speed) | {"momenta": momenta}
