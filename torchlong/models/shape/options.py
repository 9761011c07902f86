"""What a user may choose about the shape model."""

import math
import os
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.geometry.distances import DISTANCES
from torchlong.kernels.backends import BACKENDS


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

    sources: int | None = None
    distance: str | None = None
    distance_width: float | None = None
    deformation_width: float | None = None
    template: Shape | str | os.PathLike[str] | Any | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        sources = self.sources
        if sources is not None and not (isinstance(sources, Integral) and sources >= 0):
            raise InputError(f"sources must be a whole number, 0 or more, not {sources!r}.")
        for name in ("distance_width", "deformation_width"):
            width = getattr(self, name)
            if width is not None and not (isinstance(width, Real) and 0 < float(width) < math.inf):
                raise InputError(f"{name} must be a positive number, not {width!r}.")
        if self.distance not in (None, *DISTANCES):
            raise InputError(f"Unknown distance {self.distance!r}. Choose {', '.join(DISTANCES)}.")
        if self.backend not in BACKENDS:
            raise InputError(f"Unknown back end {self.backend!r}. Choose {', '.join(BACKENDS)}.")
