"""Which way open shapes face. A current takes a turned shape for the opposite of itself.

Closed shapes have an outside, and were turned to face it when they were mended.
"""

from collections.abc import Sequence
from dataclasses import replace

from torchlong.data.cohort import Cohort
from torchlong.geometry.distances import Distance
from torchlong.geometry.mesh import Mesh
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
        signs = [shape.volume() * template.volume() for shape in shapes]
        return {visit for visit, sign in enumerate(signs) if sign < 0}
    # Blurred, so that only orientation can make the product of two shapes negative.
    blurred = replace(distance, width=max(1.0, distance.width or 0))
    targets = blurred.prepare(shapes)
    closer = blurred.between(turned(template), targets) < blurred.between(template, targets)
    return set(closer.nonzero()[:, 0].tolist())


def turned(mesh: Mesh) -> Mesh:
    return Mesh(mesh.points, None if mesh.cells is None else mesh.cells.flip(1))
