"""Repeated observations of many subjects."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlong.data.shape import Shape
from torchlong.errors import NotApplicable


class Columns(NamedTuple):
    """The user's own names. The features are numbers, landmarks' coordinates, or meshes."""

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
    objects
        For each column of meshes, a shape per visit; nothing in a cohort of numbers.
    values
        ``(visits, features)``, with NaN where a cell is missing; ``None`` in a cohort of meshes.
    others
        The table's other columns, a row per visit, as numbers or else as text.
    truth
        The individual effects that a simulated cohort was drawn with.
    warnings
        Those that reading gave.
    origins
        If the times were dates: by subject, the day that they count from, as an ordinal.
    """

    subjects: tuple[str, ...]
    times: np.ndarray
    columns: Columns
    objects: Mapping[str, tuple[Shape, ...]] = field(default_factory=dict)
    values: np.ndarray | None = None
    others: pd.DataFrame | None = None
    truth: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()
    origins: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len({s.points.shape[1] for shapes in self.objects.values() for s in shapes}) > 1:
            lifted = {name: tuple(x.in_3d() for x in s) for name, s in self.objects.items()}
            object.__setattr__(self, "objects", lifted)

    def __len__(self) -> int:
        return len(self.subjects)

    def __repr__(self) -> str:
        span = f"{self.times.min():g} to {self.times.max():g}" if len(self) else "none"
        return (
            f"Cohort({len(set(self.subjects))} subjects, {len(self)} visits, "
            f"{self.columns.time} {span}, observing {', '.join(self.columns.features)})"
        )

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """A shape per visit, in a cohort of one object."""
        if len(self.objects) > 1:
            raise NotApplicable(f"Each visit has the objects {[*self.objects]}. Use objects[name].")
        return next(iter(self.objects.values()), ())

    def shapes_of(self, visit: int) -> list[Shape]:
        return [shapes[visit] for shapes in self.objects.values()]

    def describe(self, visit: int) -> str:
        """A visit in the user's words, for messages."""
        return f"{self.subjects[visit]} at {self.columns.time} {self.times[visit]:g}"

    def to_frame(self) -> pd.DataFrame:
        """The table. A column of meshes holds :class:`Shape` objects."""
        subject, time, features = self.columns
        observed = [*self.objects.values()] if self.values is None else list(self.values.T)
        cells = zip((subject, time, *features), (self.subjects, self.times, *observed), strict=True)
        table = pd.DataFrame(dict(cells))
        if self.others is None:
            return table
        return table.join(self.others.drop(columns=list(table), errors="ignore"))

    def select(self, visits: Sequence[int]) -> "Cohort":
        """The given visits, in the given order."""
        rows = list(visits)
        return replace(
            self,
            subjects=tuple(self.subjects[i] for i in rows),
            times=self.times[rows],
            objects={name: tuple(s[i] for i in rows) for name, s in self.objects.items()},
            values=None if self.values is None else self.values[rows],
            others=None if self.others is None else self.others.iloc[rows].reset_index(drop=True),
        )

    def moved(self, motions: np.ndarray) -> "Cohort":
        """Each visit's shapes, by its own matrix in homogeneous coordinates."""
        objects = {name: tuple(map(Shape.moved, s, motions)) for name, s in self.objects.items()}
        return self.with_objects(objects)

    def with_objects(self, objects: Mapping[str, tuple[Shape, ...]]) -> "Cohort":
        """Landmarks that came as columns are kept as columns too."""
        values = None
        if tuple(objects) != self.columns.features:
            (shapes,) = objects.values()
            values = np.stack([shape.points.flatten().numpy() for shape in shapes])
        return replace(self, objects=objects, values=values)

    def content(self, visit: int) -> bytes:
        """Equal for two visits at which the same was observed."""
        if self.values is not None:
            return np.nan_to_num(self.values[visit] + 0.0, nan=np.inf).astype("<f8").tobytes()
        return b"".join(shape._digest() for shape in self.shapes_of(visit))

    def canonical_order(self) -> list[int]:
        """By subject and time, and then by content: the same whatever the order of the rows."""
        keys = list(zip(self.subjects, self.times.tolist(), strict=True))
        counts = Counter(keys)
        return sorted(
            range(len(self)), key=lambda i: (keys[i], counts[keys[i]] > 1 and self.content(i))
        )
