"""Hold a PLY file against its header.

VTK's reader ends the whole process on a binary file that is cut or damaged, and makes up the rest
of one of text. It misreads any element before the faces, and drops edges and strips.
"""

import re
import struct

from torchlong.errors import InputError
from torchlong.io.faults import refusing
from torchlong.io.packed import DAMAGED
from torchlong.io.shapes.headers import check_counts, check_length
from torchlong.io.shapes.plain import numbers

_TYPES = {
    **{"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I"},
    **{"int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"},
    **{"float": "f", "float32": "f", "double": "d", "float64": "d"},
}
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_PROPERTY = "property (?:list ({0}) )?({0}) (\\S+)\n".format("|".join(_TYPES))
_CORNERS = "property list (?:{0}) (?:{0}) vertex_ind(?:ex|ices)\n".format("|".join(_TYPES))
_HEADER = re.compile(
    rf"ply\nformat (?P<form>{'|'.join(_ORDERS)}) 1\.0\n"
    rf"element vertex (?P<vertices>\d+)\n(?P<vertex>(?:(?!property list){_PROPERTY})+)"
    rf"(?:element face (?P<faces>\d+)\n(?P<face>(?:{_PROPERTY})*{_CORNERS}(?:{_PROPERTY})*))?"
    rf"(?P<others>(?:element (?!face|vertex)\w+ \d+\n(?:{_PROPERTY})*)*)end_header\n"
)


def ply(raw: bytes) -> bytes:
    """As a binary file, whose header has no comments."""
    head, *rest = re.split(rb"(?<=end_header)[ \t\r]*\n", raw, maxsplit=1)
    lines = (line.split() for line in head.decode(errors="replace").split("\n"))
    text = "".join(" ".join(x) + "\n" for x in lines if x and x[0] not in ("comment", "obj_info"))
    text = re.sub("element \\w+ 0\n(property.*\n)*", "", text)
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
    order = _ORDERS[found["form"]]
    vertex = "".join(_TYPES[item] for _, item, _ in re.findall(_PROPERTY, found["vertex"]))
    check_length(start := counts[0] * struct.calcsize(order + vertex), len(body), "vertices")
    with refusing(DAMAGED):
        _check_faces(body, start, *counts, order, re.findall(_PROPERTY, found["face"] or ""))
    return text.encode() + body


def _check_faces(
    body: bytes,
    place: int,
    vertices: int,
    faces: int,
    order: str,
    properties: list[tuple[str, ...]],
) -> None:
    """Each must lie within the file, and name vertices that exist. VTK keeps a length in a byte."""
    for length, item, name in (x for _ in range(faces) for x in properties):
        head = order + _TYPES.get(length, "")
        count = int(struct.unpack_from(head, body, place)[0]) if length else 1
        values = struct.unpack_from(form := f"{head}{count % 256}{_TYPES[item]}", body, place)[1:]
        if not 0 <= count < 256 or (
            "vertex_ind" in name and not 0 <= min(values) <= max(values) < vertices
        ):
            raise InputError(DAMAGED)
        place += struct.calcsize(form)
