"""Surfaces written as a stream of numbers: OFF, BYU and the MNI's objects.

VTK has no reader of the first, and those of the other two trust a damaged file's counts.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from torchlong.data.shape import RAS, Shape
from torchlong.errors import InputError
from torchlong.io import limits

# Fortran's fixed widths may leave no space before a minus sign.
_TOUCHING = re.compile(r"(?<=\d)(?=-)")
_CUT = "It ends before the last of its {}. Export that mesh again."


def read_off(text: str) -> Shape:
    """Colours and normals, which follow on a vertex's or a face's line, are passed over."""
    lines = [words for line in text.split("\n") if (words := line.partition("#")[0].split())]
    if keyword := lines and re.fullmatch(r"(?:ST)?C?N?(4?n?)OFF(\d*)", lines[0][0]):
        lines[0] = [keyword[2]] * bool(keyword[2]) + lines[0][1:]
        if keyword[1] or "BINARY" in lines[0]:
            raise InputError("It is a binary OFF file, or not in 3D. Save it as plain OFF or PLY.")
    header, *body = [*filter(None, lines)] or [[]]
    vertices, faces = _counts(header[:2], 2)
    if len(body) < vertices + faces:
        raise InputError(_CUT.format("vertices" if len(body) < vertices else "faces"))
    points = numbers([x for line in body[:vertices] for x in line[:3]], 3 * vertices, "vertices")
    polygons = body[vertices : vertices + faces]
    sizes = _whole([line[0] for line in polygons], faces)
    corners = [x for line, size in zip(polygons, sizes, strict=True) for x in line[1 : 1 + size]]
    return _surface(points, sizes, _whole(corners, sizes.sum()))


def read_byu(text: str) -> Shape:
    """All its parts. Vertices count from 1, and a polygon's last is negative."""
    first, _, rest = text.strip().partition("\n")
    parts, vertices, faces = _whole(first.split()[:3], 3).tolist()
    _counts([str(vertices), str(faces)], 2)
    words = _TOUCHING.sub(" ", rest.replace("D", "E")).split()[2 * max(parts, 0) :]
    points, corners = numbers(words, 3 * vertices, "vertices"), words[3 * vertices :]
    stream = _whole(corners, len(corners))
    ends = np.flatnonzero(stream < 0)[:faces] + 1
    if len(ends) < faces or not faces:
        raise InputError(_CUT.format("faces"))
    return _surface(points, np.diff(ends, prepend=0), np.abs(stream[: ends[-1]]) - 1)


def is_mni(raw: bytes) -> bool:
    """Wavefront's files have the same suffix."""
    return bool(
        re.match(rb"P(\s+[-+.\deE]+){6}\s", raw[:300]) or (raw[:1] == b"p" and b"\0" in raw[:30])
    )


def read_mni(raw: bytes) -> Shape:
    """After the points come their normals, the colours, where each face ends, and the corners."""
    if raw.startswith(b"p"):
        raise InputError("It is a binary MNI object. Convert it with ascii_binary, or to PLY.")
    words = raw.decode("latin-1").split()[6:]
    (vertices,) = _counts(words[:1], 1)
    points, rest = numbers(words[1:], 3 * vertices, "vertices"), words[1 + 6 * vertices :]
    faces, colouring = _whole(rest, 2).tolist()
    limits.check_limit(faces, limits.CELLS, "cells")
    rest = rest[2 + 4 * {0: 1, 1: faces}.get(colouring, vertices) :]
    sizes = np.diff(_whole(rest, faces), prepend=0)
    return _surface(points, sizes, _whole(rest[faces:], sizes.sum()))._stated_in(RAS)


def numbers(words: Sequence[str], count: int, noun: str, kind: type = float) -> np.ndarray:
    """The first ``count``."""
    if not 0 <= count <= len(words):
        raise InputError(_CUT.format(noun))
    try:
        return np.array([kind(word) for word in words[:count]], kind)
    except (ValueError, OverflowError) as error:
        raise InputError(f"Its {noun} are not all numbers ({error}).") from error


def _whole(words: Sequence[str], count: int) -> np.ndarray:
    return numbers(words, count, "counts and faces", int)


def _counts(words: Sequence[str], count: int) -> list[int]:
    """Of the vertices, and then of the faces."""
    found = _whole(words, count).tolist()
    if min(found) < 0:
        raise InputError("Its counts are damaged. Export that mesh again.")
    most = (limits.VERTICES, "vertices"), (limits.CELLS, "cells")
    for number, limit in zip(found, most, strict=False):
        limits.check_limit(number, *limit)
    return found


def _surface(points: np.ndarray, sizes: np.ndarray, corners: np.ndarray) -> Shape:
    import pyvista as pv

    if (sizes < 3).any():
        raise InputError("A face has fewer than three corners. Export that mesh again.")
    faces = np.insert(corners, sizes.cumsum() - sizes, sizes) if len(sizes) else None
    return Shape.from_pyvista(pv.PolyData(points.reshape(-1, 3), faces))


READERS: dict[str, Callable[[str], Shape]] = {".off": read_off, ".byu": read_byu}
