"""Label volumes from their files: NIfTI, MGZ and Analyze by nibabel, NRRD and MetaImage by ITK."""

import gzip
import math
import re
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchlong.data.shape import LPS
from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.packed import count_unpacked

_OF_ITK = {".nrrd": "Nrrd", ".nhdr": "Nrrd", ".mha": "Meta", ".mhd": "Meta"}
SUFFIXES = (".nii", ".nii.gz", ".mgz", ".mgh", ".hdr", ".hdr.gz", ".img", ".img.gz", *_OF_ITK)

_MILLIMETRES = {1: 1e3, 3: 1e-3}  # by NIfTI's codes for metres and microns
_NRRD_UNITS = {"m": 1e3, "cm": 10.0, "um": 1e-3, "micron": 1e-3, "microns": 1e-3}
_BEST_COMPRESSION = 1032  # of gzip
_DAMAGED = "It is damaged, or ends before its last voxel. Copy it again."
UNORIENTED = "it does not say how it lies in the scanner, so its left and right may be swapped."


class Volume(NamedTuple):
    """``affine`` takes the voxels to millimetres, in RAS if it is ``oriented``."""

    voxels: np.ndarray
    affine: np.ndarray
    oriented: bool
    remarks: tuple[str, ...]


def read_volume(path: Path) -> Volume:
    if kind := _OF_ITK.get(path.suffix.lower()):
        return _read_itk(path, kind)
    import nibabel

    try:
        image = nibabel.load(path, mmap=False)
        count = math.prod(map(int, image.shape))
    except Exception as error:  # nibabel raises errors of many kinds on a damaged file
        raise InputError("It is not a whole NIfTI, MGZ or Analyze volume.") from error
    limits.check_limit(count, limits.VOXELS, "voxels")
    limits.check_file(path := Path(image.file_map["image"].filename), 8 * limits.VOXELS)
    packed = path.name.lower().endswith("z")
    room = path.stat().st_size * (_BEST_COMPRESSION if packed else 1)
    if count * image.get_data_dtype().itemsize > room:
        raise InputError("It ends before its last voxel. Copy it again.")
    if packed:
        _check_whole(path, 8 * count + 2**24)
    return from_nibabel(image)


def _check_whole(path: Path, most: int) -> None:
    """nibabel stops at the last voxel, before the checksum that would show a damaged file."""
    try:
        with gzip.open(path) as stream:
            while stream.read(2**20):
                limits.check_limit(stream.tell(), most, "bytes once unpacked")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(_DAMAGED) from error


def from_nibabel(image: Any) -> Volume:
    size, header = _size(image.shape), image.header
    try:
        voxels = np.asanyarray(image.dataobj).reshape(size)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(_DAMAGED) from error
    affine = np.array(header.get_best_affine() if image.affine is None else image.affine, float)
    # An MGZ volume always says how it lies, and one of Analyze never does.
    oriented, remarks = hasattr(header, "get_vox2ras"), tuple[str, ...]()
    if hasattr(header, "get_xyzt_units"):
        affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1)
        oriented = bool(header["sform_code"] or header["qform_code"])
        remarks = _disagreement(header) if header["sform_code"] and header["qform_code"] else ()
    step = abs(float(getattr(image.dataobj, "slope", 1.0)))
    return _volume(_labels(voxels, step if step < 1 else 0.0), affine, oriented, remarks)


def _disagreement(header: Any) -> tuple[str, ...]:
    """A registration may move and turn one of NIfTI's two affines, but should do no more."""
    try:
        sform, qform = (np.linalg.det(x[:3, :3]) for x in (header.get_sform(), header.get_qform()))
        sizes = np.linalg.norm(header.get_sform()[:3, :3], axis=0) / header.get_zooms()[:3]
    except ValueError:  # the quaternion is no rotation
        return ()
    if sform * qform < 0:
        return ("its sform and qform disagree on left and right. The sform was used.",)
    if np.abs(sizes - 1).max() > 0.01:
        return ("its sform and qform disagree on the size of the voxels. The sform was used.",)
    return ()


