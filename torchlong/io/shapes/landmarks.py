"""Files of landmarks: TPS, and 3D Slicer's markups."""

import csv
import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from torchlong.data.shape import FRAMES, Shape
from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.faults import refusing
from torchlong.io.shapes.lengths import millimetres
from torchlong.io.shapes.plain import numbers

_UNPLACED = "Its point {} is not placed, and a shape needs all its landmarks."


def read_tps(text: str) -> Shape:
    """One specimen's landmarks and then its curves' points, times any scale."""
    blocks = re.split(r"(?im)^[ \t]*([a-z][a-z0-9]*)[ \t]*=", text.replace(",", "."))[1:]
    fields = [
        (key.upper(), body.split()) for key, body in zip(blocks[::2], blocks[1::2], strict=True)
    ]
    specimens = [key for key, _ in fields if key in ("LM", "LM3")]
    if len(specimens) != 1:
        raise InputError(
            f"It holds {len(specimens)} specimens, each begun by LM=. Give a file for each visit, "
            "or a table with columns such as x1, y1, x2, y2."
        )
    dimension, parts, scale = 2 + (specimens[0] == "LM3"), [], 1.0
    for key, words in fields:
        if key in (*specimens, "POINTS"):
            (count,) = numbers(words, 1, "counts", int)
            parts.append(numbers(words[1:], dimension * count, "landmarks").reshape(-1, dimension))
            if len(words) > 1 + dimension * count:
                raise InputError(f"It has more numbers than {key}={count} allows in {dimension}D.")
        elif key == "SCALE":
            (scale,) = numbers(words, 1, "scales")
    points = np.vstack(parts)
    if (missing := (points == -1).all(1)).any():
        raise InputError(f"{_UNPLACED.format(missing.argmax() + 1)} In TPS, -1 -1 marks that.")
    if not scale > 0:
        raise InputError(f"Its SCALE is {scale:g}, and must be the length of one pixel.")
    return _placed(scale * points, None)


def read_markups(text: str) -> Shape:
    """The control points of one list, line or curve."""
    with refusing("It is not whole markups of 3D Slicer. Save it again."):
        markups = json.loads(text)["markups"]
        if len(markups) != 1:
            raise InputError(f"It holds {len(markups)} markups. Save each in a file of its own.")
        (markup,), points = markups, list[Any]()
        for number, point in enumerate(markup["controlPoints"], 1):
            if point.get("positionStatus", "defined") != "defined":
                raise InputError(_UNPLACED.format(point.get("label", number)))
            points.append([float(x) for x in point["position"]])
        unit = markup.get("coordinateUnits", "mm")
        scale = millimetres(unit if isinstance(unit, str) else unit[0])
        return _placed(scale * np.array(points), markup.get("coordinateSystem", "LPS"))


def read_fiducials(text: str) -> Shape:
    """The older .fcsv. Before Slicer 4.11 the frame was a number, and before that always RAS."""
    lines = [line.strip() for line in text.split("\n") if line.strip(" \t,")]
    header = dict(re.findall(r"(?im)^[# \t\"]*(columns|CoordinateSystem) *= *(.*)", text.upper()))
    columns = [x.strip(' "') for x in header.get("COLUMNS", "ID,X,Y,Z").split(",")]
    if not {"X", "Y", "Z"} <= set(columns):
        raise InputError("Its header names no columns x, y and z. Save it again from 3D Slicer.")
    places = [columns.index(axis) for axis in "XYZ"]
    with refusing("It is damaged. Save it again from 3D Slicer."):
        rows = [row for row in csv.reader(lines) if not row[0].startswith("#")]
    for number, row in enumerate(rows, 1):
        # Slicer 5 adds two cells that the header does not name, and 2 in the first is "placed".
        if len(row) == len(columns) + 2 == 16 and row[14].strip() in ("0", "1", "3"):
            raise InputError(_UNPLACED.format(number))
    words = [row[k] for row in rows for k in places if k < len(row)]
    frame = header.get("COORDINATESYSTEM", "RAS").strip(' \t,"')
    points = numbers(words, 3 * len(rows), "landmarks").reshape(-1, 3)
    return _placed(points, {"0": "RAS", "1": "LPS"}.get(frame, frame))


def _placed(points: np.ndarray, frame: str | None) -> Shape:
    limits.check_limit(len(points), limits.VERTICES, "vertices")
    if frame is not None and frame not in FRAMES:
        raise InputError(f"Its coordinates are in {frame!r}. Save them in LPS or RAS.")
    return Shape(points)._stated_in(FRAMES.get(frame or ""))


READERS: dict[str, Callable[[str], Shape]] = {
    ".tps": read_tps,
    ".mrk.json": read_markups,
    ".fcsv": read_fiducials,
}
