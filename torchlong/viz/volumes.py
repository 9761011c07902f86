"""The chart of observed beside fitted volumes."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchlong.shapes.rates import own_slopes
from torchlong.shapes.results import ShapeResult
from torchlong.viz import labels
from torchlong.viz.charts import COLOURS, Target, add_legend, name_axes, panels_for

_MOST_LINES, _MOST_DOTS = 100, 3000  # subjects
_SUSPECT = {"color": COLOURS[1], "marker": "x", "markersize": 6, "linestyle": ""}
_OBSERVED = {"color": "0.2", "marker": "o", "markersize": 2.5, "linestyle": ""}


def plot_volumes(result: ShapeResult, objects: dict[str, pd.DataFrame], figure: Target) -> Figure:
    """Two panels for each object's visits: the volumes by age, and the subjects' rates."""
    sheet, panels = panels_for(figure, 2 * len(objects), 2, (4.4, 3.6))
    dimension = result.shapes.deformation.template.shape[1]
    unit, size = labels.length(result, dimension), labels.volume(dimension)
    for (name, visits), left, right in zip(objects.items(), panels[::2], panels[1::2], strict=True):
        _by_age(left, visits, result.suspects)
        _rates(right, visits)
        whose = f" of {name}" * (len(result.settings["objects"]) > 1)
        name_axes(left, labels.time_axis(result), f"{size}{whose} ({unit})")
        rate = f"rate ({unit} {labels.per_time(result)})"
        name_axes(right, f"observed {rate}", f"fitted {rate}")
    entries = [
        (Line2D([], [], **_OBSERVED), "observed"),  # type: ignore[arg-type]
        (Line2D([], [], color=COLOURS[0]), "fitted"),
    ]
    if result.suspect_visits:
        entries.append((Line2D([], [], **_SUSPECT), "suspect visit"))  # type: ignore[arg-type]
    add_legend(sheet, entries)
    return sheet.figure


def _by_age(panel: Axes, visits: pd.DataFrame, suspect: np.ndarray) -> None:
    """Of a large cohort, some subjects, and all who have a suspect visit."""
    names = visits["subject"].unique()
    chosen = {*names[:: math.ceil(len(names) / _MOST_LINES)], *visits["subject"][suspect]}
    shown = visits[visits["subject"].isin(chosen)].sort_values("time")
    lines = [own[["time", "fitted"]].to_numpy() for _, own in shown.groupby("subject")]
    panel.add_collection(LineCollection(lines, color=COLOURS[0], linewidth=0.9, alpha=0.8))
    for rows, style in (
        (shown.drop(visits.index[suspect]), _OBSERVED),
        (visits[suspect], _SUSPECT),
    ):
        panel.plot(rows["time"], rows["observed"], **style)  # type: ignore[arg-type]


def _rates(panel: Axes, visits: pd.DataFrame) -> None:
    rates = pd.DataFrame({x: own_slopes(visits, x)["slope"] for x in ("observed", "fitted")})
    rates = rates[:: math.ceil(len(rates) / _MOST_DOTS)].dropna()
    size = np.clip(1500 / max(1, len(rates)), 5, 25)
    panel.scatter(rates["observed"], rates["fitted"], size, COLOURS[0], alpha=0.8, linewidths=0)
    ends = [rates.min().min(), rates.max().max()]
    panel.plot(ends, ends, color="0.6", linewidth=0.7, zorder=0)
