"""Subjects who change their latent class.

A subject's coordinates suit one class, and would fit another badly. So they move with the label, by
the distance between the subject's modes in the two.
"""

import torch
from torch import Tensor

from torchlong.sampler.density import Point, choose, evaluate_subjects
from torchlong.sampler.proposals import decide
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Model, Values

MODES = f"{INDIVIDUAL} modes"
"""Among a model's curvatures: ``(subjects, classes, p)``. It asks for these moves."""


def jump(
    model: Model, parameters: Values, current: Point, modes: Tensor, generator: torch.Generator
) -> Point:
    """Offer each subject another class. The way back is as likely, and volumes are kept."""
    (population, individual, here), count = current.latent, modes.shape[1]
    assert here is not None
    there = (here + 1 + torch.empty_like(here).random_(count - 1, generator=generator)) % count
    start, end = (modes.take_along_dim(k[:, None, None], 1)[:, 0] for k in (here, there))
    latent = Latent(population, individual + end - start, there)
    proposed = evaluate_subjects(model, model.trajectory(population), latent, parameters, False)
    return choose(decide(proposed.density - current.density, generator)[0], proposed, current)
