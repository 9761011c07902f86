"""Covariates' effects on where subjects change: the mean of their own change, in each harmonic."""

import torch
from torch import Tensor

from torchlong.sampler.protocol import Values
from torchlong.shapes.anatomy.variances import Variances
from torchlong.shapes.sampling.visits import Visits


def find_patterns(
    visits: Visits, slopes: Tensor, noise: Variances, variances: Values, velocity: Tensor
) -> Tensor:
    """``(terms, k)``, from the ``slopes (subjects, k)`` that the subjects' curves leave.

    They are weighted least squares, drawn towards zero by a variance for each term and band, which
    is estimated. What lies along the ``velocity`` is left to the effect on the pace.
    """
    bands, levers, workers = noise.bands, noise.levers, visits.workers
    precisions = levers / (variances["noise_variance"] + levers * variances["change_variance"])
    precisions = precisions @ bands.within.T
    design = torch.column_stack([visits.design.new_ones(len(slopes)), visits.design])
    normal = workers.sum(torch.einsum("sk,sa,sb->kab", precisions, design, design))
    scales = normal.diagonal(dim1=1, dim2=2).clamp(min=1e-300).rsqrt()
    scales = scales[:, :, None] * scales[:, None]
    inverse = scales * torch.linalg.pinv(scales * normal, hermitian=True)
    pulls = workers.sum((precisions * slopes).T @ design)
    effects = (inverse @ pulls[..., None])[:, 1:, 0].T
    errors = inverse.diagonal(dim1=1, dim2=2)[:, 1:].T

    # In the likelihood's metric, so that the paces feel nothing of what is taken away.
    weighted = velocity * workers.sum(bands.slope_precisions(levers, variances).sum(0))

    def across(patterns: Tensor) -> Tensor:
        return patterns - (patterns @ weighted / (velocity @ weighted + 1e-300))[:, None] * velocity

    effects = across(effects)
    signal = ((effects.square() - errors) @ bands.within / bands.within.sum(0)).clamp(min=0)
    signal = signal @ bands.within.T
    return across(effects * signal / (signal + errors + 1e-300))
