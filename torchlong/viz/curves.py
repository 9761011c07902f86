"""Charts of the curves of a model of numbers: the average, subjects, forecasts and sources."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import stored
from torchlong.data.events import SURVIVAL
from torchlong.data.visit_covariates import CURVE_COLUMNS, visit_design
from torchlong.inference.results import Result
from torchlong.model.quantities import CLASS
from torchlong.validation import check_choice
from torchlong.viz import labels
from torchlong.viz.arguments import need_stages
from torchlong.viz.charts import COLOURS, Target, add_legend, name_axes, panels_for

AXES = ("age", "disease_age")

_BACKGROUND, _HIGHLIGHTED = 150, 4  # subjects
_DOT: dict[str, Any] = {"marker": "o", "markersize": 3.5, "linestyle": ""}
_RUPTURE: dict[str, Any] = {
    "marker": "D",
    "markersize": 6,
    "markerfacecolor": "white",
    "linestyle": "",
    "zorder": 5,
}


def plot_curves(result: Result, subjects: list[str] | None, axis: str, figure: Target) -> Figure:
    """A panel per feature: the average, many subjects in grey, and a few with their data."""
    assert result.data.observed is not None
    _check_axis(result, axis)
    classed = result.model.classes > 1
    chosen = ([] if classed else well_followed(result)) if subjects is None else subjects
    sheet, panels = panels_for(figure, len(result.columns.features))
    table, visits = result.individuals.set_index("subject"), result.visits
    others = table.index[:: math.ceil(len(table) / _BACKGROUND) or 1]
    rows = visits["subject"].isin(others).to_numpy()
    if axis == "age":
        times, curves = _spans(result, table.loc[others], visits[rows])
        shades: Any = (
            [(_class_colour(k), 0.25) for k in table[CLASS][others]] if classed else "0.82"
        )
        for k, panel in enumerate(panels):
            lines = np.stack([times, curves[..., k]], -1)
            panel.add_collection(LineCollection(list(lines), color=shades, linewidth=0.6, zorder=1))
    else:
        ages = _along(result, axis, table.loc[visits["subject"][rows]], visits["time"][rows])
        for panel, seen in zip(panels, result.data.observed[rows].T, strict=True):
            panel.plot(ages, seen, color="0.8", zorder=1, marker="o", markersize=2, linestyle="")

    entries = _add_average(result, panels, axis)
    for index, name in enumerate(chosen):
        own, colour = (visits["subject"] == name).to_numpy(), COLOURS[index % len(COLOURS)]
        seen = visits["time"][own].to_numpy(), result.data.observed[own], _columns_at(result, own)
        _add_subject(result, panels, axis, table.loc[[name]], *seen, colour, name)
        entries.append((Line2D([], [], color=colour), name))
    title = "Lines are fitted and dots observed; other subjects are grey"
    if classed and not chosen:
        title = "Thin lines are subjects, in the colour of their class" * (axis == "age")
    add_legend(sheet, entries, title * bool(len(table)))
    return sheet.figure


def plot_forecasts(
    result: Result,
    history: Cohort,
    effects: pd.DataFrame,
    forecasts: pd.DataFrame,
    level: float,
    axis: str,
    figure: Target,
) -> Figure:
    """Subjects' visits and curves, and beyond the last visit their forecasts with bands."""
    assert history.values is not None
    _check_axis(result, axis)
    subject, time, features = result.columns
    sheet, every = panels_for(
        figure, len(features) + (SURVIVAL in forecasts and SURVIVAL not in features)
    )
    panels = every[: len(features)]
    entries = _add_average(result, panels, axis, forecasts[time].max())
    for panel in every[len(features) :]:
        name_axes(panel, panels[0].get_xlabel(), "chance of survival")
        panel.set_ylim(0, 1.02)
    columns = visit_design(stored(result.settings, CURVE_COLUMNS), history)
    for index, (name, rows) in enumerate(forecasts.groupby(subject, sort=False)):
        own, colour = np.array(history.subjects, object) == name, COLOURS[index % len(COLOURS)]
        mine, times = effects[effects["subject"] == name], history.times[own]
        read = dict(zip(result.model.curve.columns, columns[own].T, strict=True))
        _add_subject(
            result, panels, axis, mine, times, history.values[own], read, colour, str(name)
        )
        across = _along(result, axis, mine, rows[time])
        for panel, feature in zip(every, (*features, SURVIVAL), strict=False):
            band = rows[f"{feature}_lower"], rows[f"{feature}_upper"]
            panel.fill_between(across, *band, color=colour, alpha=0.2, linewidth=0)
            panel.plot(across, rows[feature], "--", color=colour)
        entries.append((Line2D([], [], color=colour), str(name)))
    key = f"Dots are observed and dashes forecast, with {level:.0%} predictive bands"
    add_legend(sheet, entries, key)
    return sheet.figure


