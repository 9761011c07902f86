"""The average trajectory of shapes, with a slider for age."""

import math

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
    earliest, latest, shown = trajectory.average([first, last, age])
    if plotter is None:
        require_opengl()
        hidden = off_screen or not has_screen()
        plotter = pv.Plotter(off_screen=hidden or None, window_size=[1100, 800])
        plotter.set_background("white")

    mesh, surface = shown.to_pyvista(), shown.order == 3
    mesh.point_data["speed"] = trajectory.speeds(age)[0]
    style: dict[str, object] = {
        "line_width": 5,
        "point_size": 14,
        "render_points_as_spheres": shown.order == 1,
    }
    if surface:
        style = {"interpolation": "phong", "ambient": 0.25, "diffuse": 0.8}
    actor = plotter.add_mesh(
        mesh,
        name="average",
        scalars="speed",
        cmap="viridis",
        clim=(0, trajectory.speeds(ages).max()),
        scalar_bar_args={
            "title": f"speed (mesh units per unit of {name})\n",
            **{"position_x": 0.55, "position_y": 0.05, "width": 0.38, "height": 0.07},
            **{
                "color": _INK,
                "fmt": "%.3g",
                "n_labels": 3,
                "title_font_size": 18,
                "label_font_size": 16,
            },
        },
        **style,
    )
    ghost = earliest.to_pyvista()
    if surface:
        plotter.add_silhouette(ghost, color="#999999", line_width=2)
    else:
        plotter.add_mesh(ghost, color="#999999", line_width=2, point_size=8)
    if shown.order == 1:  # points have no outline to follow, so draw their paths
        paths = np.stack([shape.in_3d().points.numpy() for shape in trajectory.average(ages)], 1)
        segments = np.stack([paths[:, :-1], paths[:, 1:]], 2).reshape(-1, 3)
        plotter.add_mesh(pv.line_segments_from_points(segments), color="#999999", line_width=1)

    def show(age: float) -> None:
        shape = trajectory.average(age)[0]
        drawn = actor.mapper.dataset
        drawn.points = shape.in_3d().points.numpy()
        drawn.point_data["speed"][:] = trajectory.speeds(age)[0]
        if surface:
            drawn.point_data.active_normals = shape.to_pyvista().point_normals
        caption = f"Average shape at {name} {age:.{digits}f}{_size(shape, earliest)}"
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
    _face(
        plotter, np.vstack([ghost.points, latest.to_pyvista().points]), shown.points.shape[1] == 2
    )
    return plotter


def _size(shape: Shape, earliest: Shape) -> str:
    """The volume or area within, for a shape that is closed."""
    if shape.cells is None or shape.order != shape.points.shape[1]:
        return ""
    vectors = shape.elements()[1]
    if vectors.sum(0).norm() > 0.01 * vectors.norm(dim=1).sum():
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
