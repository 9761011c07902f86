"""What all pyvista views share: a plotter, shapes in colour, text, a colour bar and the camera."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pyvista as pv
from matplotlib.ticker import MaxNLocator
from vtkmodules.vtkRenderingAnnotation import vtkScalarBarActor

from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.viz.display import has_screen, require_opengl
from torchlong.viz.labels import drawn, round_below
from torchlong.viz.pictures import Scale
from torchlong.viz.sides import directions

INK, GREY = "#222222", "#8a8a8a"
FONT = str(
    Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
)  # VTK's own lacks signs


def stage(plotter: pv.Plotter | None, off_screen: bool, size: tuple[float, float]) -> pv.Plotter:
    """The user's plotter, or else a new one of about that many pixels."""
    require_opengl()
    if plotter is not None and not isinstance(plotter, pv.BasePlotter):
        raise InputError(f"plotter must be a pyvista Plotter, not {plotter!r}.")
    if plotter is None:
        hidden = off_screen or not has_screen()
        window = [16 * round(x / 16) for x in size]
        with pv.vtk_verbosity("error"):  # VTK warns of a missing screen, and then does without
            plotter = pv.Plotter(off_screen=hidden or None, window_size=window)
        plotter.set_background("white")
    return plotter


def ink(plotter: pv.Plotter) -> str:
    return INK if sum(plotter.background_color.float_rgb) > 1.5 else "#eeeeee"


def pixels(plotter: pv.Plotter) -> np.ndarray:
    """The width and height of the subplot that is being drawn into."""
    left, bottom, right, top = plotter.renderer.viewport
    return np.array(plotter.window_size) * [right - left, top - bottom]


def font_size(plotter: pv.Plotter) -> int:
    return int(np.clip(pixels(plotter)[0] / 52, 11, 26))


def add_shape(
    plotter: pv.Plotter,
    mesh: pv.PolyData,
    order: int,
    values: np.ndarray | None,
    scale: Scale,
    **style: Any,
) -> pv.Actor:
    """The actor draws ``mesh`` itself, with ``values`` as its point data, so it follows changes."""
    if order == 3:
        style = {
            "interpolation": "phong",
            "ambient": 0.42,
            "diffuse": 0.65,
            "specular": 0.08,
        } | style
        mesh.point_data.active_normals = normals(mesh)
    else:
        size = font_size(plotter)
        style = {"line_width": size / 4, "point_size": 0.7 * size, "lighting": order == 1} | style
        style["render_points_as_spheres"] = order == 1
    if values is not None:
        mesh.point_data["values"] = np.array(values)
        style |= {
            "scalars": "values",
            "cmap": scale.colours(order),
            "clim": (scale.low, scale.high),
            "color": None,
        }
    return plotter.add_mesh(mesh, show_scalar_bar=False, nan_color=GREY, render=False, **style)


def normals(mesh: pv.PolyData) -> np.ndarray:
    return mesh.compute_normals(cell_normals=False, consistent_normals=False)["Normals"]


def add_outline(plotter: pv.Plotter, shape: Shape) -> None:
    if shape.order == 3:
        # Its far side alone, which shows as a halo and veils nothing.
        side = ("front" if shape.volume() > 0 else "back") if shape.encloses() else None
        style: dict[str, Any] = {"color": GREY, "opacity": 0.3, "lighting": False, "culling": side}
        plotter.add_mesh(shape.to_pyvista(), render=False, **style)
    else:
        plotter.add_mesh(shape.to_pyvista(), color=GREY, line_width=1.5, point_size=6, render=False)


def add_text(plotter: pv.Plotter, text: str, place: Any, across: str, up: str, size: int) -> Any:
    """At a point in space, or at two shares of the view's width and height."""
    if len(place) == 3:
        actor = pv.Label(drawn(text), position=place)
    else:
        actor = pv.Text(drawn(text), position=place)
        actor.GetPositionCoordinate().SetCoordinateSystemToNormalizedViewport()
    actor.prop.font_size, actor.prop.color = size, ink(plotter)
    actor.prop.set_font_file(FONT)
    actor.prop.justification_horizontal, actor.prop.justification_vertical = across, up
    actor.prop.SetLineSpacing(1.2)
    plotter.add_actor(actor, reset_camera=False, pickable=False, render=False)
    return actor


