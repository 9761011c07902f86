"""Hold a PLY file against its header.

VTK's reader ends the whole process on a binary file that is cut, and makes up the rest of one of
text. It also misreads any element that comes before the faces, and drops edges and strips.
"""

import re
import struct

from torchlong.errors import InputError
from torchlong.io.shapes.headers import check_counts, check_length
from torchlong.io.shapes.plain import numbers

_TYPES = {
    **{"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I"},
    **{"int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"},
    **{"float": "f", "float32": "f", "double": "d", "float64": "d"},
}
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_PROPERTY = "property (?:list ({0}) )?({0}) \\S+\n".format("|".join(_TYPES))
_HEADER = re.compile(
    rf"ply\nformat (?P<form>{'|'.join(_ORDERS)}) 1\.0\n"
    rf"element vertex (?P<vertices>\d+)\n(?P<vertex>(?:{_PROPERTY})+)"
    rf"(?:element face (?P<faces>\d+)\n(?P<face>(?:{_PROPERTY})*))?"
    rf"(?P<others>(?:element (?!face|vertex)\w+ \d+\n(?:{_PROPERTY})*)*)end_header\n"
)


def ply(raw: bytes) -> bytes:
    """As a binary file, whose header has no comments."""
    head, *rest = re.split(rb"(?<=end_header)[ \t\r]*\n", raw, maxsplit=1)
    lines = (line.split() for line in head.decode(errors="replace").split("\n"))
    text = "".join(" ".join(x) + "\n" for x in lines if x and x[0] not in ("comment", "obj_info"))
    if not (rest and (found := _HEADER.fullmatch(text))):
        raise InputError("Its header is damaged, or does not list vertices and then faces.")
    counts = int(found["vertices"]), int(found["faces"] or 0)
    if not counts[1] and re.search("(edge|tristrips) [1-9]", found["others"]):
        raise InputError("It holds edges or triangle strips, and no faces. Save it as VTK.")
    check_counts(*counts, len(body := rest[0]))
    if found["form"] == "ascii":  # where VTK would take a word for 0, and stop at 3.0 for a count
        body = numbers(words := body.split(), len(words), "values").astype("<f8").tobytes()
        text = re.sub(rf" ({'|'.join(_TYPES)})(?= )", " double", text)
        return ply(text.replace("ascii", "binary_little_endian", 1).encode() + body)
    place = 0
    for count, properties in zip(counts, (found["vertex"], found["face"] or ""), strict=True):
        row = [
            (length and _ORDERS[found["form"]] + _TYPES[length], struct.calcsize(_TYPES[item]))
            for length, item in re.findall(_PROPERTY, properties)
        ]
        place = _end_of_rows(body, place, count, row)
    return text.encode() + body


def _end_of_rows(body: bytes, place: int, count: int, row: list[tuple[str, int]]) -> int:
    """For each property, ``row`` has the type of its length if it is a list, and an item's size."""
    fixed = not any(length for length, _ in row)
    for _ in range(1 if fixed else count):
        for length, size in row:
            items = count if fixed else 1
            if length:
                check_length(place := place + (step := struct.calcsize(length)), len(body), "faces")
                (items,) = struct.unpack_from(length, body, place - step)
            check_length(items * size, len(body) - place, "vertices" if fixed else "faces")
            place += int(items) * size
    return place
