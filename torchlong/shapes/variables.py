"""The population variables of a shape model as the sampler sees them, whatever it compares."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchlong.geometry.curvature import whitening
from torchlong.geometry.shooting import inner_product
from torchlong.kernels import GaussianKernel
from torchlong.sampler.blocks import Block
from torchlong.sampler.protocol import Latent, Values, Watched
from torchlong.shapes.deformation import Deformation
from torchlong.shapes.objects import Part, smooth_basis
from torchlong.shapes.sampling.effects import WHOLE
from torchlong.shapes.sampling.mixed import MixedDensity
from torchlong.shapes.sampling.visits import Visits
from torchlong.shapes.start import Start

# Priors. The first two are in widths, and keep the template from folding and the control points
# apart. Momenta and modulation have a prior on their kernel norm, as wide as their start.
_TEMPLATE_PRIOR = 0.12
_CONTROL_POINTS_PRIOR = 0.1

# Rough or holed meshes pull in ways that the distance barely sees, and enough visits would crease
# the template. So those two priors hold at least this share of the data's mean curvature. Beyond so
# many subjects the share falls as the root of their number, and the data have the last word.
_STIFFNESS, _STIFF_SUBJECTS = 0.05, 100

# Control points gather where the shapes move most, and transport turns singular as two meet.
# Within this many widths they repel each other, with a force that grows as the data's does.
_CROWDED = 0.35

WATCHED = 24
"""How many broad patterns of the velocity and of the template the convergence test watches."""


def crowding(control_points: Tensor) -> Tensor:
    overlaps = (_CROWDED - torch.pdist(control_points)).relu()
    return overlaps @ overlaps * (0.5 / _CROWDED**2)


class DeformationDensity(MixedDensity):
    """Lengths are multiples of ``unit``; only what is watched or reported is in the user's own."""

    first_parameters: Values
    shares = WHOLE

    @abstractmethod
    def source_gram(self, latent: Latent, parameters: Values) -> Tensor:
        """The inner products of the sources' effects on the shape."""

    @abstractmethod
    def noise_stds(self, parameters: Values) -> Tensor:
        """``(objects,)``."""

    @abstractmethod
    def _watch_data(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        """The noise, the velocity's direction and the template."""

    def _place(
        self,
        kernel: GaussianKernel,
        parts: Sequence[Part],
        visits: Visits,
        start: Start,
        unit: float,
    ) -> tuple[Tensor, Tensor]:
        """Make the blocks. Gives the template's basis, and that of the momenta."""
        self.kernel, self.parts, self.visits = kernel, parts, visits
        self.steps, self.unit = start.steps, unit
        template, centres, momenta, modulation = start.deformation
        # §4.3: the template moves by the convolution of momenta on some of its own vertices.
        basis, fineness = smooth_basis(parts, template, kernel.width)
        white = whitening(kernel, centres)

        def centred_on_zero(name: str, value: Tensor) -> Block:
            typical = torch.linalg.solve(white, value).square().mean().sqrt().item()
            return Block(name, torch.zeros_like(value), max(typical, 1e-4 * kernel.width), white)

        self.blocks = [
            Block("template", template, _TEMPLATE_PRIOR * fineness, basis, carries_prior=True),
            Block("control_points", centres, _CONTROL_POINTS_PRIOR * kernel.width, None, True),
            centred_on_zero("momenta", momenta),
            *([centred_on_zero("modulation", modulation)] if len(modulation) else []),
        ]
        return basis, white

    def _stiffen(self, latent: Latent, parameters: Values) -> None:
        information = self.information(latent, parameters)
        share = _STIFFNESS * min(1, _STIFF_SUBJECTS / self.visits.size) ** 0.5
        for index, block in enumerate(self.blocks[:2]):
            least = share * information[block.name].diagonal(dim1=1, dim2=2).mean()
            std = min(float(block.prior_std), least.rsqrt().item())
            self.blocks[index] = replace(block, prior_std=std)

    def latent(self, deformation: Deformation, individual: Tensor) -> Latent:
        return Latent({b.name: getattr(deformation, b.name) for b in self.blocks}, individual)

    def deformation(self, population: Values) -> Deformation:
        return Deformation(**{"modulation": population["momenta"][None][:0], **population})

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        individual, expansion = self.effects.expand(
            latent.individual, parameters, step, self.shares
        )
        deformation = self.deformation(latent.population).expanded(self.kernel, expansion)
        return self.latent(deformation, individual)

    def watch(self, latent: Latent, parameters: Values, information: Values) -> dict[str, Watched]:
        deformation = self.deformation(latent.population)
        vectors = deformation.directions(self.kernel)
        squares = inner_product(self.kernel, deformation.control_points, vectors, vectors)
        norms = self.effects.watch_norms(self.unit**2 * squares, parameters, "momenta_norm")
        timing = self.effects.watch(latent.individual, parameters)
        return timing | self._watch_data(latent, parameters) | norms


def watch_velocity(velocity: Tensor, variances: Tensor) -> Watched:
    """Its direction, from its coefficients in some broad patterns and the variances of those."""
    speed = (velocity.square() + variances).sum().sqrt()
    return Watched(velocity / speed, variances.sum().sqrt() / speed)


def watch_template(template: Tensor, variances: Tensor, heading: Tensor) -> Watched:
    """Likewise, but for its part along the velocity's ``heading``, which is the reference time."""
    weighted = heading / variances
    along = template @ weighted / (heading @ weighted + 1e-300)
    return Watched(template - along * heading, variances.sum().sqrt())
