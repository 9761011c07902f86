"""New subjects' own anatomies and changes, as diffeomorphisms drawn from the fitted law."""

import numpy as np
import torch

from torchlong.geometry.mesh import spread_points
from torchlong.geometry.shooting import flow, refined
from torchlong.kernels import GaussianKernel
from torchlong.shapes.anatomy.harmonics import SIZE
from torchlong.shapes.anatomy.law import AnatomyTrajectory
from torchlong.shapes.anatomy.variances import membership

_WIDTH, _SPACING = 0.35, 0.7  # of the flow's kernel, in radii; and of its centres, in that width
_RIDGE = 0.02
_ATTEMPTS, _GENTLER = 8, 0.8  # for a subject whose mesh is too coarse for the flow that was drawn


def with_new_anatomies(
    trajectory: AnatomyTrajectory,
    points: np.ndarray,
    subject: np.ndarray,
    times: np.ndarray,
    expected: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """The population's ``points (visits, m, d)``, each deformed by its subject's own flow.

    ``expected (subjects, k)`` is the own change that their covariates and their class predict.
    """
    law, layout, template = trajectory.law, trajectory.ruler.layout, trajectory.deformation.template
    harmonics, (anatomy, change, _) = law.harmonics, law.variances()
    anatomy = np.where(harmonics.static_bands == SIZE, 0, anatomy)
    if classes := trajectory.classes:  # what lies between the classes is not drawn again
        bands = membership(harmonics.objects, harmonics.bands)[1]
        change = (
            change - bands @ (classes.shares @ classes.patterns**2 @ bands / bands.sum(0))
        ).clip(0)
    kernel = GaussianKernel(_WIDTH * (trajectory.ruler.radius or trajectory.deformation_width))
    centres = spread_points(template, _SPACING * kernel.width, 400)
    vertices = torch.cdist(centres, template).argmin(1).numpy()
    bumps = kernel.matrix(template, centres).numpy()
    gram = bumps.T @ bumps + _RIDGE * len(bumps) / len(vertices) * bumps[vertices]
    to_momenta = np.linalg.solve(gram, bumps.T)

    def deformed(
        own: np.ndarray, offsets: np.ndarray, expected: np.ndarray, share: float
    ) -> np.ndarray:
        middle, origin = own.mean(0), own.mean((0, 1))
        drawn = (
            harmonics.static @ random.normal(0, anatomy**0.5),
            random.normal(expected, change**0.5),
        )
        level, slope = (
            to_momenta @ layout.displacement(middle, harmonics.patterns @ x) for x in drawn
        )
        momenta = torch.from_numpy(share * (level + offsets[:, None, None] * slope)).float()
        start, places = (torch.from_numpy(x - origin).float() for x in (own, middle[vertices]))
        ends = refined(
            lambda rows, steps: flow(kernel, places, momenta[rows], start[rows], 1.0, steps),
            len(own),
            2,
            0.01 * kernel.width,
        )
        moved = ends.double().numpy() + origin
        for part, size in zip(layout.points, np.exp(random.normal(0, law.size_std)), strict=True):
            moved[:, part] += (size - 1) * (moved[:, part] - middle[part].mean(0))
        return moved

    found = np.stack(list(map(layout.untangled, points)))
    for who in np.unique(subject):
        visits = np.flatnonzero(subject == who)
        offsets, allowed = times[visits] - times[visits].mean(), trajectory.folded(found[visits])
        for attempt in range(_ATTEMPTS):
            moved = deformed(points[visits], offsets, expected[who], _GENTLER**attempt)
            if not np.isfinite(moved).all():
                continue
            moved = np.stack(list(map(layout.untangled, moved)))
            if (trajectory.folded(moved) <= allowed).all():
                found[visits] = moved
                break
    return found
