"""The structure in a label volume, as a shape whose surface is drawn when it is needed."""

import hashlib
from functools import partial

import numpy as np
import scipy

from torchlong.data.drawing import drawn
from torchlong.data.shape import Header, Segmented
from torchlong.io import limits
from torchlong.io.shapes.labels import chosen
from torchlong.io.shapes.voxels import UNORIENTED, Volume
from torchlong.io.tables.reading import Label

_PADDING = 4
_BROAD = 0.25  # of a structure's widest slice
_CUT = "the structure is cut by the edge of its volume, which would pass for a loss of tissue."


def surface_of(volume: Volume, label: Label | None, name: str) -> Segmented:
    """It faces outward, and encloses the volume of the labelled voxels."""
    (voxels, mask, segments), (_, affine, remarks, _) = chosen(volume, label), volume
    (box,) = scipy.ndimage.find_objects(mask.view(np.uint8))
    remarks += (_CUT,) * _is_cut(mask, box)
    corner = np.array([side.start for side in box]) - _PADDING
    mask = np.pad(mask[box], _PADDING)
    faces = sum(np.count_nonzero(np.diff(mask, axis=axis)) for axis in range(3))
    limits.check_limit(int(faces), limits.VERTICES, "vertices on its surface")

    regions = np.pad(voxels[box], _PADDING) * mask
    values, counts = np.unique(regions[mask], return_counts=True)
    sizes = abs(np.linalg.det(affine[:3, :3])) * counts
    place = np.concatenate([affine.ravel(), corner, mask.shape]).astype("<f8")
    source = hashlib.sha256(place.tobytes() + np.packbits(mask).tobytes()).digest()
    label_volumes = dict(zip(map(int, values), sizes.tolist(), strict=True))
    drawing = partial(drawn, regions if len(values) > 1 else mask, values, corner, affine, name)
    header = Header(UNORIENTED not in remarks, np.linalg.norm(affine[:3, :3], axis=0), segments)
    return Segmented(drawing, source, label_volumes, header, remarks)


def _is_cut(mask: np.ndarray, box: tuple[slice, ...]) -> bool:
    """Whether it meets an edge of the volume with a broad face, and not with its tip."""
    touches = [
        (side.start == 0, side.stop == size) for side, size in zip(box, mask.shape, strict=True)
    ]
    if np.all(touches):  # the volume was cropped to it
        return False
    for axis, ends in enumerate(touches):
        areas = np.moveaxis(mask[box], axis, 0).sum((1, 2))
        for touching, inward in zip(ends, (areas, areas[::-1]), strict=True):
            # A rounded tip's first slice has at most about half the area of its second.
            if touching and inward[0] > max(_BROAD * areas.max(), 0.65 * inward[1:2].sum()):
                return True
    return False
