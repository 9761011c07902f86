"""Shapes painted into matplotlib's axes, far to near. It needs no OpenGL, and a PDF stays sharp."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array

from torchlong.data.shape import Shape
from torchlong.geometry.cells import cell_vectors
from torchlong.viz.pictures import Picture, Scale

_LIGHT = np.array([-0.3, 0.4, 0.87])  # from the upper left, and a little in front
_AMBIENT = 0.52
_COARSE = 3000  # triangles, below which a surface is refined
_MISSING, _INK = "#8a8a8a", "#111111"
_CELLS_PER_BATCH = 2**20  # of segments by triangles


def paint(panel: Axes, picture: Picture, scale: Scale, axes: np.ndarray, shift: np.ndarray) -> None:
    """``axes`` are across, up and towards the eye, and ``shift`` is along the first two."""
    surfaces = []
    for index, shape in enumerate(picture.shapes):
        points = shape.in_3d().points.numpy() @ axes.T + np.append(shift, 0)
        values = picture.values[index] if picture.values else np.zeros(len(points))
        marks = picture.outlined[index] if picture.outlined else np.zeros(len(points))
        if shape.order == 3:
            surfaces.append(_refined(Shape(points, shape.cells), np.column_stack([values, marks])))
        else:
            _add_lines(panel, points, shape, _colours(picture, scale, values, shape.order), marks)
    if surfaces:
        each_points, each_cells, each_fields = zip(*surfaces, strict=True)
        firsts = np.cumsum([0, *map(len, each_points)])
        cells = np.vstack([x + first for x, first in zip(each_cells, firsts, strict=False)])
        points, (values, marks) = np.vstack(each_points), np.vstack(each_fields).T
        _add_surface(panel, points, cells, _colours(picture, scale, values, 3))
        outline = _visible(_contour(points, cells, marks - 0.5), points[cells])
        for colour, width in (("white", 2.2), (_INK, 1.1)):  # the halo shows on dark red
            lines = LineCollection(list(outline), color=colour, linewidth=width, capstyle="round")
            panel.add_collection(lines)


def _colours(picture: Picture, scale: Scale, values: np.ndarray, order: int) -> np.ndarray:
    if not picture.values:
        return to_rgba_array([picture.colour]).repeat(len(values), 0)
    colours = scale.colours(order).with_extremes(bad=_MISSING)
    return colours(Normalize(scale.low, scale.high)(np.ma.masked_invalid(values)))


def _refined(shape: Shape, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, the cells and the fields. The scheme keeps the given vertices as they are."""
    mesh = shape.to_pyvista()
    mesh.point_data["fields"] = fields
    if mesh.n_cells < _COARSE and np.isfinite(fields).all() and mesh.is_manifold:
        mesh = mesh.subdivide(1, "butterfly")
    points, cells = np.asarray(mesh.points), mesh.regular_faces
    if shape.encloses():  # its far side is hidden
        normals = cell_vectors(points, cells) * np.sign(shape.volume().item())
        cells = cells[normals[:, 2] > -0.3 * np.linalg.norm(normals, axis=1)]
    return points, cells, np.asarray(mesh.point_data["fields"])


def _add_surface(panel: Axes, points: np.ndarray, cells: np.ndarray, colours: np.ndarray) -> None:
    normals = np.zeros(points.shape)
    np.add.at(normals, cells, cell_vectors(points, cells)[:, None])
    normals *= np.sign(normals[:, 2:]) / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
    shades = _AMBIENT + (1 - _AMBIENT) * (normals @ _LIGHT).clip(0, 1)
    # Matplotlib blends the corners' colours, but takes those only through a colour map.
    lit = ListedColormap(colours[:, :3] * shades[:, None])
    order, indices = points[cells, 2].mean(1).argsort(), np.arange(len(points)) + 0.5
    style: dict[str, Any] = {"cmap": lit, "vmin": 0, "vmax": len(points), "shading": "gouraud"}
    panel.tripcolor(*points[:, :2].T, indices, triangles=cells[order], **style)


def _add_lines(
    panel: Axes, points: np.ndarray, shape: Shape, colours: np.ndarray, marks: np.ndarray
) -> None:
    """A curve, with a dark edge where it is marked; or points."""
    if shape.cells is None:
        panel.scatter(points[:, 0], points[:, 1], s=24, color=colours, zorder=3)
        return
    cells = shape.cells.numpy()
    segments, style = points[cells, :2], dict[str, Any](capstyle="round", zorder=3)
    marked = segments[marks[cells].any(1)]
    panel.add_collection(LineCollection(list(marked), color=_INK, linewidth=6, **style))
    panel.add_collection(
        LineCollection(list(segments), color=colours[cells].mean(1), linewidth=3.5, **style)
    )


def _contour(points: np.ndarray, cells: np.ndarray, field: np.ndarray) -> np.ndarray:
    """``(segments, 2, 3)``: where the field is zero."""
    first, second = cells, np.roll(cells, 1, 1)
    crossed = (field[first] > 0) != (field[second] > 0)  # two sides of a triangle, or none
    first, second = first[crossed], second[crossed]
    shares = field[first] / (field[first] - field[second])
    return (points[first] + shares[:, None] * (points[second] - points[first])).reshape(-1, 2, 3)


def _visible(segments: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """``(segments, 2, 2)``: those whose middles no triangle covers."""
    corner, sides = triangles[:, 0], triangles[:, 1:] - triangles[:, :1]
    solid = np.abs(np.linalg.det(sides[..., :2])) > 1e-12 * np.square(sides).sum((1, 2))
    corner, sides = corner[solid], sides[solid]
    inverse, margin = np.linalg.inv(sides[..., :2]), 1e-3 * np.ptp(triangles[..., 2])
    kept, (low, high) = [], (x(triangles[solid, :, :2], axis=1).T for x in (np.min, np.max))
    for batch in np.array_split(segments, 1 + len(segments) * len(corner) // _CELLS_PER_BATCH):
        middles = batch.mean(1)
        x, y = middles[:, :1], middles[:, 1:2]
        own, near = np.nonzero((low[0] <= x) & (x <= high[0]) & (low[1] <= y) & (y <= high[1]))
        arms = middles[own] - corner[near]
        shares = np.einsum("pd,pdk->pk", arms[:, :2], inverse[near])
        inside = (shares >= 0).all(-1) & (shares.sum(-1) <= 1)
        nearer = (shares * sides[near, :, 2]).sum(-1) > arms[:, 2] + margin
        kept.append(np.delete(batch, own[inside & nearer], 0)[..., :2])
    return np.concatenate(kept)
