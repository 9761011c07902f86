"""The shape model as inference sees it: a linear model of each visit's stage and sources.

Those are a visit's *factors*. Its squared distances are all but quadratic in them over a subject's
posterior, so a few gradients stand for the meshes, which a run then need not keep.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.blocks.clocks.onset import OnsetAndPace
from torchlong.blocks.curves.frame import Frame
from torchlong.blocks.curves.geodesic import Geodesic
from torchlong.blocks.effects import SOURCE_EFFECT_STD, RandomEffects
from torchlong.blocks.mixture import LatentClasses
from torchlong.data.covariates import coefficients, stored
from torchlong.geometry.manifolds.simple import Euclidean
from torchlong.kernels import GaussianKernel
from torchlong.model.blocks import Derivatives, Outcome, Points
from torchlong.model.model import CLOCK, CURVE, EFFECTS, HAZARD, MIXTURE, OUTCOME, Channel, Model
from torchlong.model.parameters import Parameter, ValueTree, tensor
from torchlong.model.prior import Prior
from torchlong.model.quantities import POSITIVE, Quantity, Report
from torchlong.recipes.blueprint import hazard_in, terms_in
from torchlong.sampler.protocol import Values
from torchlong.shapes.trajectory import ShapeTrajectory

VOLUME_RATE = "volume_change_rate"
STAGE_MARKER = "stage"
"""What a hazard reads of shapes."""

ANATOMY_EFFECT_STD = 1.0
"""As ``SOURCE_EFFECT_STD``, beside own anatomies."""

_NOISE_PRIOR_WIDTH = 3.0


def factor_steps(shapes: ShapeTrajectory, time_shift_std: float) -> Tensor:
    """``(f,)``: changes that move no point by over 3% of the finest width, for differences."""
    finest = min(part.distance.width or shapes.deformation_width for part in shapes.parts)
    most = tensor([time_shift_std] + [1.0] * shapes.sources)
    return (0.03 * finest / shapes.fields().norm(dim=-1).amax(1)).minimum(most)


def factor_model(
    shapes: ShapeTrajectory,
    parameters: Report,
    settings: dict[str, Any],
    times: np.ndarray,
    design: np.ndarray,
) -> tuple[Model, ValueTree]:
    """With its values. ``times`` are of the fit's visits, and ``design`` is of its subjects."""
    clock = OnsetAndPace(tensor(times.mean()), tensor(times.std()))
    curve = Factors(shapes, parameters["time_shift_std"])
    terms = terms_in(settings, tensor(design).square().mean(0).sqrt())
    effects = _Effects([*clock.effects, *curve.effects], terms)
    effects.shapes, effects.own_anatomies = shapes, settings["anatomy"] == "own"
    noise = _Distances(tensor(np.ravel(parameters["noise_std"])), settings["objects"])
    hazard = hazard_in(settings, terms.spreads)
    values = {
        CLOCK: {"reference_time": tensor(parameters["reference_time"])},
        CURVE: curve.estimate._asdict(),
        MIXTURE: {},
        EFFECTS: {
            "std": tensor([parameters[f"{x.name}_std"] for x in clock.effects]),
            "coefficients": tensor(
                coefficients(parameters, stored(settings), [x.name for x in effects.effects])
            ),
        },
        OUTCOME: {"std": noise.parameters[0].start},
    }
    values |= {HAZARD: hazard.restored(parameters)} if hazard else {}
    channels = (Channel(curve, noise),)
    return Model(LatentClasses(1, terms.spreads), effects, clock, channels, hazard), values


