"""A label volume, whatever its format."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchlong.errors import InputError
from torchlong.io import limits

UNORIENTED = "it does not say how it lies in the scanner, so its left and right may be swapped."
UNSIZED = "it does not give the size of its voxels, which was taken as 1 mm."


class Segment(NamedTuple):
    name: str
    layer: int
    value: int


class Volume(NamedTuple):
    """``layers`` is ``(layers, x, y, z)``: segments that overlap lie in different ones.

    ``affine`` takes the voxels to millimetres, in RAS unless the remarks hold ``UNORIENTED``.
    """

    layers: np.ndarray
    affine: np.ndarray
    remarks: tuple[str, ...]
    segments: tuple[Segment, ...] = ()

    @classmethod
    def of(
        cls, voxels: np.ndarray, affine: np.ndarray, remarks: dict[str, Any], step: float = 0.0
    ) -> "Volume":
        """Those remarks hold whose values are true. ``step`` is any scale factor of the voxels."""
        if not (np.isfinite(affine).all() and np.linalg.det(affine[:3, :3])):
            raise InputError("Its header gives the voxels no size. Correct its affine.")
        return cls(_labels(voxels, step), affine, (*filter(remarks.get, remarks),))


def grid_size(shape: Any) -> list[int]:
    size = [int(side) for side in shape]
    limits.check_limit(math.prod(size), limits.VOXELS, "voxels")
    if len(size) < 3 or math.prod(size[3:]) != 1 or min(size) < 1:
        raise InputError(f"It has the dimensions {size}, where a label volume has three.")
    return size[:3]


def _labels(voxels: np.ndarray, step: float) -> np.ndarray:
    """Labels once stored with a scale factor lie near whole numbers, one value near each."""
    if voxels.dtype.kind in "biu":
        return voxels
    if voxels.dtype.kind == "f":
        voxels = np.nan_to_num(voxels, nan=0, posinf=0.5, neginf=0.5)
        values = np.unique(voxels[voxels != 0])
        distinct = len({0, *np.rint(values[:10_000])}) > len(values) - (voxels != 0).all()
        if (abs(values - np.rint(values)) < max(0.25 * distinct, 0.01 + step / 2)).all():
            return np.rint(voxels)
    raise InputError(
        "Its values are not whole numbers, so it is an image or a map of probabilities. Give "
        "labels; after resampling, those are whole only with nearest-neighbour interpolation."
    )
