"""Smooth surfaces around labelled voxels, which enclose the volume of those voxels."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import numpy as np
import scipy

from torchlong.data.shape import Segmented, Shape
from torchlong.errors import InputError
from torchlong.progress import advance, stage
from torchlong.threads import side_by_side

_BLUR = 0.8  # in voxels: enough to hide their steps, and little enough to keep thin parts

_deferred = ContextVar("deferred", default=False)


@contextmanager
def deferring(wanted: bool) -> Iterator[None]:
    """Within it, :func:`draw_surfaces` does nothing, since most may never be needed."""
    token = _deferred.set(wanted)
    try:
        yield
    finally:
        _deferred.reset(token)


def draw_surfaces(shapes: Sequence[Shape | None], name: str) -> dict[int, str]:
    """Those of label volumes, side by side. Gives the place and the fault of any that fails."""

    def draw(shape: Segmented) -> str:
        try:
            shape._drawn()
        except InputError as error:
            return str(error)
        return ""

    own = {place: x for place, x in enumerate(shapes) if isinstance(x, Segmented)}
    faults: dict[int, str] = {}
    if own and not _deferred.get():
        stage(f"drawing the surfaces of {name}", len(own), "shapes")
        for place, fault in zip(own, side_by_side(draw, [*own.values()]), strict=True):
            faults |= {place: fault} if fault else {}
            advance("shapes")
    return faults


def drawn(
    regions: np.ndarray, values: np.ndarray, corner: np.ndarray, affine: np.ndarray, name: str
) -> tuple[Shape, np.ndarray]:
    """The surface in the scanner, and its points' labels."""
    shape = Shape(*_contour(regions != 0))
    points = (shape.points.numpy() + corner) @ affine[:3, :3].T + affine[:3, 3]
    try:
        placed = Shape(points, shape.cells)
    except InputError as error:
        raise InputError(f"{name} cannot be read. {error}") from error
    labels = _labels_under(shape.points.numpy(), regions, values)
    return placed if placed.volume() > 0 else placed.turned(), labels


def _contour(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points, in the voxels' coordinates, and triangles."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersCore import vtkFlyingEdges3D

    field = scipy.ndimage.gaussian_filter(mask.astype(np.float32), _BLUR)
    grid, edges, voxels = vtkImageData(), vtkFlyingEdges3D(), np.count_nonzero(mask)
    grid.SetDimensions(*field.shape)
    grid.GetPointData().SetScalars(numpy_to_vtk(field.ravel(order="F"), deep=True))
    edges.SetInputData(grid)
    edges.ComputeNormalsOff()
    edges.ComputeScalarsOff()

    def at(level: float) -> tuple[np.ndarray, np.ndarray]:
        edges.SetValue(0, level)
        edges.Update()
        points, cells = edges.GetOutput().GetPoints(), edges.GetOutput().GetPolys()
        corners = vtk_to_numpy(cells.GetConnectivityArray()).reshape(-1, 3).astype(int)
        return vtk_to_numpy(points.GetData()).astype(float), corners

    @cache
    def excess(level: float) -> float:
        points, cells = at(level)
        (a, b, c), (p, q, r), (x, y, z) = (row.take(cells.T) for row in points.T.copy())
        # Each triangle's mean height, times its shadow's area.
        return abs((x + y + z) @ ((b - a) * (r - p) - (c - a) * (q - p))) / 6 - voxels

    # Blurring shrinks what is convex, the smaller the more, which would pass for atrophy. So find
    # the level that gives the volume back.
    low, high = 0.01, min(0.6, 0.95 * float(field.max()))
    return at(scipy.optimize.brentq(excess, low, high, xtol=1e-5) if excess(high) < 0 else high)


def _labels_under(points: np.ndarray, regions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of the nearest labelled voxels, for points in the voxels' coordinates."""
    if len(values) == 1:
        return np.broadcast_to(int(values[0]), len(points))
    places = np.argwhere(regions)
    return regions[tuple(places[scipy.spatial.KDTree(places).query(points)[1]].T)].astype(int)
