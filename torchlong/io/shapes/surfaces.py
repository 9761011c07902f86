"""The surface formats of neuroimaging: GIFTI and FreeSurfer's own."""

import base64
import binascii
import math
import re
import struct
import warnings
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from torchlong.data.rigid import homogeneous
from torchlong.data.shape import RAS, Frame, Shape
from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.xml import parse_xml

_TRIANGLES = b"\xff\xff\xfe"
FREESURFER = (_TRIANGLES, b"\xff\xff\xff", b"\xff\xff\xfd")  # the last two hold quads
_CONFORMED = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])  # voxels' axes, in surface RAS
_INTENTS = ("NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE")


def read_gifti(raw: bytes, path: Path) -> Shape:
    from nibabel.gifti import GiftiImage

    if raw.startswith(b"\x1f\x8b"):
        raw = _unpacked(raw, limits.FILE_BYTES)
    root = parse_xml(raw, path)
    for array in root.findall("DataArray"):
        if array.get("Intent") not in _INTENTS:
            root.remove(array)
            continue
        sizes = [int(array.get(f"Dim{k}", "1")) for k in range(2)]
        vertices = array.get("Intent") == _INTENTS[0]
        limit = (limits.VERTICES, "vertices") if vertices else (limits.CELLS, "cells")
        limits.check_limit(math.prod(sizes) // 3, *limit)
        if array.get("Encoding") == "ExternalFileBinary":
            raise InputError("Its data are in another file. Save it with them inside.")
        if array.get("Encoding") == "GZipBase64Binary":
            try:
                _unpacked(base64.b64decode(array.findtext("Data") or ""), 8 * math.prod(sizes))
            except binascii.Error as error:
                raise InputError("Its data are damaged. Export that mesh again.") from error
    try:
        with warnings.catch_warnings(action="ignore"):  # that arrays were removed
            image = GiftiImage.from_bytes(ElementTree.tostring(root))
        points, cells = ([a.data for a in image.get_arrays_from_intent(x)] for x in _INTENTS)
    except Exception as error:  # nibabel raises errors of many kinds on a damaged file
        raise InputError(f"It is damaged ({error}). Export that mesh again.") from error
    if len(points) != 1 or len(cells) > 1:
        raise InputError(f"It holds {len(points)} sets of vertices. Give a .surf.gii with one.")
    return Shape(points[0].astype(float), cells[0].astype("int64") if cells else None)


def read_freesurfer(raw: bytes, path: Path) -> Shape:
    """In the coordinates stored, which FreeSurfer calls surface RAS."""
    from nibabel.freesurfer import read_geometry

    if raw.startswith(_TRIANGLES):
        body = raw.split(b"\n", 2)[-1]
        points, cells = struct.unpack(">II", body[:8].ljust(8))
        least = 8 + 12 * (points + cells)
    else:
        body, (points, cells) = raw, (int.from_bytes(raw[k : k + 3], "big") for k in (3, 6))
        least = 9 + 6 * points + 12 * cells
    limits.check_limit(points, limits.VERTICES, "vertices")
    limits.check_limit(cells, limits.CELLS, "cells")
    if len(body) < least or not points or not cells:
        raise InputError("It is cut short, or holds a measure such as thickness and no surface.")
    vertices, faces = read_geometry(path)
    shape = Shape(vertices, faces.astype("int64"))
    return shape._stated_in(_surface_frame(body[least : least + 10_000]))


def _surface_frame(footer: bytes) -> Frame | None:
    """The origin is the centre of the subject's volume, unless a tag says the scanner's."""
    if footer.startswith(struct.pack(">II", 2, 1)):
        return RAS
    lines = (re.search(rb"%bras\s*=((?:\s+\S+){3})" % x, footer) for x in (b"x", b"y", b"z", b"c"))
    columns = [[*map(float, line[1].split())] for line in lines if line]
    if len(columns) < 4 or not re.search(rb"valid\s*=\s*1", footer):
        return None
    axes = np.array(columns).T
    return Frame("FreeSurfer's surface RAS", homogeneous(axes[:, :3] @ _CONFORMED.T, axes[:, 3]))


def _unpacked(packed: bytes, most: int) -> bytes:
    try:
        content = zlib.decompressobj(wbits=47).decompress(packed, max(most, 0) + 1)
    except zlib.error as error:
        raise InputError("Its data are damaged. Export that mesh again.") from error
    if len(content) > most:
        raise InputError(f"It unpacks to more than the limit of {most:,} bytes.")
    return content
