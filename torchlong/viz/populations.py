"""Charts of a whole population: its mean curve, survival, ordinal levels and covariates."""

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchlong.errors import NotApplicable
from torchlong.inference.results import Result
from torchlong.model.model import OUTCOME
from torchlong.model.parameters import tensor
from torchlong.viz import labels
from torchlong.viz.charts import COLOURS, Target, add_legend, name_axes, panels_for

_MOST_EFFECTS = 16


def plot_mean_curve(result: Result, table: pd.DataFrame, level: float, figure: Target) -> Figure:
    features, ages = result.columns.features, table.index
    sheet, panels = panels_for(figure, len(features))
    typical = result.average_curve(ages.to_numpy())
    for panel, name in zip(panels, features, strict=True):
        bounds = table[f"{name}_lower"], table[f"{name}_upper"]
        band = panel.fill_between(ages, *bounds, color=COLOURS[0], alpha=0.2, linewidth=0)
        (mean,) = panel.plot(ages, table[name], color=COLOURS[0], linewidth=2.2)
        (line,) = panel.plot(ages, typical[name], "--", color="black")
        name_axes(panel, labels.time_axis(result), name)
    add_legend(
        sheet, [(mean, "population's mean"), (band, f"{level:.0%} band"), (line, "typical subject")]
    )
    return sheet.figure


def plot_survival(result: Result, table: pd.DataFrame, figure: Target) -> Figure:
    sheet, (panel,) = panels_for(figure, 1)
    band = panel.fill_between(
        table.index, table["lower"], table["upper"], step="post", color="0.85", linewidth=0
    )
    (observed,) = panel.step(table.index, table["observed"], where="post", color="black")
    (expected,) = panel.plot(table.index, table["expected"], color=COLOURS[1], linewidth=2.2)
    name_axes(panel, f"{labels.times(result)} since the first visit", "share free of the event")
    panel.set_ylim(0, 1.02)
    add_legend(
        sheet, [(observed, "observed (Kaplan-Meier)"), (band, "its 95% band"), (expected, "model")]
    )
    return sheet.figure


def plot_levels(result: Result, figure: Target) -> Figure:
    """A panel per ordinal feature, with the chances stacked."""
    if not (levels := result.model.noise.levels):
        raise NotApplicable("This fit has no ordinal feature. Fit with --noise-law NAME=ordinal.")
    ages = result.ages(100)
    curves = result.with_trend(result.trajectory.average(ages), ages)
    chances = result.model.noise.chances(result.values[OUTCOME], tensor(curves))
    sheet, panels = panels_for(figure, len(levels))
    for panel, (name, names) in zip(panels, levels.items(), strict=True):
        own = chances[name].numpy().T
        shades = matplotlib.colormaps["Blues"](np.linspace(0.1, 0.7, len(own)))
        panel.stackplot(ages, own, colors=shades, edgecolor="white", linewidth=0.4)
        for level, row, top in zip(names, own, own.cumsum(0), strict=True):
            if row[widest := 5 + row[5:-5].argmax()] > 0.07:
                panel.text(
                    ages[widest],
                    top[widest] - row[widest] / 2,
                    level,
                    ha="center",
                    va="center",
                )
        name_axes(panel, labels.time_axis(result), f"chance of each level of {name}")
        panel.margins(0)
    return sheet.figure


def plot_effects(table: pd.DataFrame, figure: Target) -> Figure:
    """A panel per effect, and in it a row per covariate. Those on the sources are left out."""
    shown = table[~table["effect"].astype(str).str.match("source_")]
    if not (effects := list(shown.groupby("effect", sort=False))[:_MOST_EFFECTS]):
        raise NotApplicable("This fit has no covariates.")
    height = 1.2 + 0.3 * max(len(rows) for _, rows in effects)
    sheet, panels = panels_for(figure, len(effects), size=(4.0, height))
    for panel, (effect, rows) in zip(panels, effects, strict=True):
        places = np.arange(len(rows))
        panel.hlines(places, rows["lower"], rows["upper"], color=COLOURS[0])
        panel.plot(rows["estimate"], places, "o", color=COLOURS[0])
        panel.axvline(0, color="0.6", linewidth=0.7, zorder=0)
        panel.set_yticks(places, [labels.drawn(name, 24) for name in rows["covariate"]])
        panel.set_ylim(len(rows) - 0.5, -0.5)
        name_axes(panel, str(effect), "")
    return sheet.figure
