"""The covariance of the subjects' anatomies, which is a constant from the data.

Anatomy varies more in some directions than its bands say. Were any such excess left out, the stage
would serve as one more source to explain it. The geodesic would then bend to fit anatomy, and a
cohort that does not change would seem to. So the covariance is the sample's own, wherever that
exceeds the bands'.
"""

import torch
from torch import Tensor

from torchlong.blocks.outcomes.departures import Bands

_MIMICRY = 2.0  # anatomy's variance along the velocity, over what its bands predict


def anatomy_covariance(
    bands: Bands, of_anatomy: Tensor, levels: Tensor, headings: Tensor, known: Tensor
) -> tuple[Tensor, Tensor]:
    """Its axes and variances, from what the sources leave of the subjects' ``levels``.

    Those and the ``headings`` are ``(subjects, k)``, along the bands' axes. They have the objects
    that are ``known (subjects, objects)``. What lies along the velocity beyond anatomy's share is
    left to the stages.
    """
    axes, variances = torch.zeros_like(bands.axes), torch.zeros_like(bands.anatomy)
    for harmonics, has in zip(bands.objects.T, known.T > 0, strict=True):
        if not len(places := (harmonics * bands.anatomy).nonzero()[:, 0]):
            continue
        own, ahead, within = levels[has][:, places], headings[has][:, places], of_anatomy[places]
        left, within = own, within[:, within.any(0)]
        for _ in range(3):  # the bands' variances and the stages, in turns
            stds = (
                within @ (left.square().mean(0) @ within / within.sum(0)) + bands.floor**2
            ).sqrt()
            sizes = (ahead / stds).square().sum(1) + 1e-300
            stages = (own * ahead / stds**2).sum(1) / sizes
            share = (_MIMICRY / (sizes * stages**2).mean()).clamp(max=1)
            left = own - (1 - share) * stages[:, None] * ahead
        excess, turn = torch.linalg.eigh((left / stds).T @ (left / stds) / len(left))
        root = stds[:, None] * turn * excess.clamp(min=1).sqrt()
        variances[places], turn = torch.linalg.eigh(root @ root.T)
        axes[:, places] = bands.axes[:, places] @ turn
    return axes, variances
