"""Rows of shapes side by side in one scene: ages, sources, a subject's visits, and tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyvista as pv

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.inference.results import Result
from torchlong.shapes.residuals import gaps_across
from torchlong.shapes.results import ShapeResult
from torchlong.shapes.space import Objects
from torchlong.viz import labels, scenes
from torchlong.viz.charts import COLOURS
from torchlong.viz.ellipsoids import ANISOTROPY, ellipsoids, has_ellipsoids, oblique_axes
from torchlong.viz.pictures import (
    Course,
    Gallery,
    Picture,
    Scale,
    sizes,
    source_pictures,
    view_axes,
)
from torchlong.viz.sides import anatomical_axes

_MOST_VISITS, _MOST_WIRES = 6, 800
_WIDEST, _TALLEST, _CELL = 1500, 1100, 250  # pixels


def ages(result: ShapeResult, times: np.ndarray, colour: Any) -> Gallery:
    course = Course(result, colour, times.tolist())
    return Gallery([course.at(times)], course.scale, unit=course.unit, anatomical=course.anatomical)


def sources(result: ShapeResult, numbers: Sequence[int]) -> Gallery:
    rows, scale = source_pictures(result, numbers, (-3, -1.5, 0, 1.5, 3))
    rows[:-1] = [[one._replace(caption="") for one in row] for row in rows[:-1]]
    captions = [f"source {number}" for number in numbers]
    return Gallery(
        rows, scale, captions, unit=labels.length(result), anatomical=anatomical_axes(result)
    )


def tensors(result: Result, times: np.ndarray, subjects: list[str]) -> Gallery:
    if not has_ellipsoids(result):
        raise InputError("Only an spd model of 2 × 2 or 3 × 3 matrices has ellipsoids to draw.")
    digits, table = labels.decimals(np.ptp(times)), result.individuals.set_index("subject")
    curves = [result.trajectory.average(times)]
    curves += [result.trajectory.observe(table.loc[[x] * len(times)], times) for x in subjects]
    rows = [
        ellipsoids(result, result.typical_at(curve, times), [""] * len(times)) for curve in curves
    ]
    rows[-1] = [
        one._replace(caption=f"{one.caption}\n{labels.when(result, time, digits)}")
        for one, time in zip(rows[-1], times, strict=True)
    ]
    names = ["average", *(labels.short(x, 16) for x in subjects)] if subjects else ()
    return Gallery(rows, ANISOTROPY, names, oblique_axes(result))


def subject(
    result: ShapeResult,
    seen: Cohort,
    fits: Objects,
    ahead: dict[float, list[tuple[Shape, np.ndarray]]],
) -> Gallery:
    """Visits in the model's frame, and then the forecasts ``ahead`` with their deviations."""
    trajectory = result.shapes
    count = min(len(seen), _MOST_VISITS)
    shown = np.linspace(0, len(seen) - 1, count).round().astype(int).tolist()
    seen, fitted = seen.select(shown), [[shapes[k] for k in shown] for shapes in fits.values()]
    digits, above, below = labels.decimals(np.ptp([*seen.times, *ahead])), [], []

    def caption(shapes: Sequence[Shape], time: float) -> str:
        return "\n".join([labels.when(result, time, digits), *sizes(result, shapes)])

    for visit, shapes in enumerate(zip(*fitted, strict=True)):
        observed, paired = seen.shapes_of(visit), (part.paired for part in trajectory.parts)
        gaps = [np.linalg.norm(x, axis=1) for x in map(gaps_across, shapes, observed, paired)]
        above.append(Picture(shapes, overlay=[*filter(None, observed)]))
        below.append(Picture(shapes, gaps, caption(shapes, seen.times[visit])))
    for time, objects in ahead.items():
        shapes, deviations = zip(*objects, strict=True)
        above.append(Picture(shapes, colour=COLOURS[5]))
        below.append(Picture(shapes, deviations, caption(shapes, time) + "\nforecast"))
    most = np.nanquantile(np.concatenate([x for one in below for x in one.values or ()]), 0.995)
    scale = Scale(f"error or SD ({labels.length(result)})", "viridis", 0, most or 1.0)
    who = labels.short(seen.subjects[0], 16)
    key = f"{who}\nobserved: orange\nfitted: grey\nforecast: blue"
    captions = [key, "error of the fit;\nSD of the forecast"]
    return Gallery(
        [above, below],
        scale,
        captions,
        unit=labels.length(result),
        anatomical=anatomical_axes(result),
    )


