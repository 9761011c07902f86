"""What a user may choose about the shape model."""

import os
from dataclasses import dataclass
from typing import Any, ClassVar

from torchlong.data.shape import Shape
from torchlong.geometry.distances import DISTANCES
from torchlong.kernels.backends import BACKENDS
from torchlong.models.validation import check_choice, check_count, check_positive


@dataclass(frozen=True, kw_only=True)
class ShapeModel:
    """A template that changes along a geodesic of diffeomorphisms (Bône et al. 2018).

    Each subject follows a curve parallel to that geodesic, with an onset and a pace of their own.
    Whatever is left as ``None`` is drawn from the data.

    Parameters
    ----------
    sources
        How many independent ways the subjects' anatomy varies. By default 4, or fewer if the
        cohort is too small.
    distance
        ``"varifold"``, ``"current"`` or ``"landmark"``. By default the varifold, except for point
        sets of equal size, which are taken as landmarks.
    distance_width
        The scale below which differences of shape blur, in the meshes' unit.
    deformation_width
        The scale over which points move together, in the meshes' unit.
    template
        Where the template starts: a file, a pyvista mesh or a :class:`Shape`. It is estimated
        further, and keeps its cells.
    backend
        For kernel sums: ``"auto"``, ``"torch"``, ``"numba"`` or ``"keops"``.
    """

    name: ClassVar[str] = "shape"

    sources: int | None = None
    distance: str | None = None
    distance_width: float | None = None
    deformation_width: float | None = None
    template: Shape | str | os.PathLike[str] | Any | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_count("sources", self.sources, 0)
        check_positive("distance_width", self.distance_width)
        check_positive("deformation_width", self.deformation_width)
        check_choice("distance", self.distance, DISTANCES)
        check_choice("backend", self.backend, BACKENDS)
