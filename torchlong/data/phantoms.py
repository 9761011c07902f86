"""Label volumes of hippocampus-like bodies that wear away, for the demo and the tests.

They owe nothing to the model. Each body is warped at random, so that no few sources describe the
cohort, and each scan has a pose and an error of segmentation of its own.
"""

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial.transform import Rotation

_GRID, _CORNER = (36, 58, 28), (2, -32, -12)  # of 1 mm voxels
_WARPS = ((7.0, 0.9), (3.0, 0.4))  # the widths and the deviations of a subject's own, in mm
_ERROR = (3.0, 0.15)  # likewise, of a segmentation
_BEND = 0.95  # in radians, from the middle of the body to either end


def phantoms(
    subjects: int = 16, visits: int = 4, wear: float = 0.08, seed: int = 0
) -> pd.DataFrame:
    """Yearly visits: ``subject``, ``age``, the boolean ``mask``, and the true ``pace``.

    A subject at the usual pace loses ``wear`` mm a year, times :func:`pattern`.
    """
    random, rows = np.random.default_rng(seed), []
    places = np.moveaxis(np.indices(_GRID), 0, -1) + np.array(_CORNER, float)
    middle = places.mean((0, 1, 2))
    for number in range(subjects):
        entry, pace, size = random.normal(74, 5), *random.lognormal(0, [0.4, 0.04])
        warp = [sum(_smooth_noise(random, *x) for x in _WARPS) for _ in range(3)]
        anatomy = middle + (places - middle) / size + np.stack(warp, -1)
        depth, loss = _depth(anatomy), wear * pace * pattern(anatomy)
        for year in range(visits):
            turn = Rotation.from_rotvec(random.normal(0, 2, 3), degrees=True).as_matrix()
            scanned = (places - middle) @ turn + middle + random.normal(0, 0.5, 3) - _CORNER
            indices = np.moveaxis(scanned, -1, 0)
            seen = ndimage.map_coordinates(depth - year * loss, indices, order=1, cval=-9.0)
            mask = seen > _smooth_noise(random, *_ERROR)
            rows.append((f"simulated-{number + 1:03d}", round(entry + year, 2), mask, pace))
    return pd.DataFrame(rows, columns=["subject", "age", "mask", "pace"])


def affine() -> np.ndarray:
    """From a mask's voxels to millimetres."""
    return np.vstack([np.column_stack([np.eye(3), _CORNER]), [0, 0, 0, 1]])


def pattern(places: np.ndarray) -> np.ndarray:
    """The relative wear at ``(..., 3)``: three times as much at the head as at the tail."""
    return 1 - 0.5 * np.tanh(2 * _along(places))


def _along(places: np.ndarray) -> np.ndarray:
    """From -1 at the head to 1 at the tail."""
    return np.arctan2(places[..., 1], places[..., 0]) / _BEND


def _depth(places: np.ndarray) -> np.ndarray:
    """About the distance to the surface of a bent body with a broad head; negative outside."""
    along = _along(places)
    bulk = 1 - 0.45 * along + 0.3 * along**2
    across = (np.hypot(places[..., 0], places[..., 1]) - 23) / (6.8 * bulk)
    up = (places[..., 2] - 4 * along**2) / (5.0 * bulk)
    reach = np.sqrt(along**2 + across**2 + up**2)
    return (1 - reach) / np.linalg.norm(np.gradient(reach), axis=0).clip(0.03)


def _smooth_noise(random: np.random.Generator, width: float, deviation: float) -> np.ndarray:
    field = ndimage.gaussian_filter(random.normal(size=_GRID), width, mode="wrap")
    return deviation * (field - field.mean()) / field.std()
