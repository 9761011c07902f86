"""Landmarks held as columns of a table: x1, y1, x2, y2, … or nose_x, nose_y, nose_z, …."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.messages import refuse

LANDMARKS = "landmarks"
"""The name of the one object that such columns make."""

_PATTERNS = (
    re.compile(r"(?P<axis>[xyz])(?P<name>\d+|[_. ].+)", re.IGNORECASE),
    re.compile(r"(?P<name>.+[_. \d])(?P<axis>[xyz])", re.IGNORECASE),
)


def landmark_columns(names: Sequence[str]) -> list[list[str]]:
    """Each landmark's columns, in the order x, y, z; nothing unless two or more are complete."""
    styles: list[dict[str, dict[str, str]]] = [{} for _ in _PATTERNS]
    for name in names:
        bare = re.split(r"[(\[]", name, maxsplit=1)[0].strip().lower()
        for pattern, style in zip(_PATTERNS, styles, strict=True):
            if match := pattern.fullmatch(bare):
                style.setdefault(match["name"], {})[match["axis"]] = name
                break
    found = max(styles, key=len)  # among x1, y1, x2, y2, a voxel_x is something else
    axes = {"".join(sorted(columns)) for columns in found.values()}
    if len(found) < 2 or axes not in ({"xy"}, {"xyz"}):
        return []
    return [[columns[axis] for axis in sorted(columns)] for columns in found.values()]


def with_landmarks(cohort: Cohort) -> Cohort:
    """A cohort of shapes as it is, or a cohort of coordinates with its shapes added."""
    if cohort.values is None or cohort.objects:
        return cohort
    features, landmarks = cohort.columns.features, landmark_columns(cohort.columns.features)
    ordered = [name for landmark in landmarks for name in landmark]
    if len(ordered) != len(features):
        raise InputError(
            "The shape model needs a column of mesh files, or landmarks in columns such as x1, y1, "
            f"x2, y2. This table has {', '.join(features)}. For scores, choose another --model."
        )
    if cohort.censored is not None:
        raise InputError("A landmark's coordinate cannot be censored, as a cell such as <8 is.")
    values = cohort.values[:, [features.index(name) for name in ordered]]
    refuse(
        [
            f"{ordered[column]!r} is missing for {cohort.describe(visit)}. A shape needs all its "
            "landmarks: fill it in, or remove the row."
            for visit, column in np.argwhere(np.isnan(values)).tolist()
        ]
    )
    shapes = tuple(Shape(row.reshape(len(landmarks), -1)) for row in values)
    columns = cohort.columns._replace(features=tuple(ordered))
    return replace(cohort, columns=columns, objects={LANDMARKS: shapes}, values=values)
