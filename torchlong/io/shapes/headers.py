"""Hold what a mesh file declares against the limits and against its own length.

Each function takes a file's bytes, and gives those that its reader should see.
"""

import re

import numpy as np

from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.xml import ENTITIES

_SECTION = re.compile(
    rb"(?i)(?=[PVLTC])(?<![a-z_])(POINTS|VERTICES|LINES|POLYGONS|TRIANGLE_STRIPS|CELLS|CELL_TYPES)"
    rb"\s+([-+]?\d+)[ \t]*(\S+)?[^\n]*\n?"
)


def legacy(raw: bytes) -> bytes:
    """Without its attributes, which are of no use here and are often what is malformed."""
    body = raw.split(b"\n", 2)[-1]  # the second line is a title, which may say anything
    if not re.match(rb"(?i)\s*(ASCII|BINARY)\s+DATASET\s+(POLYDATA|UNSTRUCTURED_GRID)", body):
        raise InputError("It is not a VTK file of a surface, a curve or points.")
    start = len(raw) - len(body)
    if attributes := re.search(rb"(?i)\n[ \t]*(POINT|CELL)_DATA[ \t]+\d+\s", body):
        body = body[: attributes.start() + 1]
    binary, sections = body.lstrip()[:1] in b"Bb", list(_SECTION.finditer(body))
    for field in re.finditer(rb"\n[^\s\d]\S* (\d+) (\d+) [a-z]\w+\r?\n", body):
        check_length(int(field[1]) * int(field[2]), len(body), "values")
    for section, after in zip(sections, [*sections[1:], None], strict=False):
        name, count, third = section[1].upper(), int(section[2]), section[3] or b""
        data = body[section.end() : after.start() if after else None]
        if name == b"POINTS":
            limits.check_limit(count, limits.VERTICES, "vertices")
            found = len(data) // (8 if third.lower() == b"double" else 4)
            check_length(count, (found if binary else len(data.split())) // 3, "points")
        else:
            limits.check_limit(count, limits.CELLS, "cells")
            size = int(third) if third.lstrip(b"-+").isdigit() else 0
            for claimed in (count, size):
                check_length(claimed, len(data) // (4 if binary else 1), "cells")
            if size and binary and not re.match(rb"# vtk DataFile Version +[5-9]\.\d", raw):
                _check_stream(np.frombuffer(data, ">i4", size), count)
    return raw[:start] + body


def _check_stream(stream: np.ndarray, count: int) -> None:
    """Each cell is its size and then its corners. VTK follows those sizes blindly."""
    stride = int(stream[0]) + 1
    if stride * count == len(stream) and (stream[::stride] == stride - 1).all():
        return
    place, numbers = 0, stream.tolist()
    while place < len(numbers) and numbers[place] >= 0:
        place += numbers[place] + 1
    if place != len(numbers):
        raise InputError("Its cells are damaged. Export that mesh again.")


def xml(raw: bytes) -> bytes:
    head = raw.split(b"<AppendedData", 1)[0]
    if b"<!ENTITY" in head:
        raise InputError(ENTITIES)
    vertices, cells = (
        sum(map(int, re.findall(rb"""NumberOf(?:%b)\s*=\s*["']\s*\+?(\d+)""" % kinds, head)))
        for kinds in (b"Points", b"Cells|Polys|Strips|Lines|Verts")
    )
    check_counts(vertices, cells, limits.BEST_COMPRESSION * len(raw))
    for count in re.findall(rb"""NumberOf(?:Components|Tuples)\s*=\s*["']\s*\+?(\d+)""", head):
        check_counts(0, int(count), limits.BEST_COMPRESSION * len(raw))
    if not raw.rstrip().endswith(b"</VTKFile>"):
        raise InputError("It ends before its closing tag. Export that mesh again.")
    return raw


def is_binary_stl(raw: bytes) -> bool:
    return len(raw) == 84 + 50 * int.from_bytes(raw[80:84], "little")


def stl(raw: bytes) -> bytes:
    if is_binary_stl(raw) or b"\0" in raw[80:200]:
        count = (len(raw) - 84) // 50  # some programs leave the count at 0, or pad the end
        check_counts(0, int.from_bytes(raw[80:84], "little"), count)
        # Some programs begin a binary file with the word that marks one of text.
        return (b" " * 5 if raw[:5].lower() == b"solid" else raw[:5]) + raw[5 : 84 + 50 * count]
    if b"endsolid" not in raw[-1000:].lower():
        raise InputError("It ends before its last line, endsolid. Export that mesh again.")
    limits.check_limit(raw.count(b"endfacet"), limits.CELLS, "cells")
    return raw


def obj(raw: bytes) -> bytes:
    """Its geometry alone: where a vertex has several normals, VTK would repeat it."""
    check_counts(raw.count(b"\nv "), raw.count(b"\nf "), len(raw))
    lines = re.findall(rb"(?m)^[ \t]*([vflp][ \t][^#\n]*)", raw.replace(b"\\\n", b" "))
    return re.sub(rb"/\S*", b"", b"\n".join(lines)) + b"\n"


def check_counts(vertices: int, cells: int, room: int) -> None:
    limits.check_limit(vertices, limits.VERTICES, "vertices")
    limits.check_limit(cells, limits.CELLS, "cells")
    check_length(vertices + cells, room, "vertices and faces")


def check_length(claimed: int, found: int, noun: str) -> None:
    if not 0 <= claimed <= found:
        raise InputError(f"It ends before the last of its {noun}. Export that mesh again.")
