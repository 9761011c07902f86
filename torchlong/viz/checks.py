"""The charts of a visual predictive check, and of residuals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from torchlong.data.covariates import level_of
from torchlong.viz.charts import COLOURS, Target, add_legend, name_axes, panels_for
from torchlong.viz.labels import drawn

_MOST_ROWS, _REACH = 6, 1.96


def plot_predictive_check(table: pd.DataFrame, time: str, figure: Target) -> Figure:
    """A panel per feature and group: the data's percentiles, over the model's bands."""
    features = table.groupby([x for x in ("feature", "group") if x in table], sort=False)
    across = min(4, table["group"].nunique()) if "group" in table else 0
    sheet, panels = panels_for(figure, len(features), across)
    for panel, ((feature, *group), rows) in zip(panels, features, strict=True):
        for name in group:
            panel.set_title(drawn(level_of(name), 36), fontsize="medium")
            panel.sharey(panels[[x[0] for x, _ in features].index(feature)])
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


def plot_residuals(table: pd.DataFrame, time: str, figure: Target) -> Figure:
    """A row of panels per feature. Of many features, those whose residuals are least normal."""
    features = dict([*table.groupby("feature", sort=False)])
    title = "Lines: the mean, and 1.96 standard deviations to each side, in bins"
    if len(features) > _MOST_ROWS:
        title += f". The {_MOST_ROWS} of {len(features)} features that are least normal"
        worst = sorted(features, key=lambda x: -np.ptp(np.diff(_quantiles(features[x]), axis=0)))
        features = {x: features[x] for x in worst[:_MOST_ROWS]}
    sheet, panels = panels_for(figure, 3 * len(features), 3, (3.4, 2.6))
    dots = dict[str, Any](s=6, color=COLOURS[0], alpha=0.35, linewidths=0, rasterized=True)
    for place, (feature, rows) in enumerate(features.items()):
        *scatters, normal = panels[3 * place : 3 * place + 3]
        axes = {time: rows.iloc[:, 1], f"fitted {feature}": rows["fitted"]}
        for panel, (name, across) in zip(scatters, axes.items(), strict=True):
            panel.scatter(across, rows["residual"], **dots)
            for height in (-_REACH, 0, _REACH):
                panel.axhline(height, color="0.5", linewidth=0.8, linestyle=":")
            bins = across.rank(method="min") * np.clip(len(rows) // 30, 1, 10) // (len(rows) + 1)
            middles, own = across.groupby(bins).median(), rows["residual"].groupby(bins)
            for way in (-_REACH, 0, _REACH):
                (line,) = panel.plot(middles, own.mean() + way * own.std(), color=COLOURS[1])
            name_axes(panel, name, f"standardised residual of {feature}" if name == time else "")
        normal.axline((0, 0), slope=1, color="0.5", linewidth=0.8, linestyle=":")
        normal.scatter(*_quantiles(rows), **dots)
        name_axes(normal, "normal quantile", "")
    add_legend(sheet, [(line, "observed"), (normal.lines[0], "expected")], title)
    return sheet.figure


def _quantiles(rows: pd.DataFrame) -> np.ndarray:
    """``(2, n)``: the normal distribution's, and the residuals'."""
    normal = special.ndtri((np.arange(len(rows)) + 0.5) / len(rows))
    return np.stack([normal, np.sort(rows["residual"])])