def plot_sources(result: Result, numbers: Sequence[int], figure: Target) -> Figure:
    """A row per source and a column per feature."""
    features, ages, trajectory = result.columns.features, result.ages(60), result.trajectory
    columns = len(features) if len(features) < 5 else 3 if len(features) < 7 else 4
    gap = 0 if isinstance(figure, tuple) else -len(features) % columns
    sheet, panels = panels_for(figure, len(numbers) * (len(features) + gap), columns, (2.9, 2.3))
    styles = {-3: ("#762a83", "-"), -1.5: ("#af8dc3", "--"), 0: ("black", "-")}  # red means loss
    styles |= {1.5: ("#7fbf7b", "--"), 3: ("#1b7837", "-")}
    for place, number in enumerate(numbers):
        own = panels[place * (len(features) + gap) :][: len(features) + gap]
        for deviation, (colour, line) in styles.items():
            effects = deviation * (np.array(result.effects) == f"source_{number}")
            each = (
                x.observe(x.table(np.tile(effects, (len(ages), 1))), ages)
                for x in trajectory.members
            )
            curves = np.average([*each], 0, trajectory.shares)
            for panel, feature, values in zip(
                own, features, result.typical_at(curves, ages).T, strict=False
            ):
                panel.plot(ages, values, line, color=colour, linewidth=1.4)
                name_axes(panel, labels.time_axis(result), feature)
        own[0].set_title(f"Source {number}", loc="left", fontsize="medium", fontweight="bold")
        for panel in own[len(features) :]:
            panel.remove()
    texts = (f"{x:+g} SD".replace("-", "−") if x else "average" for x in styles)
    lines = (Line2D([], [], color=colour, linestyle=line) for colour, line in styles.values())
    add_legend(sheet, list(zip(lines, texts, strict=True)))
    return sheet.figure


def well_followed(result: Result) -> list[str]:
    """A few subjects with many visits, spread over the ages."""
    times = result.visits.groupby("subject")["time"]
    names = times.mean()[times.size() >= times.size().quantile(0.6)].sort_values().index
    places = np.linspace(0.1, 0.9, _HIGHLIGHTED) * (len(names) - 1)
    return list(dict.fromkeys(names[places.round().astype(int)])) if len(names) else []


def _check_axis(result: Result, axis: str) -> None:
    check_choice("axis", axis, AXES)
    if axis != "age":
        need_stages(result)


