"""Label volumes from their files. nibabel reads NIfTI, MGZ and Analyze."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.faults import refusing
from torchlong.io.packed import DAMAGED, unpacked_size
from torchlong.io.shapes.itk_files import READERS
from torchlong.io.shapes.lengths import millimetres
from torchlong.io.shapes.voxels import UNORIENTED, UNSIZED, Volume, grid_size

SUFFIXES = (".nii", ".nii.gz", ".mgz", ".mgh", ".hdr", ".hdr.gz", ".img", ".img.gz", *READERS)

_UNITS = {0: "mm", 1: "m", 2: "mm", 3: "um"}  # NIfTI's codes
_MIRRORED = "its sform and qform disagree on left and right. The sform was used."
_RESIZED = (
    "its sform and its qform or pixdim disagree on the size of the voxels. The sform was used."
)


def read_volume(path: Path) -> Volume:
    if reader := READERS.get(path.suffix.lower()):
        with refusing("It is not a whole image. Save it again."):
            return reader(path)
    import nibabel

    with refusing("It is not a whole NIfTI, MGZ or Analyze volume."):
        image = nibabel.load(path, mmap=False)
        size = math.prod(grid_size(image.shape)) * image.get_data_dtype().itemsize
        limits.check_file(path := Path(image.file_map["image"].filename), 8 * limits.VOXELS)
        # nibabel sets the memory aside first, and stops before a compressed file's checksum.
        packed, room = path.name.lower().endswith("z"), path.stat().st_size
        if packed and size <= room * limits.BEST_COMPRESSION:
            room = unpacked_size(path.read_bytes(), 8 * size + 2**24)
        if room < size:
            raise InputError(DAMAGED)
        volume, lacks = from_nibabel(image), _lacking(image)
    return volume._replace(remarks=(*dict.fromkeys((*lacks, *volume.remarks)),))


def _lacking(image: Any) -> tuple[str, ...]:
    """The remarks on a header whose geometry nibabel has made up, as the file itself shows."""
    file = image.file_map.get("header", image.file_map["image"])
    with file.get_prepare_fileobj("rb") as stream:
        if hasattr(image.header, "get_vox2ras"):  # MGH has a flag for it
            return (UNSIZED, UNORIENTED) * (not any(stream.read(30)[28:]))
        header = image.header_class.from_fileobj(stream, check=False)
    return (UNSIZED,) * (not (header["pixdim"][1:4].all() or header.get("sform_code")))


def from_nibabel(image: Any) -> Volume:
    size, header = grid_size(image.shape), image.header
    with refusing(DAMAGED):
        voxels = np.asanyarray(image.dataobj).reshape(1, *size)
    affine = np.array(header.get_best_affine() if image.affine is None else image.affine, float)
    # An MGZ volume says how it lies, and one of Analyze never does.
    remarks = {UNORIENTED: not hasattr(header, "get_vox2ras")}
    if hasattr(header, "get_xyzt_units"):
        code = int(header["xyzt_units"]) % 8
        affine[:3] *= millimetres(_UNITS.get(code, f"the code {code}"))
        remarks = (
            _disagreement(header)
            if header["sform_code"]
            else {UNORIENTED: not header["qform_code"]}
        )
    elif remarks[UNORIENTED] and "vox_units" in header:
        affine[:3] *= millimetres(header["vox_units"].item().decode("latin-1").strip("\0."))
    step = abs(float(getattr(image.dataobj, "slope", 1.0)))
    return Volume.of(voxels, affine, remarks, step if step < 1 else 0.0)


def _disagreement(header: Any) -> dict[str, bool]:
    """A registration may move and turn one of NIfTI's two affines, but should do no more."""
    sform, sides = header.get_sform()[:3, :3], header["pixdim"][0] or 1  # the qform's handedness
    return {
        _MIRRORED: header["qform_code"] and np.linalg.det(sform) * sides < 0,
        _RESIZED: not np.allclose(np.linalg.norm(sform, axis=0), header.get_zooms()[:3], 0.01, 0),
    }
