"""Repeated observations of many subjects."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.geometry.mesh import KINDS


class Columns(NamedTuple):
    """The user's own names. The features are numbers, landmarks' coordinates, or one of meshes."""

    subject: str = "subject"
    time: str = "age"
    features: tuple[str, ...] = ("mesh",)


@dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """One entry per visit, in the user's order. :func:`torchlong.read_cohort` makes one.

    Attributes
    ----------
    subjects
        The name of each visit's subject.
    times
        ``(visits,)``.
    shapes
        One per visit, or none in a cohort of numbers.
    values
        ``(visits, features)``, with NaN where a cell is missing; ``None`` in a cohort of meshes.
    truth
        The individual effects that a simulated cohort was drawn with.
    """

    subjects: tuple[str, ...]
    times: np.ndarray
    columns: Columns
    shapes: tuple[Shape, ...] = ()
    values: np.ndarray | None = None
    truth: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        kinds = Counter(shape.order for shape in self.shapes)
        for visit, shape in enumerate(self.shapes):
            if shape.order != (usual := kinds.most_common(1)[0][0]):
                raise InputError(
                    f"The shape of {self.describe(visit)} is a {KINDS[shape.order]}, but most are "
                    f"{KINDS[usual]}s. All the shapes of a cohort must be of one kind."
                )
        if len({shape.points.shape[1] for shape in self.shapes}) > 1:
            object.__setattr__(self, "shapes", tuple(shape.in_3d() for shape in self.shapes))

    def __len__(self) -> int:
        return len(self.subjects)

    def __repr__(self) -> str:
        return (
            f"Cohort({len(set(self.subjects))} subjects, {len(self)} visits, "
            f"{self.columns.time} {self.times.min():g} to {self.times.max():g}, "
            f"observing {', '.join(self.columns.features)})"
        )

    def describe(self, visit: int) -> str:
        """A visit in the user's words, for messages."""
        return f"{self.subjects[visit]} at {self.columns.time} {self.times[visit]:g}"

    def to_frame(self) -> pd.DataFrame:
        """The table. A column of meshes holds :class:`Shape` objects."""
        subject, time, features = self.columns
        observed = [self.shapes] if self.values is None else list(self.values.T)
        cells = zip((subject, time, *features), (self.subjects, self.times, *observed), strict=True)
        return pd.DataFrame(dict(cells))

    def select(self, visits: Sequence[int]) -> "Cohort":
        """The given visits, in the given order."""
        return replace(
            self,
            subjects=tuple(self.subjects[i] for i in visits),
            times=self.times[list(visits)],
            shapes=tuple(self.shapes[i] for i in visits) if self.shapes else (),
            values=None if self.values is None else self.values[list(visits)],
        )
