"""The chart of a plane grid, as the average trajectory deforms it (Bône 2018, figure 1)."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchlong.errors import InputError
from torchlong.shapes.results import ShapeResult
from torchlong.viz import labels
from torchlong.viz.charts import COLOURS, Target, add_legend, name_axes, panels_for
from torchlong.viz.pictures import Course

_CELLS, _FINE = 16, 4  # along the longer side; points per cell


def plot_grid(result: ShapeResult, ages: np.ndarray, figure: Target) -> Figure:
    """The grid is square at the reference time."""
    trajectory = result.shapes
    template = trajectory.deformation.template.numpy()
    if template.shape[1] != 2:
        raise InputError("The grid is for shapes in a plane. In 3D, look at the momenta instead.")
    step = 1.3 * np.ptp(template, axis=0).max() / _CELLS
    halves = np.ceil(np.ptp(template, axis=0) / step / 2 + 1.5)
    middle = (template.min(0) + template.max(0)) / 2
    sides = [
        c + step / _FINE * np.arange(-n * _FINE, n * _FINE + 1)
        for c, n in zip(middle, halves, strict=True)
    ]
    grid = np.stack(np.meshgrid(*sides), -1)
    course = Course(result, "speed", ages.tolist())
    centres, momenta, _, points = (x.numpy() for x in trajectory.frames(ages, grid.reshape(-1, 2)))
    low, high = points.min((0, 1)) - step / 2, points.max((0, 1)) + step / 2
    aspect = float(np.clip((high - low)[1] / (high - low)[0], 0.4, 2))
    columns = 4 if len(ages) != 5 else 5
    sheet, panels = panels_for(figure, len(ages), columns, (3.1, 2.7 * aspect + 0.7))
    reach = np.linalg.norm(momenta, axis=-1).max() / (2.5 * step) or 1.0
    for k, (panel, picture) in enumerate(zip(panels, course.at(ages), strict=True)):
        moved = points[k].reshape(grid.shape)
        lines = [*moved[::_FINE], *moved.swapaxes(0, 1)[::_FINE]]
        panel.add_collection(LineCollection(lines, color="0.72", linewidth=0.6))
        for shape in picture.shapes:
            if shape.cells is None:
                panel.plot(*shape.points.T, "o", color=COLOURS[0], markersize=4)
            else:
                segments = list(shape.points[shape.cells].numpy())
                outline = LineCollection(segments, color=COLOURS[0], linewidth=2, capstyle="round")
                panel.add_collection(outline)
        arrows = {"angles": "xy", "scale_units": "xy", "scale": reach, "width": 0.007}
        field = panel.quiver(*centres[k].T, *momenta[k].T, color=COLOURS[1], zorder=3, **arrows)
        panel.plot(*centres[k].T, ".", color=COLOURS[1], markersize=4)
        panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        panel.set_title(labels.drawn(course.when(ages[k])), fontsize="medium")
        name_axes(panel, f"x ({labels.length(result)})", f"y ({labels.length(result)})")
        panel.label_outer()
    length = labels.round_below(2.5 * step * reach)
    key = labels.drawn(f"{length:g} {labels.rate_unit(result)}")
    panels[-1].quiverkey(
        field, 0.7, 0.04, length, key, labelpos="N", fontproperties={"size": "small"}
    )
    entries = {"average shape": COLOURS[0], "momenta": COLOURS[1]}
    entries[f"square at {course.when(trajectory.reference_time)}"] = "0.72"
    add_legend(sheet, [(Line2D([], [], color=colour), text) for text, colour in entries.items()])
    return sheet.figure
