"""Label volumes, as smooth surfaces in world coordinates."""

import gzip
import math
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyvista as pv
from scipy import ndimage
from scipy.optimize import brentq
from scipy.spatial import KDTree

from torchlong.data.shape import Segmented, Shape
from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.tables.reading import flag, listed
from torchlong.messages import some, warn

SUFFIXES = (".nii", ".nii.gz", ".mgz", ".mgh")

_BLUR = 0.8  # in voxels: enough to hide their steps, and little enough to keep thin parts
_PADDING = 4
_MILLIMETRES = {1: 1e3, 3: 1e-3}  # by NIfTI's codes for metres and microns
_BEST_COMPRESSION = 1032  # of gzip


def open_volume(path: Path) -> Any:
    """The image, of which only the header has been read."""
    import nibabel

    try:
        image = nibabel.load(path, mmap=False)
        count = math.prod(map(int, image.shape))
    except Exception as error:  # nibabel raises errors of many kinds on a damaged file
        raise InputError("It is not a whole NIfTI or MGZ volume.") from error
    limits.check_limit(count, limits.VOXELS, "voxels")
    packed = path.name.lower().endswith("z")
    room = path.stat().st_size * (_BEST_COMPRESSION if packed else 1)
    if count * image.get_data_dtype().itemsize > room:
        raise InputError("It ends before its last voxel. Copy it again.")
    if packed:
        _check_whole(path, 8 * count + 2**24)
    return image


def _check_whole(path: Path, most: int) -> None:
    """nibabel stops at the last voxel, before the checksum that would show a damaged file."""
    try:
        with gzip.open(path) as stream:
            while stream.read(2**20):
                limits.check_limit(stream.tell(), most, "bytes once unpacked")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError("It is damaged, or ends before its last voxel. Copy it again.") from error


def label_values(label: int | str | Sequence[int] | Sequence[str] | None) -> list[int]:
    words = listed(label.replace("+", ",") if isinstance(label, str) else label)
    try:
        return [int(word) for word in words]
    except ValueError as error:
        raise InputError(f"A label is a whole number, or several as 1,2; not {label!r}.") from error


def surface_of(image: Any, label: int | str | Sequence[int] | None) -> Segmented:
    """It faces outward, and encloses the volume of the labelled voxels."""
    voxels = _voxels(image)
    mask, affine = _mask(voxels, label_values(label)), _affine(image)
    (box,) = ndimage.find_objects(mask.view(np.uint8))
    corner = np.array([side.start for side in box]) - _PADDING
    mask = np.pad(mask[box], _PADDING)
    faces = sum(np.count_nonzero(np.diff(mask, axis=axis)) for axis in range(3))
    limits.check_limit(int(faces), limits.VERTICES, "vertices on its surface")

    field = ndimage.gaussian_filter(mask.astype(np.float32), _BLUR)
    grid = pv.ImageData(dimensions=field.shape)
    grid.point_data["field"] = field.ravel(order="F")

    def contour(level: float) -> Shape:
        surface = grid.contour([level], method="flying_edges", compute_scalars=False)
        return Shape(surface.points, surface.regular_faces)

    def excess(level: float) -> float:
        return abs(contour(level).volume().item()) - np.count_nonzero(mask)

    # Blurring shrinks what is convex, the smaller the more, which would pass for atrophy. So find
    # the level that gives the volume back.
    low, high = 0.01, min(0.6, 0.95 * float(field.max()))
    shape = contour(brentq(excess, low, high, xtol=1e-5) if excess(high) < 0 else high)

    placed = Shape((shape.points.numpy() + corner) @ affine[:3, :3].T + affine[:3, 3], shape.cells)
    regions = np.pad(voxels[box], _PADDING) * mask
    values, counts = np.unique(regions[mask], return_counts=True)
    sizes = abs(np.linalg.det(affine[:3, :3])) * counts
    return Segmented(
        placed if placed.volume() > 0 else placed.turned(),
        _labels_under(shape.points.numpy(), regions, values),
        dict(zip(map(int, values), sizes.tolist(), strict=True)),
        _is_oriented(image.header),
    )


def _labels_under(points: np.ndarray, regions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of the nearest labelled voxels, for points in the voxels' coordinates."""
    if len(values) == 1:
        return np.broadcast_to(int(values[0]), len(points))
    places = np.argwhere(regions)
    return regions[tuple(places[KDTree(places).query(points)[1]].T)].astype(int)


def _is_oriented(header: Any) -> bool:
    """An MGZ volume always says how it lies."""
    return not hasattr(header, "get_xyzt_units") or bool(
        header["sform_code"] or header["qform_code"]
    )


def _voxels(image: Any) -> np.ndarray:
    size = [int(side) for side in image.shape]
    limits.check_limit(math.prod(size), limits.VOXELS, "voxels")
    if len(size) < 3 or math.prod(size[3:]) != 1:
        raise InputError(f"It has the dimensions {size}, where a label volume has three.")
    try:
        voxels = np.asanyarray(image.dataobj).reshape(size[:3])
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError("It is damaged, or ends before its last voxel. Copy it again.") from error
    if voxels.dtype.kind in "biu":
        return voxels
    if voxels.dtype.kind == "f":
        voxels = np.nan_to_num(voxels, nan=0, posinf=0.5, neginf=0.5)
        if np.abs(voxels - (labels := np.rint(voxels))).max() < 0.01:
            return labels
    raise InputError(
        "Its values are not whole numbers, so it is an image or a map of probabilities. Give "
        "labels; after resampling, those are whole only with nearest-neighbour interpolation."
    )


def _mask(voxels: np.ndarray, labels: list[int]) -> np.ndarray:
    present = [int(value) for value in np.unique(voxels[voxels != 0])]
    if not present:
        raise InputError("It is empty: every voxel is 0.")
    if not labels and len(present) > 1:
        raise InputError(
            f"It holds the labels {some(present, 50)}. Choose with {flag('label')}; "
            "1,2 takes two together."
        )
    if absent := [value for value in labels if value not in present]:
        raise InputError(f"It has no label {some(absent)}, only {some(present, 50)}.")
    return np.isin(voxels, labels or present)


def _affine(image: Any) -> np.ndarray:
    """From voxels to millimetres in the scanner's coordinates."""
    header = image.header
    affine = np.array(header.get_best_affine() if image.affine is None else image.affine, float)
    if hasattr(header, "get_xyzt_units"):
        affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1)
        if not _is_oriented(header):
            warn(
                f"{image.get_filename() or 'A volume'} does not say how it lies in the scanner, "
                "so its left and right may be swapped."
            )
    if not (np.isfinite(affine).all() and np.linalg.det(affine[:3, :3])):
        raise InputError("Its header gives the voxels no size. Correct its affine.")
    return affine