def _add_average(
    result: Result, panels: list[Axes], axis: str, until: float = -np.inf
) -> list[tuple[object, str]]:
    """Also names the axes. Gives the legend's entries."""
    ages, trajectory, visits = result.ages(200), result.trajectory, result.visits
    ages = np.linspace(ages[0], max(ages[-1], until), len(ages))
    if axis != "age" and len(visits):
        rows = result.individuals.set_index("subject").loc[visits["subject"]]
        first, last = np.quantile(_along(result, axis, rows, visits["time"]), [0.002, 0.998])
        ages = np.linspace(first, last, 200)
    across = labels.time_axis(result, None if axis == "age" else f"disease {result.columns.time}")
    styles = [(trajectory, "black", "average")]
    if len(members := trajectory.members) > 1:
        styles = [(x, _class_colour(k), f"class {k}") for k, x in enumerate(members, 1)]
    entries: list[tuple[object, str]] = []
    for own, colour, label in styles:
        for panel, values in zip(panels, result.typical_at(own.average(ages), ages).T, strict=True):
            (line,) = panel.plot(ages, values, color=colour, linewidth=2.2, zorder=3, label=label)
        entries.append((line, label))
    for panel, feature in zip(panels, result.columns.features, strict=True):
        name_axes(panel, across, feature)
    noise, marks = result.model.noise, []
    for panel, logarithmic, limits in zip(panels, noise.logarithmic, noise.limits.T, strict=True):
        if logarithmic:
            panel.set_yscale("log")
            panel.yaxis.set_major_formatter("{x:g}")
        marks += [panel.axhline(x, color="0.4", linestyle=":") for x in limits if np.isfinite(x)]
    entries += [(mark, "censoring limit") for mark in marks[:1]]
    if len(ruptures := trajectory.knot_times[1:-1]):
        for panel, values in zip(panels, result.typical_average(ruptures).T, strict=True):
            (mark,) = panel.plot(ruptures, values, color="black", **_RUPTURE)
        entries.append((mark, "rupture"))
    return entries


def _class_colour(number: int) -> str:
    return COLOURS[(number - 1) % len(COLOURS)]


def _add_subject(
    result: Result,
    panels: list[Axes],
    axis: str,
    effects: pd.DataFrame,
    times: np.ndarray,
    values: np.ndarray,
    columns: dict[str, np.ndarray],
    colour: str,
    name: str,
) -> None:
    """One subject's observations, their curve, and any ruptures that fall among them.

    ``columns`` are those that the curve reads, at each visit.
    """
    ruptures = effects.filter(regex=r"^rupture_time(_\d+)?$").to_numpy(float).ravel()
    ruptures = ruptures[(ruptures >= times.min()) & (ruptures <= times.max())]
    grid = np.linspace(times.min(), times.max(), 80)
    order = np.argsort(times, kind="stable")
    latest = order[np.searchsorted(times[order], grid, "right") - 1]
    rows = effects.iloc[[0] * len(grid)].assign(**{k: x[latest] for k, x in columns.items()})
    curves = result.typical_at(result.trajectory.observe(rows, grid), grid)
    for panel, seen, curve in zip(panels, values.T, curves.T, strict=True):
        panel.plot(_along(result, axis, effects, grid), curve, color=colour, zorder=4, label=name)
        panel.plot(_along(result, axis, effects, times), seen, color=colour, zorder=4, **_DOT)
    if len(ruptures):
        turns = result.typical_at(
            result.trajectory.observe(effects.iloc[[0] * len(ruptures)], ruptures), ruptures
        )
        for panel, heights in zip(panels, turns.T, strict=True):
            panel.plot(_along(result, axis, effects, ruptures), heights, color=colour, **_RUPTURE)


def _columns_at(result: Result, visits: np.ndarray) -> dict[str, np.ndarray]:
    design = np.asarray(result.data.visit_design)
    return {name: design[visits, k] for k, name in enumerate(result.model.curve.columns)}


def _along(result: Result, axis: str, effects: pd.DataFrame, times: object) -> np.ndarray:
    """Times on the chosen axis. ``effects`` has one row, or one for each."""
    times = np.array(times, float)
    if axis == "age":
        return times
    rows = effects.iloc[[0] * len(times)] if len(effects) == 1 else effects
    return result.trajectory.ages_on_average(rows, times)


def _spans(
    result: Result, effects: pd.DataFrame, visits: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's curve from the first visit to the last: ``(subjects, 40, ...)``."""
    if effects.empty:
        return np.zeros((0, 40)), np.zeros((0, 40, len(result.columns.features)))
    spans = visits.groupby("subject")["time"].agg(["min", "max"]).loc[effects.index]
    times = np.linspace(spans["min"].to_numpy(), spans["max"].to_numpy(), 40, axis=1)
    rows = result.rows_at(effects.index.repeat(40), times.ravel(), result.individuals)
    curves = result.trajectory.observe(rows, times.ravel())
    return times, result.typical_at(curves, times.ravel()).reshape(*times.shape, -1)
