"""One subject against the fitted cohort, on one page."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from torchlong.data.covariates import from_design, level_of, stored
from torchlong.errors import InputError
from torchlong.shapes import rates
from torchlong.shapes.maps.questions import fitted_design, has_ages
from torchlong.shapes.maps.subjects import DEPARTURE, DEPARTURE_P
from torchlong.shapes.maps.vertices import Map
from torchlong.shapes.norms import norm_design, volume_norm
from torchlong.shapes.results import ShapeResult
from torchlong.viz import labels
from torchlong.viz.charts import COLOURS, Chart, name_axes
from torchlong.viz.labels import number
from torchlong.viz.maps import map_gallery
from torchlong.viz.pictures import Scale
from torchlong.viz.plates import plot_plate
from torchlong.viz.studies import bounded, volume_rate_unit

_PAGE = 8.27, 10.5  # inches, which fit both A4 and US letter
_LEAST_RANGE = 4.0  # of the colours, in standard deviations


def plot_patient(
    result: ShapeResult, theirs: ShapeResult, name: str, found: Map, figure: Figure | None
) -> Figure:
    """``theirs`` is the result that has the subject, and ``found`` is their map."""
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(FigureClass=Chart, layout="constrained", figsize=_PAGE)
        figure.set_layout_engine("constrained", rect=(0.04, 0.02, 0.92, 0.95))
    if not isinstance(figure, Figure | SubFigure):
        raise InputError(f"figure must be a matplotlib Figure or SubFigure, not {figure!r}.")
    objects, terms = rates.sound_volumes(theirs), fitted_design(theirs).loc[[name]]
    grid = figure.add_gridspec(3, len(objects))
    values = from_design(stored(result.settings), terms.to_numpy()).iloc[0]
    like = ["this age"] * has_ages(result) + [f"{k}={level_of(x)}" for k, x in values.items()]
    others = (result.individuals["subject"] != name).sum()
    lines = [f"Compared with what {others} fitted subjects predict for {', '.join(like) or 'all'}."]
    for column, (part, visits) in enumerate(objects.items()):
        panel, own = figure.add_subplot(grid[1, column]), visits[visits["subject"] == name]
        words = _volumes(panel, result, part, own.sort_values("time"), terms)
        whose = f"{part}: " * (len(objects) > 1)
        lines.append(whose + _rate(theirs, part, name) + words)
        panel.set_title(labels.drawn(part) * (len(objects) > 1), fontsize="medium")
    lines += [
        _departure(figure.add_subplot(grid[2, :]), result, found),
        "For research, not for diagnosis.",
    ]
    (head := figure.add_subplot(grid[0, :])).set_axis_off()
    head.set_title(labels.drawn(f"Subject {name}"), loc="left", fontweight="bold")
    text = "\n".join(textwrap.fill(labels.drawn(line, 600), 100) for line in lines)
    grid.set_height_ratios([0.27 * len(text.splitlines()), 3.3, 4.5])
    head.text(0, 0.97, text, va="top", fontsize=9.5, linespacing=1.5).set_in_layout(False)
    return figure.figure


def _rate(theirs: ShapeResult, part: str, name: str) -> str:
    row = theirs.individuals[theirs.individuals["subject"] == name]
    ends = {x: rates.column_for(theirs, rates.RATE + x, part) for x in ("", "_lower", "_upper")}
    text = number(row[ends[""]].item())
    if ends["_lower"] in row:  # older runs have no bounds
        (text,) = bounded(pd.DataFrame({f"rate{end}": row[x] for end, x in ends.items()}), "rate")
    return f"The fitted rate is {text} {volume_rate_unit(theirs)}."


def _volumes(
    panel: Axes, result: ShapeResult, part: str, visits: pd.DataFrame, terms: pd.DataFrame
) -> str:
    """It draws them within the usual range of slopes, and says where theirs lies in it."""
    dimension, times = result.shapes.deformation.template.shape[1], visits["time"].to_numpy()
    panel.plot(times, visits["observed"], "o", color="0.2", markersize=4, label="observed")
    panel.plot(times, visits["fitted"], color=COLOURS[1], label="fitted")
    unit = labels.length(result, dimension)
    name_axes(panel, labels.time_axis(result), f"{labels.volume(dimension)} ({unit})")
    panel.spines[["top", "right"]].set_visible(False)
    lines = rates.lines_of(terms.index.to_series(), visits, visits["observed"])
    norm, words = volume_norm(result, part, terms.index[0]), ""
    if norm and lines.followed[0]:
        design = norm_design(result, visits, terms)
        sound, (centile,) = visits.dropna(subset="observed"), norm.centiles(design, lines)
        start = sound["observed"].mean() + lines.slopes[0, 0] * (times[0] - sound["time"].mean())
        slopes = norm.quantiles(design, lines, [0.025, 0.5, 0.975])[0]
        low, usual, high = start + np.outer(slopes, times - times[0])
        panel.plot(times, usual, "--", color=COLOURS[0], label="expected")
        panel.fill_between(
            times, low, high, color=COLOURS[0], alpha=0.15, linewidth=0, label="95% of slopes"
        )
        words = (
            f" The observed slope is {number(lines.slopes[0, 0])}, where {number(slopes[1])} is "
            f"expected. That is at centile {centile:.{int(not 1 < centile < 99)}f}, "
            "and a low one is fast loss."
        )
        if not 2.5 < centile < 97.5:
            words += " The fitted rate assumes that they are like the others, so go by the slope."
    panel.legend(fontsize="x-small", frameon=False, loc="lower left")
    return words


def _departure(panel: Axes, result: ShapeResult, found: Map) -> str:
    """It draws that, or else the subject's rate."""
    if DEPARTURE not in found.arrays:
        plot_plate(map_gallery(result, found), (panel,))
        return "The map is their fitted rate. To compare it needs two visits, and more subjects."
    departures, p_values = found.arrays[DEPARTURE], found.arrays[DEPARTURE_P]
    marked = found._replace(arrays=found.arrays | {"region": p_values <= 0.05})
    title = "departure from the expected rate (standard deviations)"
    scale = Scale.signed(title, max(_LEAST_RANGE, np.abs(departures).max()))
    plot_plate(map_gallery(result, marked, DEPARTURE)._replace(scale=scale), (panel,))
    if p_values.min() > 0.05:
        return f"No part of the map departs further than is common (p = {p_values.min():.2g})."
    return (
        "Black lines enclose what departs further than 95% of the subjects do anywhere "
        f"(p = {p_values.min():.2g}). Red is more loss than expected."
    )
