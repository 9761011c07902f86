"""Repeated observations of many subjects."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.geometry.mesh import KINDS


class Columns(NamedTuple):
    """The user's own names for the columns of a cohort's table."""

    subject: str = "subject"
    time: str = "age"
    mesh: str = "mesh"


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
        What each visit observed.
    """

    subjects: tuple[str, ...]
    times: np.ndarray
    shapes: tuple[Shape, ...]
    columns: Columns

    def __post_init__(self) -> None:
        kinds = Counter(shape.order for shape in self.shapes)
        usual = kinds.most_common(1)[0][0]
        for visit, shape in enumerate(self.shapes):
            if shape.order != usual:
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
            f"{self.columns.time} {self.times.min():g} to {self.times.max():g})"
        )

    def describe(self, visit: int) -> str:
        """A visit in the user's words, for messages."""
        return f"{self.subjects[visit]} at {self.columns.time} {self.times[visit]:g}"

    def to_frame(self) -> pd.DataFrame:
        """The table, with :class:`Shape` objects in its mesh column."""
        values = (self.subjects, self.times, self.shapes)
        return pd.DataFrame(dict(zip(self.columns, values, strict=True)))

    def select(self, visits: Sequence[int]) -> "Cohort":
        """The given visits, in the given order."""
        subjects, shapes = zip(*((self.subjects[i], self.shapes[i]) for i in visits), strict=True)
        return Cohort(subjects, self.times[list(visits)], shapes, self.columns)
