"""What all matplotlib charts share: colours, panels, and a legend beneath them."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from torchlong.errors import InputError
from torchlong.messages import counted
from torchlong.viz.labels import drawn

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]  # Okabe and Ito's


class Chart(Figure):
    """Shows itself in a notebook, whether or not pyplot has drawn there before."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


Target: TypeAlias = Figure | tuple[Axes, ...] | None
"""Where to draw: a figure, an axes for each panel, or else a new figure."""


class Sheet(NamedTuple):
    """``within`` is the axes that holds the legend, if the figure is the user's to lay out."""

    figure: Figure
    within: Axes | None = None


def target(figure: Figure | None, ax: Any) -> Target:
    """From the two arguments of a view."""
    if ax is None:
        return figure
    if figure is not None:
        raise InputError("Give either figure or ax, not both.")
    panels = tuple(np.ravel(np.array(ax, object)))
    if not all(isinstance(panel, Axes) for panel in panels):
        raise InputError(f"ax must be one or more matplotlib Axes, not {ax!r}.")
    return panels


def panels_for(
    figure: Target, count: int, columns: int = 0, size: tuple[float, float] = (4.0, 2.9)
) -> tuple[Sheet, list[Axes]]:
    """An empty figure takes the size that the panels need if it is a :class:`Chart`."""
    if isinstance(figure, tuple):
        if len(figure) != count:
            raise InputError(
                f"This chart has {counted(count, 'panel')}, and ax has {len(figure)}. Give an Axes "
                "for each, or a figure."
            )
        return Sheet(figure[0].figure.figure, figure[0]), list(figure)
    columns = min(count, columns or (3 if count == 3 else math.ceil(math.sqrt(count))))
    rows = math.ceil(count / columns)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(FigureClass=Chart, layout="constrained")
    if not isinstance(figure, Figure | SubFigure):
        raise InputError(f"figure must be a matplotlib Figure or SubFigure, not {figure!r}.")
    if isinstance(figure, Chart):
        height = max(3.8 * (count == 1), size[1] * rows) + 0.7
        figure.set_size_inches(max(6.8, size[0] * columns), height)
    elif figure.figure.get_layout_engine() is None:
        figure.figure.set_layout_engine("constrained")  # which alone makes room for the legend
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    return Sheet(figure), panels


def name_axes(panel: Axes, across: str, up: str) -> None:
    panel.set_xlabel(drawn(across, 45))
    panel.set_ylabel(drawn(up, 45))


def add_legend(sheet: Sheet, entries: Sequence[tuple[Any, str]], title: str = "") -> None:
    handles, texts = [x for x, _ in entries], [drawn(x, 36) for _, x in entries]
    figure = sheet.figure
    if sheet.within:
        small = {"fontsize": "x-small", "title_fontsize": "x-small"}
        sheet.within.legend(handles, texts, title=textwrap.fill(drawn(title), 36) or None, **small)
        return
    room = figure.bbox.width / figure.dpi / (0.075 * max(map(len, texts)) + 0.75)
    rows = math.ceil(len(texts) / max(1, int(room)))
    options = {
        "loc": "outside lower center",
        "ncols": math.ceil(len(texts) / rows),
        "frameon": False,
    }
    figure.legend(handles, texts, title=drawn(title) or None, **options)
