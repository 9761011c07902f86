"""The chart of a visual predictive check."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from torchlong.viz.charts import COLOURS, Target, add_legend, name_axes, panels_for


def plot_predictive_check(table: pd.DataFrame, time: str, figure: Target) -> Figure:
    """A panel per feature: the data's percentiles, over the bands that the model expects."""
    features = table.groupby("feature", sort=False)
    sheet, panels = panels_for(figure, len(features))
    for panel, (feature, rows) in zip(panels, features, strict=True):
        for percentile, own in rows.groupby("percentile"):
            colour, middle = COLOURS[int(percentile == 50)], percentile == 50
            label = "median" if middle else "10th and 90th percentiles" if percentile < 50 else None
            panel.fill_between(
                own["time"], own["lower"], own["upper"], color=colour, alpha=0.22, linewidth=0
            )
            line = dict[str, Any](color=colour, markersize=3.5, label=label)
            panel.plot(own["time"], own["observed"], "o-" if middle else "o--", **line)
        name_axes(panel, time, str(feature))
    entries = list(zip(*panels[0].get_legend_handles_labels(), strict=True))
    add_legend(sheet, entries, "Lines are observed; bands hold 95% of simulated cohorts")
    return sheet.figure