def add_bar(plotter: pv.Plotter, scale: Scale, order: int, middle: float, width: float) -> None:
    """Along the bottom. It is no actor's own, so other views in the plotter keep their scales."""
    size, bar, height = font_size(plotter), vtkScalarBarActor(), pixels(plotter)[1]
    table = pv.LookupTable(cmap=scale.colours(order), scalar_range=(scale.low, scale.high))
    bar.SetLookupTable(table)
    bar.SetOrientationToHorizontal()
    bar.SetMaximumNumberOfColors(256)
    bar.DrawTickLabelsOff()  # its own overlap the bar unless they fall on its ends
    bar.SetBarRatio(1)
    bar.SetTextPad(0)
    bar.SetPosition(middle - width / 2, 1.85 * size / height)
    bar.SetPosition2(width, 0.8 * size / height)
    plotter.add_actor(bar, reset_camera=False, pickable=False, render=False)
    for tick in MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(scale.low, scale.high):
        if abs(share := (tick - scale.low) / (scale.high - scale.low) - 0.5) < 0.5001:
            place, text = (middle + width * share, 0.45 * size / height), f"{tick:.3g}"
            add_text(plotter, text.replace("-", "−"), place, "center", "bottom", round(0.85 * size))
    add_text(plotter, scale.title, (middle, 3.1 * size / height), "center", "bottom", size)


def look(
    plotter: pv.Plotter, axes: np.ndarray, points: np.ndarray, margins: tuple[float, float, float]
) -> None:
    """Fit the points between margins in pixels: left, top and bottom."""
    local, (left, top, bottom) = points @ axes.T, margins
    size, view = np.ptp(local, axis=0), pixels(plotter)
    room = np.maximum(view - [left, top + bottom], view / 4)
    zoom = float((0.95 * room / np.maximum(size[:2], 1e-6 * size.max())).min())
    shift = np.array([-left, top - bottom, 0]) / (2 * zoom)
    centre = ((local.min(0) + local.max(0)) / 2 + shift) @ axes
    plotter.renderer.enable_parallel_projection()
    plotter.camera_position = [centre + 3 * size.max() * axes[2], centre, axes[1]]
    plotter.camera.parallel_scale = view[1] / (2 * zoom)
    plotter.reset_camera_clipping_range()


def add_ruler(plotter: pv.Plotter, unit: str, height: float) -> None:
    """A round length at the right, so many lines of text up. It zooms with the shapes."""
    camera, view, size = plotter.camera, pixels(plotter), font_size(plotter)
    pixel, across = 2 * camera.parallel_scale / view[1], np.cross(camera.direction, camera.up)
    length = round_below(0.13 * view[0] * pixel)
    shift = 0.39 * view[0] * across + (height * size - view[1] / 2) * np.array(camera.up)
    middle = np.array(camera.focal_point) + pixel * shift
    line = pv.Line(middle - length / 2 * across, middle + length / 2 * across)
    plotter.add_mesh(line, color=ink(plotter), line_width=2, reset_camera=False, render=False)
    above = middle + 0.3 * size * pixel * np.array(camera.up)
    add_text(plotter, f"{length:g} {unit}", above, "center", "bottom", round(0.85 * size))


def add_compass(
    plotter: pv.Plotter, anatomical: np.ndarray | None, axes: np.ndarray, lines: float
) -> None:
    """Any known directions, at the left and so many lines of text up. They turn with the shapes."""
    if anatomical is None:
        return
    camera, view, size = plotter.camera, pixels(plotter), font_size(plotter)
    pixel = 2 * camera.parallel_scale / view[1]
    corner = np.append([1.5 * size, lines * size] - view / 2, 0)
    origin = np.array(camera.focal_point) + pixel * corner @ axes
    for letter, direction in zip(directions(anatomical, axes), axes[:2], strict=True):
        tip = origin + 1.5 * size * pixel * direction
        line = pv.Line(origin, tip)
        plotter.add_mesh(line, color=ink(plotter), line_width=2, reset_camera=False, render=False)
        add_text(plotter, letter, tip + 0.7 * size * pixel * direction, "center", "center", size)
