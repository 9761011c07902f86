"""The average trajectory of shapes, with a slider for age; and its control points."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyvista as pv

from torchlong.shapes.results import ShapeResult
from torchlong.viz import labels, scenes
from torchlong.viz.pictures import Course, Picture, Scale, view_axes

_SIZE = (1100, 750)
_ARROW = {"tip_length": 0.28, "tip_radius": 0.09, "shaft_radius": 0.035}


def plot_trajectory(
    result: ShapeResult,
    age: float | None,
    colour: Any,
    plotter: pv.Plotter | None,
    off_screen: bool,
) -> pv.Plotter:
    course = Course(result, colour, [] if age is None else [age])
    plotter = scenes.stage(plotter, off_screen, _SIZE)
    show, size = add_course(plotter, course, 0.74), scenes.font_size(plotter)
    level = 2.2 * size / scenes.pixels(plotter)[1]
    usual = course.last if str(colour) == "shrinkage" else (course.first + course.last) / 2
    look = {"color": scenes.ink(plotter), "slider_width": 0.025, "tube_width": 0.004}
    look |= {"pointa": (0.06, level), "pointb": (0.42, level), "interaction_event": "always"}
    span, value = (course.first, course.last), usual if age is None else age
    slider = plotter.add_slider_widget(show, span, value=value, **look).GetRepresentation()
    slider.ShowSliderLabelOff()
    slider.SetEndCapWidth(0)
    slider.SetSliderLength(0.015)
    for place, end in ((0.06, course.first), (0.42, course.last)):
        text = f"{end:.{course.digits}f}"
        scenes.add_text(plotter, text, (place, 0.2 * level), "center", "bottom", round(0.85 * size))
    scenes.add_text(
        plotter, labels.time_axis(result), (0.24, 1.41 * level), "center", "bottom", size
    )
    return plotter


def add_course(plotter: pv.Plotter, course: Course, bar: float) -> Callable[[float], None]:
    """Draw it over its earliest outline. Gives the function that moves it to an age."""
    path, size = course.at(np.linspace(course.first, course.last, 11)), scenes.font_size(plotter)
    meshes = [shape.to_pyvista() for shape in course.earliest]
    for index, (shape, mesh) in enumerate(zip(course.earliest, meshes, strict=True)):
        name = "average" + f" {index + 1}" * bool(index)
        scenes.add_shape(
            plotter, mesh, shape.order, np.zeros(mesh.n_points), course.scale, name=name
        )
        scenes.add_outline(plotter, shape)
        if shape.order == 1:  # points have no outline to follow, so draw their paths
            places = np.stack([one.shapes[index].in_3d().points.numpy() for one in path], 1)
            ends = np.stack([places[:, :-1], places[:, 1:]], 2).reshape(-1, 3)
            plotter.add_mesh(pv.line_segments_from_points(ends), color=scenes.GREY, line_width=1)
    caption = scenes.add_text(plotter, "", (0.02, 0.97), "left", "top", size)
    note = f"Grey: {course.when(course.first)}"
    scenes.add_text(plotter, note, (0.98, 0.97), "right", "top", size)
    scenes.add_bar(plotter, course.scale, max(x.order for x in course.earliest), bar, 0.38)
    lines = path[0].caption.count("\n") + 1
    scenes.look(
        plotter, view_axes(path, False), _points(path), (0, (1.5 * lines + 2) * size, 6.5 * size)
    )
    scenes.add_ruler(plotter, course.unit, 5)
    scenes.add_compass(plotter, course.anatomical, view_axes(path, False), 6)

    def show(age: float) -> None:
        (picture,) = course.at([age])
        for mesh, shape, values in zip(meshes, picture.shapes, picture.values or (), strict=True):
            mesh.points[:] = shape.in_3d().points.numpy()
            mesh.point_data["values"][:] = values
            if shape.order == 3:
                mesh.point_data["Normals"][:] = scenes.normals(mesh)
        caption.input = labels.drawn(f"Average shape at {picture.caption}")

    return show


def plot_momenta(
    result: ShapeResult, age: float | None, plotter: pv.Plotter | None, off_screen: bool
) -> pv.Plotter:
    """The control points, with arrows along their momenta, about the average shape."""
    trajectory = result.shapes
    age = trajectory.reference_time if age is None else age
    course, frame = Course(result, "speed", [age]), trajectory.frames([age])
    (picture,), width = course.at([age]), trajectory.deformation_width
    centres, momenta = (np.pad(x[0].numpy(), ((0, 0), (0, 3 - x.shape[-1]))) for x in frame[:2])
    sizes = np.linalg.norm(momenta, axis=1)
    unit = labels.rate_unit(result)
    scale = Scale(f"momentum ({unit})", "viridis", 0, sizes.max() or 1.0)
    plotter = scenes.stage(plotter, off_screen, _SIZE)
    for shape in picture.shapes:
        opacity = 0.35 if shape.order == 3 else 1
        scenes.add_shape(
            plotter, shape.to_pyvista(), shape.order, None, scale, color="#aab0ba", opacity=opacity
        )

    cloud = pv.PolyData(centres)
    cloud["arrows"], cloud["values"] = 0.8 * width * momenta / scale.high, sizes
    arrow = pv.Arrow(**_ARROW)
    arrows = cloud.glyph(orient="arrows", scale="arrows", geom=arrow)
    scenes.add_shape(plotter, arrows, 3, arrows["values"], scale, name="momenta")
    dots = cloud.glyph(orient=False, scale=False, geom=pv.Sphere(radius=0.03 * width))
    plotter.add_mesh(dots, color=scenes.ink(plotter), name="control points")

    size = scenes.font_size(plotter)
    title = f"{len(centres)} control points and their momenta at {course.when(age)}"
    scenes.add_text(plotter, title, (0.02, 0.97), "left", "top", size)
    scenes.add_bar(plotter, scale, 3, 0.5, 0.4)
    points = np.vstack([_points([picture]), arrows.points])
    scenes.look(plotter, view_axes([picture], False), points, (0, 3.5 * size, 6 * size))
    scenes.add_ruler(plotter, course.unit, 2)
    scenes.add_compass(plotter, course.anatomical, view_axes([picture], False), 1.5)
    key = labels.round_below(scale.high)
    _add_key(plotter, 0.8 * width * key / scale.high, f"{key:g} {unit}")
    return plotter


def _add_key(plotter: pv.Plotter, length: float, text: str) -> None:
    """An arrow of that length at the upper right, which zooms with the others."""
    camera, view, size = plotter.camera, scenes.pixels(plotter), scenes.font_size(plotter)
    pixel, up = 2 * camera.parallel_scale / view[1], np.array(camera.up)
    across = np.cross(camera.direction, up)
    shift = (view[0] / 2 - size) * across + (view[1] / 2 - 3.2 * size) * up
    tip = np.array(camera.focal_point) + pixel * shift
    arrow = pv.Arrow(start=tip - length * across, direction=across, scale=length, **_ARROW)
    plotter.add_mesh(arrow, color=scenes.ink(plotter), reset_camera=False, render=False, name="key")
    scenes.add_text(
        plotter, text, tip + 0.7 * size * pixel * up, "right", "bottom", round(0.85 * size)
    )


def _points(pictures: list[Picture]) -> np.ndarray:
    return np.vstack([x.in_3d().points.numpy() for one in pictures for x in one.shapes])
