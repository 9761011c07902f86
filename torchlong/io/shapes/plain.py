"""Surfaces written as a stream of numbers: OFF, BYU and the MNI's objects.

Each function takes a file's bytes, and gives those that VTK's reader should see.
"""

import re
from collections.abc import Sequence

import numpy as np

from torchlong.errors import InputError
from torchlong.io.faults import refusing
from torchlong.io.packed import DAMAGED
from torchlong.io.shapes.headers import check_counts, check_length

_OFF = re.compile(rb"\s*(?:(ST)?(C)?(N)?OFF)?\s*(\d+)\s+(\d+)\b.*\n")
_BYU = re.compile(rb"\s*(\d+)\s+(\d+)\s+(\d+).*\n")
_BARE_POINT = re.compile(rb"(?<!\d)\.(?=\d)")  # VTK refuses .5


def off(raw: bytes) -> bytes:
    """VTK knows the bare keyword alone, and needs a line for each vertex and at least one face."""
    if not (head := _OFF.match(text := re.sub(rb"#.*", b"", raw))):
        raise InputError("It is no OFF file of text in 3D. Save it as plain OFF or PLY.")
    vertices, faces, body = int(head[4]), int(head[5]), text[head.end() :]
    check_counts(vertices, faces, len(body) // 2)
    if len(re.findall(rb"\S.*", body)) != vertices + faces:
        width = 3 + 2 * bool(head[1]) + 4 * bool(head[2]) + 3 * bool(head[3])
        words = body.split(None, width * vertices)
        lines = (b" ".join(words[k : k + 3]) for k in range(0, width * vertices, width))
        body = b"\n".join([*lines, *words[width * vertices :]])
    return b"OFF\n%d %d 0\n" % (vertices, faces or 1) + body + b"\n1 0\n" * (not faces)


def byu(raw: bytes) -> bytes:
    """VTK takes a fifth count for a coordinate, and makes up the faces of a file that is cut."""
    if not (head := _BYU.match(raw)):
        raise InputError("It does not begin with the counts of a BYU file.")
    # Fortran may write D for E, and leave no space before a minus sign.
    body = re.sub(rb"(?<=\d)-", b" -", raw[head.end() :].replace(b"D", b"E"))
    parts, vertices, faces = map(int, head.groups())
    check_counts(vertices, faces, len(words := body.split()))
    corners = numbers(words, len(words), "values")[2 * parts + 3 * vertices :]
    check_length(faces or 1, int((corners < 0).sum()), "faces")  # a face's last corner is negative
    return b"%d %d %d %d\n" % (parts, vertices, faces, len(corners)) + _BARE_POINT.sub(b"0.", body)


def is_mni(raw: bytes) -> bool:
    """Wavefront's files have the same suffix."""
    return bool(
        re.match(rb"P(\s+[-+.\deE]+){6}\s", raw[:300]) or (raw[:1] == b"p" and b"\0" in raw[:30])
    )


def mni(raw: bytes) -> bytes:
    """VTK ends the whole process if a count is wrong, and cuts long lines."""
    if raw.startswith(b"p"):
        raise InputError("It is a binary MNI object. Convert it with ascii_binary, or to PLY.")
    words = _BARE_POINT.sub(b"0.", raw).split()
    check_counts(vertices := int(numbers(words[6:], 1, "counts", int)[0]), 0, len(words))
    faces, colouring = numbers(rest := words[7 + 6 * vertices :], 2, "counts", int).tolist()
    rest = rest[2 + 4 * {0: 1, 1: faces}.get(colouring, vertices) :]
    sizes = np.diff(numbers(rest, faces, "faces", int), prepend=0)  # it lists where each face ends
    if vertices < 1 or (sizes < 3).any() or faces + sizes.sum() != len(rest):
        raise InputError(DAMAGED)
    return b"\n".join(words) + b"\n"


def numbers(words: Sequence[str | bytes], count: int, noun: str, kind: type = float) -> np.ndarray:
    """The first ``count``."""
    check_length(count, len(words), noun)
    with refusing(f"Its {noun} are not all numbers."):
        return np.array([kind(word) for word in words[:count]], kind)