def plot_gallery(gallery: Gallery, plotter: pv.Plotter | None, off_screen: bool) -> pv.Plotter:
    rows, scale, names, axes, unit, anatomical, _ = gallery
    everything = [one for row in rows for one in row]
    axes = view_axes(everything, True) if axes is None else axes
    every_shape = (x for one in everything for x in (*one.shapes, *one.overlay))
    local = np.vstack([x.in_3d().points.numpy() for x in every_shape]) @ axes.T
    low, high = local.min(0), local.max(0)
    extent = np.maximum(high - low, 0.25 * (high - low).max())

    # Text keeps its size in pixels, and the shapes take the room that it leaves.
    columns, lines = len(rows[0]), max(len(one.caption.splitlines()) for one in everything)
    between = max((len(one.caption.splitlines()) for row in rows[:-1] for one in row), default=0)
    left = 0.6 * max((len(x) + 2 for name in names for x in name.splitlines()), default=0)
    tallest = ((_TALLEST - 200) / len(rows) - 30 * between) * extent[0] / extent[1]
    cell = max(80, min(_CELL, (_WIDEST - 22 * left) / columns, 1.3 * tallest))
    height = min(len(rows) * (cell * extent[1] / extent[0] + 30 * between), _TALLEST - 200)
    window = max(900, columns * cell + 22 * left), max(height, 120 * len(rows)) + 34 * lines + 140
    plotter = scenes.stage(plotter, off_screen, window)
    size, view = scenes.font_size(plotter), scenes.pixels(plotter)
    letters = max(len(x) for one in everything for x in one.caption.split("\n"))
    small = int(np.clip((view[0] - left * size) / columns / (0.66 * letters + 1), 7, size))
    margins = left * size, 0.5 * size, 1.5 * small * lines + 5.5 * size
    room = np.maximum(view - [margins[0], margins[1] + margins[2]], view / 4)
    pitch, text = 0.95 * room / [columns, len(rows)], np.array([0, 1.5 * small * between])
    zoom = (0.9 * np.maximum(pitch - text, pitch / 3) / extent[:2]).min()
    step = np.array([1, -1]) * pitch / zoom

    def place(row: int, column: int, x: float, y: float) -> np.ndarray:
        return np.array([x + column * step[0], y + row * step[1], 0]) @ axes

    middle = (low + high) / 2
    for r, row in enumerate(rows):
        for c, picture in enumerate(row):
            _add_picture(plotter, picture, scale, place(r, c, 0, 0))
            under = place(r, c, middle[0], low[1] - 0.5 * small / zoom) + middle[2] * axes[2]
            scenes.add_text(plotter, picture.caption, under, "center", "top", small)
        beside = place(r, 0, middle[0] - step[0] / 2, middle[1]) + middle[2] * axes[2]
        scenes.add_text(plotter, names[r] if names else "", beside, "right", "center", size)
    scenes.add_bar(plotter, scale, max(x.order for x in rows[0][0].shapes), 0.5, 0.4)
    first = middle + np.array([*(-step / 2 - text / zoom / 2), 0])
    corners = np.stack([first, first + np.array([*step * [columns, len(rows)], 0])])
    scenes.look(plotter, axes, corners @ axes, margins)
    if unit:
        scenes.add_ruler(plotter, unit, 2)
    scenes.add_compass(plotter, anatomical, axes, 1.5)
    return plotter


def _add_picture(plotter: pv.Plotter, picture: Picture, scale: Scale, shift: np.ndarray) -> None:
    for index, shape in enumerate(picture.shapes):
        mesh = shape.to_pyvista().translate(shift)
        values = picture.values[index] if picture.values else None
        opacity = 0.6 if picture.overlay and shape.order == 3 else 1
        look = {"color": picture.colour, "opacity": opacity}
        scenes.add_shape(plotter, mesh, shape.order, values, scale, **look)
    for shape in picture.overlay:
        mesh = shape.to_pyvista().translate(shift)
        style: dict[str, Any] = {"line_width": 1.5, "point_size": 7}
        if shape.order == 3:
            style = {"style": "wireframe", "line_width": 1, "lighting": False, "culling": "back"}
            if mesh.n_cells > _MOST_WIRES:
                mesh = mesh.decimate(1 - _MOST_WIRES / mesh.n_cells)
        scenes.add_shape(plotter, mesh, shape.order, None, scale, color=COLOURS[1], **style)
