"""Which way open shapes face. A current takes a turned shape for the opposite of itself.

Closed shapes have an outside, and were turned to face it when they were mended.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchlong.data.cohort import Cohort
from torchlong.geometry.distances import Distance
from torchlong.geometry.mesh import SHAPES_PER_BATCH, Mesh, enclosed, padded_elements
from torchlong.messages import some, warn


def face_one_way(
    template: Mesh, shapes: Sequence[Mesh], distance: Distance, cohort: Cohort
) -> list[Mesh]:
    """The shapes, facing as the template does."""
    if wrong := opposed(template, shapes, distance):
        warn(
            "These shapes faced the other way from the rest, and were turned: "
            f"{some(map(cohort.describe, sorted(wrong)))}."
        )
    return [turned(shape) if visit in wrong else shape for visit, shape in enumerate(shapes)]


def opposed(template: Mesh, shapes: Sequence[Mesh], distance: Distance) -> set[int]:
    """Those that face against the template, if the distance can tell."""
    if distance.kind != "current" or template.cells is None:
        return set()
    if template.encloses():
        signs = _volumes(shapes) * template.volume()
        return set((signs < 0).nonzero()[:, 0].tolist())
    # Blurred, so that only orientation can make the product of two shapes negative.
    blurred = replace(distance, width=max(1.0, distance.width or 0))
    targets = blurred.prepare(shapes)
    closer = blurred.between(turned(template), targets) < blurred.between(template, targets)
    return set(closer.nonzero()[:, 0].tolist())


def _volumes(shapes: Sequence[Mesh]) -> torch.Tensor:
    each = (shapes[k : k + SHAPES_PER_BATCH] for k in range(0, len(shapes), SHAPES_PER_BATCH))
    return torch.cat([enclosed(*padded_elements(some)) for some in each])


def turned(mesh: Mesh) -> Mesh:
    return Mesh(mesh.points, None if mesh.cells is None else mesh.cells.flip(1))
