"""Charts of the average and individual curves of a model of numbers."""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchlong.errors import InputError
from torchlong.models.results import Result

_BACKGROUND, _HIGHLIGHTED = 150, 5  # subjects
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]  # Okabe and Ito's


def plot_curves(result: Result, subjects: Sequence[object] | None, figure: Figure | None) -> Figure:
    """A panel per feature: the average, many subjects in grey, and a few with their data."""
    assert result.observed is not None
    everyone = list(result.individuals["subject"])
    chosen = _well_followed(result) if subjects is None else [str(name) for name in subjects]
    for name in chosen:
        if name not in everyone:
            raise InputError(f"There is no subject {name!r} in this fit.")
    features = result.columns.features
    figure, panels = panels_for(figure, len(features))

    background = everyone[:: math.ceil(len(everyone) / _BACKGROUND) or 1]
    for _, times, curve in _curves(result, background):
        for panel, values in zip(panels, curve.T, strict=True):
            panel.plot(times, values, color="0.8", linewidth=0.6, zorder=1)
    for index, (name, times, curve) in enumerate(_curves(result, chosen)):
        colour, rows = (
            COLOURS[index % len(COLOURS)],
            (result.visits["subject"] == name).to_numpy(),
        )
        for panel, values, seen in zip(panels, curve.T, result.observed[rows].T, strict=True):
            panel.plot(times, values, color=colour, label=name.replace("$", r"\$"))
            panel.plot(result.visits["time"][rows], seen, "o", color=colour, markersize=3.5)

    ages = result.ages(200)
    for panel, feature, values in zip(
        panels, features, np.asarray(result.trajectory.average(ages)).T, strict=True
    ):
        panel.plot(ages, values, color="black", linewidth=2.5, label="average")
        panel.set_xlabel(result.columns.time, parse_math=False)
        panel.set_ylabel(feature, parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
    lines = [
        line for line in panels[0].lines if line.get_color() != "0.8" and line.get_marker() != "o"
    ]
    figure.legend(
        lines,
        [str(line.get_label()) for line in lines],
        loc="outside lower center",
        ncols=min(len(lines), 6 if len(features) > 1 else 3),
        frameon=False,
        title="Lines are fitted and dots observed; other subjects are grey",
    )
    return figure


def panels_for(figure: Figure | None, count: int) -> tuple[Figure, list[Axes]]:
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    if figure is None:
        size = (max(6.5, 4.2 * columns), max(4.0, 3.0 * rows) + 0.8)
        figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _well_followed(result: Result) -> list[str]:
    """A few subjects with many visits, spread over the ages."""
    times = result.visits.groupby("subject")["time"]
    names = times.mean()[times.size() >= times.size().quantile(0.6)].sort_values().index
    places = np.linspace(0.1, 0.9, _HIGHLIGHTED) * (len(names) - 1)
    return list(dict.fromkeys(names[places.round().astype(int)])) if len(names) else []


def _curves(result: Result, names: list[str]) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each subject's curve from the first visit to the last, all in one batch."""
    if not names:
        return []
    spans = result.visits.groupby("subject")["time"].agg(["min", "max"]).loc[names]
    times = np.linspace(spans["min"].to_numpy(), spans["max"].to_numpy(), 60, axis=1)
    rows = result.individuals.set_index("subject").loc[np.repeat(names, 60)]
    curves = np.asarray(result.trajectory.observe(rows, times.ravel())).reshape(*times.shape, -1)
    return list(zip(names, times, curves, strict=True))
