"""The chart of groups' mean change of volume."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import special

from torchlong.shapes import rates
from torchlong.shapes.groups import Groups
from torchlong.shapes.results import ShapeResult
from torchlong.viz import labels
from torchlong.viz.charts import COLOURS, Target, add_legend, name_axes, panels_for

_MOST_BINS, _LEAST_IN_BIN = 8, 3


def plot_groups(
    result: ShapeResult, groups: Groups, table: pd.DataFrame, level: float, figure: Target
) -> Figure:
    """The lines are the table's rates. The points are plain means of the visits, and show bends."""
    objects, colours = rates.sound_volumes(result), dict(zip(groups.levels, cycle(COLOURS)))
    sheet, panels = panels_for(figure, len(objects), size=(4.2, 3.4))
    size = labels.volume(result.shapes.deformation.template.shape[1])
    for panel, (name, visits) in zip(panels, objects.items(), strict=True):
        changes = _changes(visits)
        for row in table[table["object"] == name].to_dict("records"):
            own, colour = (
                changes[changes["subject"].map(groups.members) == row["group"]],
                colours[row["group"]],
            )
            ends = np.array([0, own["since"].quantile(0.97)])
            panel.plot(ends, ends * row["percent"], color=colour)
            band = (ends * row[f"percent_{x}"] for x in ("lower", "upper"))
            panel.fill_between(ends, *band, color=colour, alpha=0.18, linewidth=0)
            _add_means(panel, own, colour, level)
        panel.axhline(0, color="0.6", linewidth=0.7, zorder=0)
        panel.set_title(labels.drawn(name) * (len(objects) > 1), fontsize="medium")
        name_axes(panel, f"{labels.times(result)} since the first visit", f"change of {size} (%)")
        if panel is not panels[0]:
            panel.sharey(panels[0])
    entries = [(Line2D([], [], color=x, marker="o"), name) for name, x in colours.items()]
    add_legend(sheet, entries, groups.name or "")
    return sheet.figure


def _changes(visits: pd.DataFrame) -> pd.DataFrame:
    """Each later visit's, from its subject's first sound one, in percent of the fitted volume."""
    visits = visits.dropna(subset="observed").sort_values("time", kind="stable")
    firsts = visits.groupby("subject").transform("first")
    change = 100 * (visits["observed"] - firsts["observed"]) / firsts["fitted"]
    visits = visits.assign(since=visits["time"] - firsts["time"], change=change)
    bins = min(_MOST_BINS, visits.groupby("subject").size().max() - 1)
    visits = visits[visits["since"] > 0]
    return visits.assign(bin=(bins * visits["since"] / visits["since"].quantile(0.9)).round())


def _add_means(panel: Axes, changes: pd.DataFrame, colour: str, level: float) -> None:
    bins = changes.groupby(["bin", "subject"])[["since", "change"]].mean().groupby("bin")
    means = bins.mean().assign(error=bins["change"].sem(), count=bins.size())
    means = means[means["count"] >= _LEAST_IN_BIN]
    reach = means["error"] * special.stdtrit(means["count"] - 1, (1 + level) / 2)
    panel.errorbar(
        means["since"], means["change"], reach, fmt="o", color=colour, markersize=4, linewidth=0.9
    )
