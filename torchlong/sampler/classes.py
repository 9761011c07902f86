"""Subjects who change their latent class, which is the last of their coordinates.

A subject's other coordinates suit one class, and would fit another badly. So they move with it, by
the distance between the subject's modes in the two.
"""

import torch
from torch import Tensor

from torchlong.sampler.density import Point, choose, evaluate_subjects
from torchlong.sampler.modes import Surface, climb, newton_move
from torchlong.sampler.proposals import decide
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Model, Values

MODES = f"{INDIVIDUAL} modes"
"""Among a model's curvatures: ``(subjects, classes, p)``. It asks for these moves."""


def class_modes(
    model: Model, latent: Latent, parameters: Values, curvature: Tensor, count: int, steps: int
) -> tuple[Tensor, Tensor]:
    """``(subjects, classes, p)``, with their log-densities. Classes count from 1."""
    trajectory = model.trajectory(latent.population)

    def at(rows: Tensor, gradients: bool) -> Point:
        here = latent._replace(individual=rows[0])
        return evaluate_subjects(model, trajectory, here, parameters, gradients)

    surface = Surface(
        lambda rows: at(rows, False).density[None],
        lambda rows: newton_move(at(rows, True).gradients[INDIVIDUAL], curvature),
    )
    others, label = latent.individual.tensor_split([-1], 1)
    starts = (torch.cat([others, 0 * label + k + 1], 1)[None] for k in range(count))
    rows, heights = zip(*(climb(surface, start, steps) for start in starts), strict=True)
    return torch.cat(rows).movedim(0, 1), torch.cat(heights).T


def jump(
    model: Model, parameters: Values, current: Point, modes: Tensor, generator: torch.Generator
) -> Point:
    """Offer each subject another class. The way back is as likely, and volumes are kept."""
    (population, individual), count = current.latent, modes.shape[1]
    here = (individual[:, -1].round().long() - 1).clamp(0, count - 1)
    there = (here + 1 + torch.empty_like(here).random_(count - 1, generator=generator)) % count
    start, end = (modes.take_along_dim(k[:, None, None], 1)[:, 0] for k in (here, there))
    latent = Latent(population, individual + end - start)
    proposed = evaluate_subjects(model, model.trajectory(population), latent, parameters, False)
    return choose(decide(proposed.density - current.density, generator)[0], proposed, current)
