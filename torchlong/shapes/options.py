"""What a user may choose about the shape model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from torchlong.data.alignment import ALIGNMENTS
from torchlong.errors import InputError
from torchlong.geometry.distances import DISTANCES
from torchlong.kernels.backends import BACKENDS
from torchlong.recipes.options import CommonOptions
from torchlong.recipes.ranges import Ranges, named_ranges
from torchlong.validation import check_choice, check_count, check_positive

ANATOMIES = ("own", "sources")
PER_OBJECT = ("distance", "distance_width", "template", "noise_std")
_STARTS = {"control_points": 2, "momenta": 2, "modulation": 3}


@dataclass(frozen=True, kw_only=True, eq=False)
class ShapeModel(CommonOptions):
    """A template that changes along a geodesic of diffeomorphisms (Bône et al. 2018).

    Each subject follows a curve parallel to that geodesic, with an onset and a pace of their own.
    Whatever is left as ``None`` is drawn from the data. With several objects, ``distance``,
    ``distance_width``, ``template`` and ``noise_std`` may be dictionaries by the objects' names.

    Parameters
    ----------
    anatomy
        ``"own"`` gives each subject a whole anatomy and a pattern of change of their own, and
        learns the trajectory from what changes within subjects. ``"sources"`` is the paper's
        model, in which the sources are all that tells subjects' shapes apart.
    scale_by
        A column of head sizes, as volumes. Each subject's shapes are scaled to the median one.
    sources
        How many main ways the subjects' anatomy varies. By default 4, or fewer if the
        cohort is too small.
    distance
        ``"varifold"``, ``"current"`` or ``"landmark"``. By default landmarks for point sets of
        equal size, the current for surfaces with their own anatomy, and otherwise the varifold.
    distance_width
        The scale below which differences of shape blur, in the meshes' unit.
    deformation_width
        The scale over which points move together, in the meshes' unit.
    template
        Where the template starts: a file, a pyvista mesh or a :class:`Shape`. It is estimated
        further, and keeps its cells.
    align
        ``"none"``, ``"rigid"`` or ``"similarity"``: see :func:`torchlong.prepare`.
    decimate
        The most triangles or segments to keep of each observed shape.
    control_points, momenta, modulation, noise_std
        Starting values: ``(n, d)``, ``(n, d)``, ``(sources, n, d)`` and a number. The last is
        that of the distance, and serves the anatomy ``"sources"`` alone.
    pieces
        Two or more for a geodesic in pieces (Chevallier et al. 2019). Each subject then has their
        own rupture times, and a pace for each piece.
    backend
        For kernel sums: ``"auto"``, ``"torch"``, ``"numba"``, ``"keops"`` or ``"nvrtc"``.
    range
        Of scores that are fitted beside the shapes, as for :class:`LogisticModel`. A score with a
        range is logistic, and any other is linear.
    """

    name: ClassVar[str] = "shape"

    anatomy: str = "own"
    scale_by: str | None = None
    sources: int | None = None
    distance: str | Mapping[str, str] | None = None
    distance_width: float | Mapping[str, float] | None = None
    deformation_width: float | None = None
    template: Any = None
    align: str = "none"
    decimate: int | None = None
    control_points: Any = field(default=None, repr=False)
    momenta: Any = field(default=None, repr=False)
    modulation: Any = field(default=None, repr=False)
    noise_std: float | Mapping[str, float] | None = None
    pieces: int | None = None
    backend: str = "auto"
    range: Ranges = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("sources", self.sources, 0)
        check_count("pieces", self.pieces, 1)
        check_count("decimate", self.decimate, 20)
        check_positive("deformation_width", self.deformation_width)
        check_choice("align", self.align, ALIGNMENTS)
        check_choice("anatomy", self.anatomy, ANATOMIES)
        if self.scale_by is not None and not (isinstance(self.scale_by, str) and self.scale_by):
            raise InputError(f"scale_by must be the name of a column, not {self.scale_by!r}.")
        if self.scale_by and self.align == "similarity":
            raise InputError(
                "A similarity alignment gives all subjects one size, which would undo scale_by. "
                "Use --align rigid (in Python, align='rigid')."
            )
        check_choice("backend", self.backend, BACKENDS)
        for value in _values(self.distance):
            check_choice("distance", value, DISTANCES)
        for option in ("distance_width", "noise_std"):
            for value in _values(getattr(self, option)):
                check_positive(option, value)
        for option, axes in _STARTS.items():
            if getattr(self, option) is not None:
                object.__setattr__(self, option, self._start(option, axes))

    def _bounded(self, features: Sequence[str]) -> dict[str, tuple[float, float]]:
        return named_ranges(self.range, features)

    def _check_parts(self, has_scores: bool) -> None:
        for option in ("noise_law", "serial", "censor"):
            if getattr(self, option) not in (None, False, "off", (), [], {}) and not has_scores:
                raise InputError(
                    f"--{option.replace('_', '-')} (in Python, {option}=) is for scores, and the "
                    "features are shapes alone. Leave it out, or name a score among them too."
                )
        if self._own_law:
            raise InputError(
                "Scores beside shapes take the built-in noise distributions, and not your own."
            )
        if self._class_count > 1 and self.anatomy != "own":
            raise InputError(
                "Latent classes of shapes rest on each subject's own change, which --anatomy "
                "sources lacks. Use --anatomy own, the default."
            )
        if (self.pieces or 1) > 1 and has_scores:
            raise InputError(
                "Scores beside shapes keep one pace, so they cannot have --pieces. Name only the "
                "shapes in --features (in Python, features=)."
            )
        if self.classes and has_scores:
            raise InputError(
                "Latent classes are of shapes or of scores, and not of both on one clock. Name "
                "only one kind in --features (in Python, features=)."
            )

    def _each(self, option: str, names: Sequence[str]) -> list[Any]:
        """An option's value for each object. A lone object answers to any name."""
        given = getattr(self, option)
        if not isinstance(given, Mapping):
            if option == "template" and given is not None and len(names) > 1:
                raise InputError(f"Give each template its object's name, as in {names[0]}=FILE.")
            return [given] * len(names)
        if len(names) == len(given) == 1:
            return list(given.values())
        for name in given.keys() - set(names):
            raise InputError(f"There is a {option} for {name!r}, but the objects are {[*names]}.")
        return [given.get(name) for name in names]

    def _start(self, option: str, axes: int) -> np.ndarray:
        if self.control_points is None:
            raise InputError(f"A starting {option} needs its control_points too.")
        try:
            values = np.array(np.asarray(getattr(self, option)), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{option} must be an array of numbers.") from error
        rows = np.shape(self.control_points)[-2:]
        if values.ndim != axes or values.shape[-2:] != rows or rows[1] not in (2, 3):
            raise InputError(
                f"{option} has the shape {values.shape}. It needs {axes} axes, ending in a row of "
                f"2 or 3 numbers for each control point; those have the shape {rows}."
            )
        if not (np.isfinite(values).all() and rows[0]):
            raise InputError(f"{option} is empty, or holds a value that is NaN or infinite.")
        return values


def _values(given: Any) -> list[Any]:
    return list(given.values()) if isinstance(given, Mapping) else [given]