def _read_itk(path: Path, kind: str) -> Volume:
    import SimpleITK

    reader = SimpleITK.ImageFileReader()
    reader.SetImageIO(f"{kind}ImageIO")
    reader.SetFileName(str(path))
    fields, data, start = _header(path, kind)
    try:
        reader.ReadImageInformation()
        if reader.GetNumberOfComponents() > 1:
            raise InputError(
                "It has several values in each voxel, as a segmentation does whose segments "
                "overlap. Export the structure as a label map."
            )
        size = _size(reader.GetSize())
        depth = SimpleITK.Image([1, 1], reader.GetPixelID()).GetSizeOfPixelComponent()
        if kind == "Meta":
            _check_data(data, start, fields, depth * math.prod(size))
        image = reader.Execute()
    except RuntimeError as error:
        cause = str(error).strip().splitlines()[-1].rpartition(": ")[2][:200]
        raise InputError(f"It is not a whole {kind} image ({cause}). Save it again.") from error
    count, affine = image.GetDimension(), np.eye(4)
    affine[:3, :3] = (np.reshape(image.GetDirection(), (count, count)) * image.GetSpacing())[:3, :3]
    affine[:3, 3] = image.GetOrigin()[:3]
    affine[:3] *= _NRRD_UNITS.get(
        next(iter(fields.get("space units", "").split()), "").strip('"'), 1
    )
    # ITK gives LPS, into which it turns the anatomical spaces of NRRD, and no others.
    oriented = kind == "Meta" or bool(
        re.match("right|left|ras|las|lps", fields.get("space", "").lower())
    )
    voxels = SimpleITK.GetArrayFromImage(image).T.reshape(size)
    return _volume(_labels(voxels, 0.0), LPS.to_ras @ affine, oriented, ())


def _header(path: Path, kind: str) -> tuple[dict[str, str], Path, int]:
    """Its fields, the file that has the voxels, and where they start in it."""
    with path.open("rb") as file:
        head = file.read(2**20)
    ending = rb"\r?\n\r?\n" if kind == "Nrrd" else rb"(?m)^\s*ElementDataFile.*\n?"
    end = found.end() if (found := re.search(ending, head)) else len(head)
    pairs = re.findall(r"(?m)^[ \t]*(\w[\w ]*)[:=][ \t]*(.*)", head[:end].decode(errors="replace"))
    fields = {key.strip().lower(): value.strip() for key, value in pairs}
    name = next(
        (fields[x] for x in ("elementdatafile", "data file", "datafile") if x in fields), ""
    )
    if name.upper() in ("", "LOCAL"):
        return fields, path, end
    if name.startswith("LIST") or "%" in name:
        raise InputError("Its slices are in separate files. Save the volume as one.")
    limits.check_file(path.parent / name, 8 * limits.VOXELS)
    return fields, path.parent / name, 0


def _check_data(path: Path, start: int, fields: dict[str, str], size: int) -> None:
    """ITK gives a MetaImage that is cut short or damaged as if it were whole."""
    if fields.get("compresseddata", "").lower() == "true":
        whole = count_unpacked(path, start, size) == size
    else:
        of_text = fields.get("binarydata", "").lower() == "false"
        whole = of_text or path.stat().st_size - start >= size
    if not whole:
        raise InputError(_DAMAGED)


def _size(shape: Any) -> list[int]:
    size = [int(side) for side in shape]
    limits.check_limit(math.prod(size), limits.VOXELS, "voxels")
    if len(size) < 3 or math.prod(size[3:]) != 1:
        raise InputError(f"It has the dimensions {size}, where a label volume has three.")
    return size[:3]


def _labels(voxels: np.ndarray, step: float) -> np.ndarray:
    """Stored with a scale factor, they are whole only to within half of that ``step``."""
    if voxels.dtype.kind in "biu":
        return voxels
    if voxels.dtype.kind == "f":
        voxels = np.nan_to_num(voxels, nan=0, posinf=0.5, neginf=0.5)
        if np.abs(voxels - (labels := np.rint(voxels))).max() < 0.01 + step / 2:
            return labels
    raise InputError(
        "Its values are not whole numbers, so it is an image or a map of probabilities. Give "
        "labels; after resampling, those are whole only with nearest-neighbour interpolation."
    )


def _volume(
    voxels: np.ndarray, affine: np.ndarray, oriented: bool, remarks: tuple[str, ...]
) -> Volume:
    if not (np.isfinite(affine).all() and np.linalg.det(affine[:3, :3])):
        raise InputError("Its header gives the voxels no size. Correct its affine.")
    return Volume(voxels, affine, oriented, remarks + (UNORIENTED,) * (not oriented))