class Factors(Geodesic):
    """Its frame moves within the span of the velocity and the modulation, in the kernel's metric.

    At its ``estimate``, its curves are the stage and the sources themselves.
    """

    description = (
        "a mixed-effects model of shape trajectories on a manifold of diffeomorphisms "
        "(Bône, Colliot and Durrleman, CVPR 2018)"
    )

    def __init__(self, shapes: ShapeTrajectory, time_shift_std: float) -> None:
        self._shapes, self._time_shift_std = shapes, time_shift_std
        _, centres, momenta, modulation = shapes.deformation
        vectors = torch.cat([momenta[None], modulation])
        gram = GaussianKernel(shapes.deformation_width).matrix(centres, centres)
        products = torch.einsum("and,bnd->ab", vectors, gram @ vectors)
        ridge = 1e-10 * products.diagonal() + 1e-30 * products.trace() + 1e-200
        root = torch.linalg.cholesky(products + ridge.diag())
        self._to_factors = torch.linalg.inv(root)
        self.estimate = Frame(0 * root[0], root[0], root[1:])
        norms, size = root.norm(dim=1), len(root)
        spreads = tensor([time_shift_std] + [1.0] * (size - 1))
        scales = Frame(norms * spreads, norms[0].expand(size), norms[1:, None].expand(-1, size))
        super().__init__(Euclidean(size), (), 0 * norms, scales, tensor([[0, 1]] * size))

    def __call__(self, values: Values, effects: Tensor, points: Points) -> Tensor:
        return super().__call__(values, effects, points) @ self._to_factors

    def markers(self, curves: Tensor, points: Points) -> Tensor:
        return points.stages[:, None]

    def log_prior(self, values: Values) -> Tensor:
        return values["position"].new_zeros(())

    def report(self, values: Values) -> list[Quantity]:
        """Of each closed object's average volume, or area: its rate at the reference time."""
        position, velocity = (values[x] @ self._to_factors for x in ("position", "velocity"))
        rates = [
            position.new_tensor(torch.nan) if x is None else x[0] @ velocity + x[1] @ position
            for x in self._volume_slopes
        ]
        if all(x is None for x in self._volume_slopes):
            return []
        names = [part.name for part in self._shapes.parts]
        return [Quantity(VOLUME_RATE, torch.stack(rates).squeeze(0), names)]

    @cached_property
    def _volume_slopes(self) -> list[tuple[Tensor, Tensor] | None]:
        """The volume's gradient in the factors, and that of its rate of change."""
        steps = factor_steps(self._shapes, self._time_shift_std)
        sides = torch.stack([steps.diag(), -steps.diag()])
        corners = torch.stack([sides + steps.diag()[0], sides - steps.diag()[0]]).flatten(0, 2)
        found: list[tuple[Tensor, Tensor] | None] = []
        points = self._shapes.points(corners[:, 0], corners[:, 1:])
        for shapes in self._shapes.meshes(points.numpy()).values():
            if not shapes[0].encloses():
                found.append(None)
                continue
            volumes = torch.stack([shape.volume().abs() for shape in shapes]).view(2, 2, -1)
            later, earlier = (volumes[:, 0] - volumes[:, 1]) / (2 * steps)
            found.append(((later + earlier) / 2, (later - earlier) / (2 * steps[0])))
        return found


class _Effects(RandomEffects):
    shapes: ShapeTrajectory
    own_anatomies: bool

    def prior(self, values: Values, design: Tensor, middles: Tensor) -> Prior:
        prior, shifts = super().prior(values, design, middles), self.shapes.expected_shifts(middles)
        return replace(prior, means=prior.means + pad(shifts[:, None], (0, len(self.effects) - 1)))

    def log_source_prior(self, effects: Tensor) -> Tensor:
        """The sampler's, since no Newton steps follow it."""
        std = ANATOMY_EFFECT_STD if self.own_anatomies else SOURCE_EFFECT_STD
        return -(effects / std).square().sum() / 2


class _Distances(Outcome):
    """What is observed is among the classes of :mod:`.evidence`."""

    def __init__(self, stds: Tensor, objects: list[str]) -> None:
        self._objects = objects
        self.parameters = [Parameter("std", stds, "positive", prior_width=_NOISE_PRIOR_WIDTH)]

    def log_prob(self, values: Values, observed: Any, curves: Tensor) -> Tensor:
        return observed.log_likelihood(curves, values["std"].square())

    def derivatives(self, values: Values, observed: Any, curves: Tensor) -> Derivatives:
        variances = values["std"].square()
        return Derivatives(
            observed.slopes(curves, variances), lambda x: observed.weighted(x, variances)
        )

    def sample(self, values: Values, curves: Tensor, random: np.random.Generator) -> np.ndarray:
        """The factors themselves, from which the meshes are made."""
        return curves.numpy()

    def report(self, values: Values) -> list[Quantity]:
        return [Quantity("noise_std", values["std"].squeeze(0), self._objects, bounds=POSITIVE)]
