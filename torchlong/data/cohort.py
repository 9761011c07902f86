"""Repeated observations of many subjects."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlong.data.shape import ABSENT, SPACE, Shape
from torchlong.errors import InputError, NotApplicable


class Columns(NamedTuple):
    """The user's own names. The features are columns of numbers, of meshes, or of both."""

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
        For each column of meshes, a shape per visit; nothing in a cohort of numbers. Where a
        visit lacks an object, its entry is false and has no points.
    values
        ``(visits, features)`` of the features that are numbers, with NaN where a cell is
        missing; ``None`` in a cohort of meshes alone.
    others
        The table's other columns, a row per visit, as numbers or else as text.
    truth
        The individual effects that a simulated cohort was drawn with.
    warnings
        Those that reading gave.
    origins
        If the times were dates: by subject, the number of the day that they count from.
    censored
        Beside ``values``, if any cell was written as ``<8`` or ``>1700``: -1 or 1 there, else 0.
    notes
        What reading did.
    frame
        Of the shapes' coordinates, such as ``"RAS"`` or ``"LPS"``, if their files say.
    levels
        For each feature whose values were words in an order, those words. Its values count them
        from 0.
    stated
        By column, what the files say that it is: a unit, or the names of segments.
    label
        What was taken from its label volumes. A fit takes the same from new subjects'.
    missed
        By subject, the times of any rows that have no values.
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
    censored: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    frame: str | None = None
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    stated: Mapping[str, str] = field(default_factory=dict)
    label: tuple[str, ...] = ()
    missed: Mapping[str, tuple[float, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len({s._dimension for shapes in self.objects.values() for s in shapes if s}) > 1:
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

    @property
    def numbers(self) -> dict[str, np.ndarray]:
        """The columns of ``values``, by name."""
        if self.values is None:
            return {}
        names = [name for name in self.columns.features if name not in self.objects]
        return dict(zip(names, self.values.T, strict=True))

    @property
    def is_mixed(self) -> bool:
        """Whether it has both meshes and scores."""
        return self.values is not None and bool(self.objects.keys() & set(self.columns.features))

    @property
    def present(self) -> np.ndarray:
        """``(visits, objects)``: which objects each visit has."""
        return np.array([[*map(bool, shapes)] for shapes in self.objects.values()], bool).T

    def examples(self) -> list[Shape]:
        """The first shape of each object."""
        return [next(filter(None, shapes), ABSENT) for shapes in self.objects.values()]

    def shapes_alone(self) -> "Cohort":
        """Without any scores, and without the visits that then have nothing."""
        if not self.is_mixed:
            return self
        columns = self.columns._replace(features=tuple(self.objects))
        visits = np.flatnonzero(self.present.any(1)).tolist()
        return replace(self, columns=columns, values=None, censored=None).select(visits)

    def scores_alone(self) -> "Cohort":
        """Every visit, without its meshes."""
        columns = self.columns._replace(features=tuple(self.numbers))
        return replace(self, columns=columns, objects={})

    def with_shapes(self, shapes: "Cohort", visits: np.ndarray) -> "Cohort":
        """These scores, with the meshes of another cohort at some of the visits."""
        objects = {}
        for name, own in shapes.objects.items():
            placed = dict(zip(visits.tolist(), own, strict=True))
            objects[name] = tuple(placed.get(visit, ABSENT) for visit in range(len(self)))
        columns = self.columns._replace(features=(*objects, *self.columns.features))
        return replace(self, columns=columns, objects=objects, frame=shapes.frame)

    def shapes_of(self, visit: int) -> list[Shape]:
        return [shapes[visit] for shapes in self.objects.values()]

    def describe(self, visit: int) -> str:
        """A visit in the user's words, for messages."""
        return f"{self.subjects[visit]} at {self.columns.time} {self.times[visit]:g}"

    def to_frame(self) -> pd.DataFrame:
        """The table. A column of meshes holds :class:`Shape` objects; a censored cell is text."""
        subject, time, features = self.columns
        meshes = {name: [x or None for x in shapes] for name, shapes in self.objects.items()}
        observed: dict[str, Any] = meshes | self.numbers
        for name, sides in zip(
            self.numbers, () if self.censored is None else self.censored.T, strict=False
        ):
            if sides.any():
                cells = zip(observed[name].tolist(), sides, strict=True)
                marked = [f"{'<' if side < 0 else '>'}{x!r}" if side else x for x, side in cells]
                observed[name] = pd.Series(marked, dtype=object)
        table = pd.DataFrame({subject: self.subjects, time: self.times})
        table = table.join(pd.DataFrame({name: observed[name] for name in features}))
        if self.others is not None:
            table = table.join(self.others.drop(columns=list(table), errors="ignore"))
        return with_frame(table, self.frame)

    def select(self, visits: Sequence[int]) -> "Cohort":
        """The given visits, in the given order."""
        rows = list(visits)
        return replace(
            self,
            subjects=tuple(self.subjects[i] for i in rows),
            times=self.times[rows],
            objects={name: tuple(s[i] for i in rows) for name, s in self.objects.items()},
            values=None if self.values is None else self.values[rows],
            censored=None if self.censored is None else self.censored[rows],
            others=None if self.others is None else self.others.iloc[rows].reset_index(drop=True),
        )

    def moved(self, motions: np.ndarray) -> "Cohort":
        """Each visit's shapes, by its own matrix in homogeneous coordinates."""
        objects = {
            name: tuple(shape.moved(motion) for shape, motion in zip(shapes, motions, strict=True))
            for name, shapes in self.objects.items()
        }
        return self.with_objects(objects)

    def with_objects(self, objects: Mapping[str, tuple[Shape, ...]]) -> "Cohort":
        """Landmarks that came as columns are kept as columns too."""
        values = self.values
        if not objects.keys() <= set(self.columns.features):
            (shapes,) = objects.values()
            values = np.stack([shape.points.flatten().numpy() for shape in shapes])
        return replace(self, objects=objects, values=values)

    def content(self, visit: int) -> bytes:
        """Equal for two visits at which the same was observed."""
        parts = []
        if self.values is not None:
            parts.append(
                np.nan_to_num(self.values[visit] + 0.0, nan=np.inf).astype("<f8").tobytes()
            )
        if self.censored is not None:
            parts.append(self.censored[visit].astype("i1").tobytes())
        if self.values is None or self.is_mixed:
            parts += [shape._digest() for shape in self.shapes_of(visit)]
        return b"".join(parts)

    def canonical_order(self) -> list[int]:
        """By subject and time, and then by content: the same whatever the order of the rows."""
        keys = list(zip(self.subjects, self.times.tolist(), strict=True))
        counts = Counter(keys)
        return sorted(
            range(len(self)), key=lambda i: (keys[i], counts[keys[i]] > 1 and self.content(i))
        )


def with_frame(table: pd.DataFrame, frame: str | None) -> pd.DataFrame:
    """So that the files written from the table state it."""
    table.attrs.update({SPACE: frame} if frame else {})
    return table


def suits_an_atlas(cohort: Cohort) -> bool:
    """Whether it has shapes alone, and one visit of each subject."""
    return len(set(cohort.subjects)) == len(cohort) and not cohort.numbers


def check_population(cohort: Cohort) -> None:
    """That it has several subjects, of whom some were seen at several times, but for an atlas."""
    if (count := len(set(cohort.subjects))) < 2:
        raise InputError(
            "A population needs at least two subjects, and this cohort has one. "
            "For a single series, use torchlong.geometry.regress."
        )
    times = len(set(zip(cohort.subjects, cohort.times, strict=True)))
    if times == count and not suits_an_atlas(cohort):
        raise InputError(
            f"No subject was seen at two values of {cohort.columns.time!r}, so change over "
            "time cannot be told from differences between subjects. Check the columns chosen."
        )
