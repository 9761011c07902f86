"""The average trajectory of shapes, with a slider for age."""

import math
from collections.abc import Sequence

import numpy as np
import pyvista as pv

from torchlong.data.shape import Shape
from torchlong.models.results import Result
from torchlong.models.shape.trajectory import ShapeTrajectory
from torchlong.viz.display import has_screen, require_opengl

_INK = "#222222"


def plot_trajectory(
    result: Result,
    age: float | None = None,
    plotter: pv.Plotter | None = None,
    off_screen: bool = False,
) -> pv.Plotter:
    """The shape at ``age``, coloured by speed on a fixed scale, and the outline of the earliest."""
    trajectory, name = result.trajectory, result.columns.time
    assert isinstance(trajectory, ShapeTrajectory)
    ages = result.ages(11)
    age = float(ages[len(ages) // 2]) if age is None else age
    first, last = min(ages[0], age), max(ages[-1], age)
    ends = trajectory.average([first, last])
    if plotter is None:
        require_opengl()
        hidden = off_screen or not has_screen()
        plotter = pv.Plotter(off_screen=hidden or None, window_size=[1100, 800])
        plotter.set_background("white")

    fastest = max(speeds.max() for speeds in trajectory.speeds(ages))
    actors = [
        _add_object(plotter, ends[part][0], shapes, fastest, name, index)
        for index, (part, shapes) in enumerate(trajectory.average(ages).items())
    ]

    def show(age: float) -> None:
        sizes = []
        shown = zip(actors, trajectory.average(age).items(), trajectory.speeds(age), strict=True)
        for actor, (part, (shape,)), (speed,) in shown:
            drawn = actor.mapper.dataset
            drawn.points = shape.in_3d().points.numpy()
            drawn.point_data["speed"][:] = speed
            if shape.order == 3:
                drawn.point_data.active_normals = shape.to_pyvista().point_normals
            if size := _size(shape, ends[part][0]):
                sizes.append(f"\n{part}{size}" if len(ends) > 1 else size)
        caption = f"Average shape at {name} {age:.{digits}f}{''.join(sizes)}"
        caption += f"\nGrey: at {name} {first:.{digits}f}"
        plotter.add_text(caption, name="caption", font_size=11, color=_INK, position="upper_left")

    digits = max(0, 2 - math.floor(math.log10(last - first)))
    plotter.add_slider_widget(
        show,
        (first, last),
        value=age,
        title=name,
        pointa=(0.07, 0.1),
        pointb=(0.45, 0.1),
        color=_INK,
        fmt=f"%.{digits}f",
        title_height=0.025,
        slider_width=0.025,
        tube_width=0.004,
        interaction_event="always",
    )
    points = np.vstack([shape.in_3d().points.numpy() for pair in ends.values() for shape in pair])
    _face(plotter, points, trajectory.deformation.template.shape[1] == 2)
    return plotter


def _add_object(
    plotter: pv.Plotter,
    earliest: Shape,
    course: Sequence[Shape],
    fastest: float,
    time: str,
    index: int,
) -> pv.Actor:
    """The actor that the slider moves, beside the outline of the earliest shape."""
    mesh, ghost, order = (
        course[len(course) // 2].to_pyvista(),
        earliest.to_pyvista(),
        earliest.order,
    )
    mesh.point_data["speed"] = np.zeros(mesh.n_points)
    style: dict[str, object] = {
        "line_width": 5,
        "point_size": 14,
        "render_points_as_spheres": order == 1,
    }
    if order == 3:
        style = {"interpolation": "phong", "ambient": 0.25, "diffuse": 0.8}
    actor = plotter.add_mesh(
        mesh,
        name="average" + f" {index + 1}" * bool(index),
        scalars="speed",
        cmap="viridis",
        clim=(0, fastest),
        scalar_bar_args={
            "title": f"speed (mesh units per unit of {time})\n",
            **{"position_x": 0.55, "position_y": 0.05, "width": 0.38, "height": 0.07},
            **{"color": _INK, "fmt": "%.3g", "n_labels": 3},
            **{"title_font_size": 18, "label_font_size": 16},
        },
        **style,
    )
    if order == 3:
        plotter.add_silhouette(ghost, color="#999999", line_width=2)
    else:
        plotter.add_mesh(ghost, color="#999999", line_width=2, point_size=8)
    if order == 1:  # points have no outline to follow, so draw their paths
        paths = np.stack([shape.in_3d().points.numpy() for shape in course], 1)
        segments = np.stack([paths[:, :-1], paths[:, 1:]], 2).reshape(-1, 3)
        plotter.add_mesh(pv.line_segments_from_points(segments), color="#999999", line_width=1)
    return actor


def _size(shape: Shape, earliest: Shape) -> str:
    """The volume or area within, for a shape that is closed."""
    if not shape.encloses():
        return ""
    size, change = shape.volume().abs().item(), (shape.volume() / earliest.volume()).item() - 1
    return f": {'volume' if shape.order == 3 else 'area'} {size:.4g} ({change:+.1%})"


def _face(plotter: pv.Plotter, points: np.ndarray, flat: bool) -> None:
    """Look along the thinnest axis, with the longest across the picture."""
    centre = points.mean(0)
    across, up, _ = np.eye(3) if flat else np.linalg.svd(points - centre, full_matrices=False)[2]
    axes = np.stack([across, up, np.cross(across, up)])
    extent = (points - centre) @ axes.T
    centre, size = centre + (extent.min(0) + extent.max(0)) / 2 @ axes, np.ptp(extent, axis=0)
    plotter.enable_parallel_projection()
    plotter.camera_position = [centre + 3 * size.max() * axes[2], centre, up]
    width, height = plotter.renderer.GetSize()
    plotter.camera.parallel_scale = max(0.75 * size[1], 0.6 * size[0] * height / max(width, 1))
    plotter.reset_camera_clipping_range()
