"""The priors of a deformation, whose scales come from its start and from the data's curvature."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlong.blocks.curves.diffeomorphisms import FieldPrior, Priors
from torchlong.geometry.curvature import whitening
from torchlong.geometry.deformation import Deformation
from torchlong.geometry.objects import Part, smooth_basis
from torchlong.kernels import GaussianKernel
from torchlong.sampler.protocol import Values

# These two are in widths, and keep the template from folding and the control points apart. Momenta
# and modulation have a prior on their kernel norm, as wide as their start.
_TEMPLATE_PRIOR = 0.12
_CONTROL_POINTS_PRIOR = 0.1
# Rough or holed meshes pull in ways that the distance barely sees, and enough visits would crease
# the template. So those two priors hold at least this share of the data's mean curvature. Beyond so
# many subjects the share falls as the root of their number, and the data have the last word.
_STIFFNESS, _STIFF_SUBJECTS = 0.05, 100


def first_priors(
    kernel: GaussianKernel, parts: Sequence[Part], start: Deformation, unit: float, repulsion: float
) -> Priors:
    """``unit`` is a usual progress."""
    # Bône 2018, §4.3: the template moves by the convolution of momenta on some of its own vertices.
    basis, fineness = smooth_basis(parts, start.template, kernel.width)
    white = whitening(kernel, start.control_points)

    def as_wide_as(value: Tensor, least: float) -> FieldPrior:
        typical = torch.linalg.solve(white, value).square().mean().sqrt().nan_to_num(0.0).item()
        return FieldPrior(white, max(typical, least * kernel.width))

    return Priors(
        FieldPrior(basis, _TEMPLATE_PRIOR * fineness),
        FieldPrior(torch.diag(white.new_ones(len(white))), _CONTROL_POINTS_PRIOR * kernel.width),
        as_wide_as(start.momenta, 1e-4 / unit),
        as_wide_as(start.modulation, 1e-4),
        repulsion,
    )


def stiffened(priors: Priors, information: Values, subjects: int) -> Priors:
    share, changed = _STIFFNESS * min(1, _STIFF_SUBJECTS / subjects) ** 0.5, {}
    for name in ("template", "control_points"):
        prior, least = getattr(priors, name), share * information[name].diagonal(0, 1, 2).mean()
        changed[name] = prior._replace(std=min(prior.std, least.rsqrt().item()))
    return priors._replace(**changed)
