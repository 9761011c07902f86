"""A clean closed mesh from an untidy one: the half level of its smoothed winding number.

The winding number solves a Poisson equation whose source is the cells' normals. It needs no
connectivity, so duplicate vertices and non-manifold edges do not matter, and it spans holes.
"""

import itertools

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torchlong.data.shape import Shape
from torchlong.geometry.contours import contour

_REFINEMENT = 2  # voxels of the field per cell of the new mesh
_MOST_VOXELS = 2**23
_SMALLEST_PART = 0.05  # of the largest; anything less is a stray fragment


def rebuild(shape: Shape, spacing: float) -> Shape | None:
    """A watertight surface or closed plane curve with even cells, facing as the given one does.

    ``None`` if the shape encloses nothing that the spacing resolves.
    """
    assert shape.cells is not None
    corners = shape.points.numpy()[shape.cells.numpy()]
    centre, axes = _principal_frame(corners.mean(1), shape.elements()[1].norm(dim=1).numpy())
    corners = (corners - centre) @ axes
    low, high = corners.min((0, 1)), corners.max((0, 1))
    finest = (np.prod(1.5 * (high - low)) / _MOST_VOXELS) ** (1 / len(low))
    voxel = max(spacing / _REFINEMENT, finest)
    margin = 0.2 * (high - low) + 6 * voxel
    low = low - margin
    size = np.ceil((high + margin - low) / voxel).astype(int)

    outward = bool(shape.volume() > 0)
    field = _winding_number((corners - low) / voxel, size) * (1 if outward else -1)
    level = _level_set(field)
    if level is None:
        return None
    points, cells = _relaxed(*level, field), level[1]
    return Shape((points * voxel + low) @ axes.T + centre, cells if outward else cells[:, ::-1])


def handles(shape: Shape) -> int:
    """The genus of a closed surface, summed over its parts; 0 for a curve."""
    if shape.cells is None or shape.order == 2:
        return 0
    parts, _ = connected_components(_adjacency(shape.cells.numpy(), len(shape.points)))
    return parts - (len(shape.points) - len(shape.cells) // 2) // 2


def _principal_frame(centres: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid in this frame turns with the shape, so the new mesh does too."""
    centre = np.average(centres, axis=0, weights=sizes)
    axes = np.linalg.eigh(np.cov(centres.T, aweights=sizes, ddof=0))[1]
    axes *= np.where(sizes @ ((centres - centre) @ axes) ** 3 < 0, -1, 1)
    axes[:, 0] *= np.sign(np.linalg.det(axes))
    return centre, axes


def _normals(corners: np.ndarray) -> np.ndarray:
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[1] == 2:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def _split(corners: np.ndarray, longest: float) -> np.ndarray:
    """Halve each cell's longest edge until all are short."""
    done, order = [], corners.shape[1]
    while len(corners):
        lengths = np.linalg.norm(np.roll(corners, -1, 1) - corners, axis=2)
        short = lengths.max(1) <= longest
        done.append(corners[short])
        first, rows = lengths[~short].argmax(1), np.arange((~short).sum())
        left, right, second = corners[~short], corners[~short], (first + 1) % order
        left[rows, second] = right[rows, first] = (left[rows, first] + left[rows, second]) / 2
        corners = np.concatenate([left, right])
    return np.concatenate(done)


def _winding_number(corners: np.ndarray, size: np.ndarray) -> np.ndarray:
    """About 1 inside and 0 outside, on a grid of unit voxels, blurred by less than one."""
    corners = _split(corners, 1.0)
    centres, normals = corners.mean(1), _normals(corners)
    base = np.floor(centres).astype(int)
    sources = np.zeros((len(size), *size))
    for step in itertools.product((0, 1), repeat=len(size)):
        weights = np.prod(1 - np.abs(centres - base - step), axis=1)
        for source, normal in zip(sources, normals.T, strict=True):
            np.add.at(source, tuple((base + step).T), normal * weights)

    fft = scipy.fft
    waves = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in size), indexing="ij", sparse=True)
    squared = sum(wave**2 for wave in waves)
    divergence = sum(1j * wave * fft.fftn(part) for wave, part in zip(waves, sources, strict=True))
    field = fft.ifftn(divergence * np.exp(-squared * 0.8**2 / 2) / np.maximum(squared, 1e-12)).real
    return field - np.median(field[0])  # a face of the grid is outside


def _level_set(field: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The larger parts of the half level, in voxels."""
    points, cells = contour(field[(slice(None, None, _REFINEMENT),) * field.ndim], 0.5)
    if not len(cells):
        return None
    _, part = connected_components(_adjacency(cells, len(points)))
    counts = np.bincount(part)
    cells = cells[counts[part[cells[:, 0]]] >= _SMALLEST_PART * counts.max()]
    used, cells = np.unique(cells, return_inverse=True)
    return _REFINEMENT * points[used], cells.reshape(-1, field.ndim)


def _relaxed(points: np.ndarray, cells: np.ndarray, field: np.ndarray) -> np.ndarray:
    """The points, moved to even out the cells while keeping to the level."""
    slopes = np.gradient(field)

    def sample(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, *slope = (scipy.ndimage.map_coordinates(f, at.T, order=1) for f in (field, *slopes))
        return value, np.stack(slope, 1)

    neighbours = _adjacency(cells, len(points))

    def smoothed(points: np.ndarray, share: float) -> np.ndarray:
        return points + share * (neighbours @ points / neighbours.sum(1)[:, None] - points)

    for _ in range(10):
        points = smoothed(points, 0.5)
        for _ in range(2):
            value, slope = sample(points)
            length = np.linalg.norm(slope, axis=1) + 1e-6
            points -= (np.clip((value - 0.5) / length, -0.5, 0.5) / length)[:, None] * slope
    for share in (0.5, -0.53) * 3:  # Taubin's filter, against spikes where the shape is thin
        points = smoothed(points, share)
    return points


def _adjacency(cells: np.ndarray, count: int) -> sparse.csr_array:
    ends = (cells.ravel(), np.roll(cells, 1, axis=1).ravel())
    edges = sparse.csr_array((np.ones(cells.size), ends), shape=(count, count))
    return edges + edges.T
