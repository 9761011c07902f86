"""PLY files. VTK's own reader ends the whole process on a damaged one."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchlong.errors import InputError
from torchlong.io import limits

if TYPE_CHECKING:
    import pyvista

_TYPES = {
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"},
    **{"int8": "i1", "uint8": "u1", "int16": "i2", "uint16": "u2", "int32": "i4", "uint32": "u4"},
    **{"float": "f4", "float32": "f4", "double": "f8", "float64": "f8"},
}
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}


class _Property(NamedTuple):
    """A list has the type of its ``length`` too."""

    name: str
    kind: np.dtype
    length: np.dtype | None


class _Element(NamedTuple):
    name: str
    size: int
    properties: list[_Property]


def read_ply(raw: bytes) -> "pyvista.PolyData":
    import pyvista as pv

    end = re.search(rb"end_header[ \t\r]*\n", raw)
    try:
        if not (raw.startswith(b"ply") and end):
            raise ValueError("it has no whole header")
        text, elements = _header(raw[: end.start()].decode(errors="replace"))
        body = raw[end.end() :]
        # Text becomes a stream of doubles, and is then read as a binary file is.
        body, place, found = np.array(body.split(), float).tobytes() if text else body, 0, {}
        for element in elements:
            found[element.name], place = _rows(body, place, element)
        points = np.hstack([found["vertex"][axis] for axis in "xyz"]).astype(float)
        if "tristrips" in found:
            raise InputError("It holds triangle strips. Export it with faces.")
        if found.get("face"):
            key = "vertex_index" if "vertex_index" in found["face"] else "vertex_indices"
            corners = found["face"][key]
            return pv.PolyData(points, faces=_stream(corners))
        if found.get("edge"):
            ends = np.hstack([found["edge"][end] for end in ("vertex1", "vertex2")])
            return pv.PolyData(points, lines=_stream(ends))
        return pv.PolyData(points)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise InputError(f"It is damaged ({str(error)[:80]}). Export that mesh again.") from error


def _header(header: str) -> tuple[bool, list[_Element]]:
    order, elements = None, []

    def kind(name: str) -> np.dtype:
        return np.dtype(order + _TYPES[name]) if order else np.dtype(float)

    for words in map(str.split, header.splitlines()):
        match words:
            case ["format", name, _]:
                order = _ORDERS[name]
            case ["element", name, count] if count.isdecimal():
                limit = (
                    (limits.VERTICES, "vertices") if name == "vertex" else (limits.CELLS, "cells")
                )
                limits.check_limit(int(count), *limit)
                elements.append(_Element(name, int(count), []))
            case ["property", "list", length, item, name]:
                elements[-1].properties.append(_Property(name, kind(item), kind(length)))
            case ["property", item, name]:
                elements[-1].properties.append(_Property(name, kind(item), None))
            case [] | ["ply"] | ["comment" | "obj_info", *_]:
                pass
            case _:
                raise ValueError(f"its header says {' '.join(words)!r}")
    if order is None:
        raise ValueError("it names no format")
    return not order, [element for element in elements if element.size and element.properties]


def _rows(body: bytes, place: int, element: _Element) -> tuple[dict, int]:
    """Each property's values by row, and where the element ends."""

    def layout(place: int) -> np.dtype:
        """Of the row that starts there."""
        fields: list[tuple] = []
        for name, kind, length in element.properties:
            count = 1 if length is None else int(take(length, 1, place)[0])
            fields += [] if length is None else [(f"{name} length", length, ())]
            fields.append((name, kind, (count,)))
            place += count * kind.itemsize + (0 if length is None else length.itemsize)
        return np.dtype(fields)

    def take(kind: np.dtype, count: int, place: int) -> np.ndarray:
        if place + count * kind.itemsize > len(body):
            raise InputError(f"It ends before its last {element.name}. Export that mesh again.")
        return np.frombuffer(body, kind, count, place)

    names, first = [name for name, *_ in element.properties], layout(place)
    lengths = [f"{name} length" for name, _, length in element.properties if length is not None]
    if not lengths or place + element.size * first.itemsize <= len(body):
        rows = take(first, element.size, place)
        if all((rows[length] == rows[length][0]).all() for length in lengths):
            return {name: rows[name] for name in names}, place + rows.nbytes
    singles = []  # polygons of several sizes
    for _ in range(element.size):
        singles.append(take(layout(place), 1, place)[0])
        place += singles[-1].nbytes
    return {name: [row[name] for row in singles] for name in names}, place


def _stream(cells: np.ndarray | list[np.ndarray]) -> np.ndarray:
    """Each cell's size, then its corners."""
    if isinstance(cells, np.ndarray):
        return np.insert(cells.astype(np.int64), 0, cells.shape[1], axis=1).ravel()
    return np.concatenate([np.append(len(cell), cell) for cell in cells]).astype(np.int64)
