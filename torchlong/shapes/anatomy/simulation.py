"""New subjects' own anatomies and changes, as diffeomorphisms drawn from the fitted law."""

import numpy as np
import torch

from torchlong.blocks.outcomes.contrasts import Contrasts
from torchlong.geometry.mesh import spread_points
from torchlong.geometry.shooting import flow, refined
from torchlong.kernels import GaussianKernel
from torchlong.model.panel import Panel
from torchlong.model.parameters import tensor
from torchlong.shapes.anatomy.harmonics import SIZE
from torchlong.shapes.anatomy.law import AnatomyTrajectory
from torchlong.shapes.anatomy.reconstruction import Process, along_velocity
from torchlong.shapes.anatomy.sheets import terms_by_visit
from torchlong.shapes.anatomy.weights import SCALE_FREEDOM

_WIDTH, _SPACING = 0.35, 0.7  # of the flow's kernel, in radii; and of its centres, in that width
_RIDGE = 0.02
_ATTEMPTS, _GENTLER = 8, 0.8  # for a subject whose mesh is too coarse for the flow that was drawn


def with_new_anatomies(
    trajectory: AnatomyTrajectory,
    points: np.ndarray,
    data: Panel,
    random: np.random.Generator,
) -> np.ndarray:
    """The population's ``points (visits, m, d)`` at those visits, moved by each subject's flow."""
    law, layout, template = trajectory.law, trajectory.ruler.layout, trajectory.deformation.template
    harmonics, expected = (
        trajectory.ruler.harmonics,
        (terms_by_visit(data) @ law.coefficients).numpy(),
    )
    shapely = harmonics.static[:, harmonics.static_bands != SIZE]
    kernel = GaussianKernel(_WIDTH * (trajectory.ruler.radius or trajectory.deformation_width))
    centres = spread_points(template, _SPACING * kernel.width, 400)
    vertices = torch.cdist(centres, template).argmin(1).numpy()
    bumps = kernel.matrix(template, centres).numpy()
    gram = bumps.T @ bumps + _RIDGE * len(bumps) / len(vertices) * bumps[vertices]
    to_momenta = np.linalg.solve(gram, bumps.T)

    def deformed(visits: np.ndarray, share: float) -> np.ndarray:
        own, times = points[visits], data.visits.offsets[visits]
        middle, origin = own.mean(0), own.mean((0, 1))
        drawn = (
            shapely @ shapely.T @ law.axes.numpy() @ random.normal(0, law.anatomy.numpy() ** 0.5)
        )
        drawn = drawn + expected[visits] + _own_change(trajectory, times, random)
        components = tensor(share * drawn @ harmonics.patterns.T)
        momenta = (tensor(to_momenta) @ layout.displacement(tensor(middle), components)).float()
        start, places = (torch.from_numpy(x - origin).float() for x in (own, middle[vertices]))
        ends = refined(
            lambda rows, steps: flow(kernel, places, momenta[rows], start[rows], 1.0, steps),
            len(own),
            2,
            0.01 * kernel.width,
        )
        moved = ends.double().numpy() + origin
        for part, size in zip(
            layout.points, np.exp(random.normal(0, law.size_std.numpy())), strict=True
        ):
            moved[:, part] += (size - 1) * (moved[:, part] - middle[part].mean(0))
        return moved

    found = trajectory.batched(layout.untangled, tensor(points)).numpy()
    for visits in np.split(np.arange(len(points)), data.firsts[1:].numpy()):
        allowed = trajectory.folded(found[visits])
        for attempt in range(_ATTEMPTS):
            moved = deformed(visits, _GENTLER**attempt)
            if not np.isfinite(moved).all():
                continue
            moved = layout.untangled(tensor(moved)).numpy()
            if (trajectory.folded(moved) <= allowed).all():
                found[visits] = moved
                break
    return found


def _own_change(
    trajectory: AnatomyTrajectory, times: torch.Tensor, random: np.random.Generator
) -> np.ndarray:
    """``(n, k)``: a draw for one subject, with no error of segmentation."""
    objects, count = trajectory.ruler.harmonics.objects, len(trajectory.parts)
    contrasts = Contrasts.of(times / trajectory.law.span, torch.ones_like(times))
    scales = 1 / random.gamma(SCALE_FREEDOM / 2, 2 / SCALE_FREEDOM, count)
    processes = Process.by_harmonic(trajectory, torch.from_numpy(scales)), Process.added(trajectory)
    across, along = (x._replace(noise=0 * x.noise).of_rows(contrasts).numpy().T for x in processes)
    heading = along_velocity(trajectory, trajectory.heading()).numpy()
    rows = random.normal(0, np.sqrt(across * trajectory.variances[0]))
    rows += random.normal(0, np.sqrt(along))[:, objects] * heading
    return contrasts.mixing.numpy().T @ rows
