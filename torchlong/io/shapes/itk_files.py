"""The label volumes of ITK and 3D Slicer: NRRD by pynrrd, and MetaImage by VTK."""

import io
import itertools
import math
import re
from pathlib import Path

import numpy as np

from torchlong.data.shape import LPS, homogeneous
from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.packed import DAMAGED, check_zlib, unpacked_size
from torchlong.io.shapes.lengths import millimetres
from torchlong.io.shapes.voxels import UNORIENTED, UNSIZED, Segment, Volume, grid_size
from torchlong.io.shapes.vtk_files import read_vtk

_TO_RAS = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}
_SIZES = {"CHAR": 1, "SHORT": 2, "INT": 4, "LONG": 4, "FLOAT": 4, "DOUBLE": 8, "LONG_LONG": 8}


def read_nrrd(path: Path) -> Volume:
    import nrrd

    with path.open("rb") as file:
        # Given bytes, pynrrd would drop all that is not ASCII, and so take µm for m.
        lines = itertools.takewhile(bytes.strip, io.BytesIO(head := file.read(2**20)))
        header = nrrd.read_header(
            [re.sub(rb"(?<=\d), +", b",", x).decode(errors="replace") for x in lines]
        )
    start = found.end() if (found := re.search(rb"\n\r?\n", head)) else len(head)
    data = _data(path, start, header.pop("data file", header.pop("datafile", "")))
    sizes, directions = header["sizes"].tolist(), header.get("space directions")
    layered = int(len(sizes) == 4 and directions is not None and np.isnan(directions[0]).all())
    size = grid_size(sizes[layered:])
    limits.check_limit(count := math.prod(sizes), limits.VOXELS, "voxels")
    if header["encoding"].startswith(("gz", "bz")):  # pynrrd would unpack any amount
        skip = max(0, header.get("byte skip", 0))
        if unpacked_size(data, 8 * count + skip) - skip not in (count * k for k in (1, 2, 4, 8)):
            raise InputError(DAMAGED)
    layers = nrrd.read_data(header, io.BytesIO(data)).reshape(-1, *size)

    spacings = header.get("spacings", np.ones(3))[:3]
    axes = np.diag(spacings) if directions is None else directions[layered : layered + 3, :3].T
    # "left-posterior-superior" is LPS. The other spaces do not say where left is.
    space = re.sub(r"(\w)\w+(-|$)", r"\1", x) if "-" in (x := header.get("space", "")) else x
    units = header.get("space units", header.get("units", [""] * 3))[:3]
    scales = np.multiply(_TO_RAS.get(space.lower()[:3], _TO_RAS["lps"]), [*map(millimetres, units)])
    affine = homogeneous(
        scales[:, None] * axes, scales * header.get("space origin", np.zeros(3))[:3]
    )
    remarks = {
        UNSIZED: directions is None and "spacings" not in header,
        UNORIENTED: directions is None or space.lower()[:3] not in _TO_RAS,
    }
    # Before version 4.11, Slicer gave each segment a layer, and the value 1.
    segments = (
        Segment(
            name, int(header.get(f"{x[1]}Layer", x[2])), int(header.get(f"{x[1]}LabelValue", 1))
        )
        for key, name in header.items()
        if (x := re.fullmatch(r"(Segment(\d+)_)Name", key))
    )
    kept = (x._replace(layer=x.layer * layered) for x in segments)
    return Volume.of(layers, affine, remarks)._replace(segments=(*kept,))


def read_meta(path: Path) -> Volume:
    """VTK makes up the voxels of a damaged file, and of a compressed one that omits its size."""
    with path.open("rb") as file:
        head = re.split(rb"(?m)(?<=^ElementDataFile)(.*\n?)", file.read(2**20), maxsplit=1)
    text = b"".join(head[:2]).decode("latin-1")
    fields = {key: x.strip() for key, x in re.findall(r"(?m)^[ \t]*(\w+)[ \t]*[=:](.*)", text)}
    data = _data(path, len(text), fields.pop("ElementDataFile").encode("latin-1").decode())
    size, kind = grid_size(fields["DimSize"].split()), fields["ElementType"]
    if int(fields.get("ElementNumberOfChannels", 1)) > 1 or int(fields["NDims"]) != 3:
        raise InputError("It has more than three axes, or several values in each voxel.")
    length = math.prod(size) * _SIZES[re.sub("^MET_U?", "", kind)]
    if fields.get("CompressedData", "").lower() == "true":
        check_zlib(data, length)
        fields["CompressedDataSize"] = str(len(data))
    elif len(data) < (math.prod(size) if fields.get("BinaryData") == "False" else length):
        raise InputError(DAMAGED)
    # VTK gives LONG eight bytes, and refuses LONG_LONG, which it can carry as doubles.
    fields["ElementType"] = re.sub("U?LONG_LONG", "DOUBLE", kind).replace("LONG", "INT")
    skip = int(fields.pop("HeaderSize", 0)) if path.suffix.lower() == ".mhd" else 0
    text = "".join(f"{k} = {x}\n" for k, x in (fields | {"ElementDataFile": "LOCAL"}).items())
    data = data[-length:] if skip < 0 else data[skip:]
    image = read_vtk("vtkIOImage", "vtkMetaImageReader", text.encode("latin-1") + data)
    voxels = np.array(image.active_scalars).reshape(size, order="F")[None]
    matrix = next(filter(None, map(fields.get, ("TransformMatrix", "Orientation", "Rotation"))), "")
    spacing = np.array(
        fields.get("ElementSpacing", "").split() or image.spacing, float
    )  # with signs
    axes = np.array(matrix.split() or np.eye(3), float).reshape(3, 3).T * spacing
    scale = millimetres(fields.get("DistanceUnits", ""))
    return Volume.of(
        voxels.view(np.int64) if "LONG_LONG" in kind else voxels,
        LPS.to_ras @ homogeneous(scale * axes, scale * np.array(image.origin)),
        {UNSIZED: not fields.keys() & {"ElementSpacing", "ElementSize"}},
    )


def _data(path: Path, start: int, name: str) -> bytes:
    """What follows the header, or else the file that the header names."""
    if name.startswith("LIST") or "%" in name:
        raise InputError("Its slices are in separate files. Save the volume as one.")
    if name.upper() in ("", "LOCAL"):
        return path.read_bytes()[start:]
    return limits.read_bytes(path.parent / name, 8 * limits.VOXELS)


READERS = {".nrrd": read_nrrd, ".nhdr": read_nrrd, ".mha": read_meta, ".mhd": read_meta}
