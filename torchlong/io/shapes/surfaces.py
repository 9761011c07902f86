"""The surface formats of neuroimaging: GIFTI and FreeSurfer's own."""

import base64
import math
import re
import struct
import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchlong.data.shape import RAS, Frame, Shape, homogeneous
from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.faults import refusing
from torchlong.io.packed import check_zlib
from torchlong.io.shapes.headers import check_counts
from torchlong.io.xml import parse_xml

_TRIANGLES = b"\xff\xff\xfe"
FREESURFER = (_TRIANGLES, b"\xff\xff\xff", b"\xff\xff\xfd")  # the last two hold quads
_CONFORMED = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])  # voxels' axes, in surface RAS
_INTENTS = ("NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE")
_DAMAGED = "It is damaged. Export it again."
_SURFACE_RAS = "FreeSurfer's surface RAS"
_UNKNOWN, _SCANNER = 0, 1  # NIfTI's codes for spaces


def open_gifti(raw: bytes, intents: tuple[str, ...]) -> Any:
    """With its arrays of those intents alone, once their sizes are checked."""
    from nibabel.gifti import GiftiImage
    from nibabel.nifti1 import data_type_codes

    root = parse_xml(raw)
    # nibabel warns that arrays were removed.
    with refusing(_DAMAGED), warnings.catch_warnings(action="ignore"):
        for array in root.findall("DataArray"):
            if array.get("Intent") not in intents:
                root.remove(array)
                continue
            size = math.prod(int(array.get(f"Dim{k}", "1")) for k in range(2))
            counts = (0, size // 3) if array.get("Intent") == _INTENTS[1] else (size // 3, 0)
            check_counts(*counts, limits.BEST_COMPRESSION * len(raw))
            if array.get("Encoding") == "ExternalFileBinary":
                raise InputError("Its data are in another file. Save it with them inside.")
            if array.get("Encoding") == "GZipBase64Binary":  # nibabel would unpack any amount
                size *= data_type_codes.dtype[array.get("DataType")].itemsize
                check_zlib(base64.b64decode(array.findtext("Data") or ""), size)
        return GiftiImage.from_bytes(ElementTree.tostring(root))


def read_gifti(raw: bytes) -> Shape:
    image = open_gifti(raw, _INTENTS)
    with refusing(_DAMAGED):
        points, cells = map(image.get_arrays_from_intent, _INTENTS)
        if len(points) != 1 or len(cells) > 1:
            raise InputError(f"It holds {len(points)} sets of vertices. Give a .surf.gii with one.")
        shape = Shape(points[0].data.astype(float), cells[0].data.astype(int) if cells else None)
        return shape._stated_in(_gifti_frame(points[0]))


def _gifti_frame(array: Any) -> Frame | None:
    """FreeSurfer leaves the space unknown, and gives the geometry of the subject's volume."""
    system, meta = array.coordsys, array.meta
    if system.dataspace == _SCANNER:
        return RAS
    if system.dataspace == _UNKNOWN and "VolGeomC_R" in meta:
        usual = np.c_[_CONFORMED, np.zeros(3)]
        return _surface_ras(
            [
                [meta.get(f"VolGeom{x}_{a}", usual[k, j]) for k, a in enumerate("RAS")]
                for j, x in enumerate("XYZC")
            ]
        )
    moves = system.xformspace == _SCANNER
    return Frame(_SURFACE_RAS, np.reshape(system.xform, (4, 4))) if moves else None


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
    check_counts(points, cells, points + cells)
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
    columns = [line[1].split() for line in lines if line]
    return (
        _surface_ras(columns)
        if len(columns) == 4 and re.search(rb"valid\s*=\s*1", footer)
        else None
    )


def _surface_ras(columns: list[list[Any]]) -> Frame:
    """From the three axes of the subject's volume and its centre, in the scanner."""
    axes = np.array([[*map(float, column)] for column in columns]).T
    return Frame(_SURFACE_RAS, homogeneous(axes[:, :3] @ _CONFORMED.T, axes[:, 3]))
