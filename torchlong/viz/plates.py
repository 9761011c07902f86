"""A gallery of shapes as a matplotlib figure, with its colour bar, ruler and directions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchlong.viz import labels
from torchlong.viz.charts import Chart, Target, panels_for
from torchlong.viz.painting import paint
from torchlong.viz.pictures import Gallery, Picture, view_axes
from torchlong.viz.sides import directions

_WIDTH, _TALLEST_ROW = 7.0, 3.2  # inches: the first is that of a journal's page
_LINE = 0.17  # inches, of text
_FOOT = 5.2  # lines, for the colour bar
_SMALL: dict[str, Any] = {"fontsize": "small", "textcoords": "offset points", "ha": "center"}


def plot_plate(gallery: Gallery, target: Target) -> Figure:
    """All pictures share one scale of length. The layout suits a panel about as wide as a page."""
    pictures = [one for row in gallery.rows for one in row]
    common = view_axes(pictures, True) if gallery.axes is None else gallery.axes
    own_views = any(one.axes is not None for one in pictures)
    boxes = np.stack([_box(one, common if one.axes is None else one.axes) for one in pictures])
    if not own_views:  # then a shift between the pictures shows
        boxes[:] = boxes[:, 0].min(0), boxes[:, 1].max(0)
    extent = np.ptp(boxes, axis=1).max(0)
    extent = np.maximum(extent, 0.25 * extent.max())

    sheet, (panel,) = panels_for(target, 1)
    columns, lettered = max(map(len, gallery.rows)), gallery.anatomical is not None
    lines = max(len(one.caption.splitlines()) for one in pictures) + 0.8 + 2 * lettered * own_views
    margin = 0.09 * max((len(name) + 1 for name in gallery.names), default=0)
    roomy = 1.4 if lettered and own_views else 1.12
    inch = max(roomy * extent[0] * columns / (_WIDTH - margin), extent[1] / _TALLEST_ROW)
    step = np.array([(_WIDTH - margin) * inch / columns, extent[1] + lines * _LINE * inch])
    bottom = -step[1] * len(gallery.rows) - _FOOT * _LINE * inch
    if isinstance(sheet.figure, Chart) and not sheet.within:
        sheet.figure.set_size_inches(
            _WIDTH + 0.1, -bottom / inch + 0.15 + 0.3 * bool(gallery.title)
        )

    places = [(r, c) for r, row in enumerate(gallery.rows) for c in range(len(row))]
    for (row, column), picture, box in zip(places, pictures, boxes, strict=True):
        top = -row * step[1] - lettered * own_views * _LINE * inch
        middle = np.array([(column + 0.5) * step[0], top - extent[1] / 2])
        axes = common if picture.axes is None else picture.axes
        paint(panel, picture, gallery.scale, axes, middle - box.mean(0))
        if own_views and gallery.anatomical is not None:
            _add_directions(panel, gallery.anatomical, axes, middle, np.ptp(box, axis=0))
        under, drop = (middle[0], top - extent[1]), -4 - 12 * lettered * own_views
        panel.annotate(labels.drawn(picture.caption), under, (0, drop), va="top", **_SMALL)
        if gallery.names and not column:
            beside = labels.drawn(gallery.names[row])
            panel.text(0, middle[1], beside, ha="right", va="center", fontsize="small")

    foot = np.array([columns * step[0], bottom + 2.6 * _LINE * inch])
    _add_bar(panel, gallery, (0.3 * foot[0], foot[1], 0.4 * foot[0], 0.7 * _LINE * inch))
    if gallery.unit:
        length = labels.round_below(0.16 * foot[0])
        panel.plot(0.88 * foot[0] + length * np.array([-0.5, 0.5]), [foot[1]] * 2, color="black")
        text = labels.drawn(f"{length:g} {gallery.unit}")
        panel.annotate(text, (0.88 * foot[0], foot[1]), (0, 3), va="bottom", **_SMALL)
    if gallery.anatomical is not None and not own_views:
        centre, size = np.array([0.1 * foot[0], foot[1]]), np.full(2, 1.6 * _LINE * inch)
        for arm in np.diag(size / 2):
            panel.plot(*np.transpose([centre - arm, centre + arm]), color="black", linewidth=0.8)
        _add_directions(panel, gallery.anatomical, common, centre, size)
    panel.set(xlim=(-margin * inch, foot[0]), ylim=(bottom, 0), aspect="equal")
    panel.set_title(labels.drawn(gallery.title), fontsize="medium")
    panel.set_axis_off()
    return sheet.figure


def _box(picture: Picture, axes: np.ndarray) -> np.ndarray:
    """``(2, 2)``: the lowest and the highest, across and up."""
    points = np.vstack([shape.in_3d().points.numpy() for shape in picture.shapes]) @ axes[:2].T
    return np.stack([points.min(0), points.max(0)])


def _add_directions(
    panel: Axes, anatomical: np.ndarray, axes: np.ndarray, middle: np.ndarray, size: np.ndarray
) -> None:
    for sign in (1, -1):
        for letter, way in zip(directions(anatomical, sign * axes), sign * np.eye(2), strict=True):
            place = middle + way * size / 2
            panel.annotate(letter, tuple(place), tuple(7 * way), va="center", color="0.4", **_SMALL)


def _add_bar(panel: Axes, gallery: Gallery, bounds: tuple[float, float, float, float]) -> None:
    scale, order = gallery.scale, max(shape.order for shape in gallery.rows[0][0].shapes)
    colours = ScalarMappable(Normalize(scale.low, scale.high), scale.colours(order))
    place = panel.inset_axes(bounds, transform=panel.transData)
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10])
    bar = panel.figure.colorbar(colours, place, orientation="horizontal", ticks=ticks)
    bar.outline.set_linewidth(0.5)
    place.tick_params(labelsize="small")
    place.set_title(labels.drawn(scale.title), fontsize="small", pad=4)
