"""The chart of each subject's onset against their pace, or intercept against slope."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from torchlong.errors import InputError
from torchlong.models.covariates import level_of
from torchlong.models.results import CLASS, Result
from torchlong.viz import labels
from torchlong.viz.charts import COLOURS, Target, add_legend, name_axes, panels_for

_MOST_SUBJECTS = 3000
_MARKERS = "o^sDv"
_TICKS = (
    (0.001, 0.01, 0.1, 1, 10, 100, 1000),
    (0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50),
    (0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5),
    (0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.1, 1.2, 1.4, 1.6, 2),
)


def plot_individuals(result: Result, colour: pd.Series | None, figure: Target) -> Figure:
    """``colour`` is by subject, and by default any latent class."""
    table = result.individuals.set_index("subject")
    table = table[:: math.ceil(len(table) / _MOST_SUBJECTS)]
    if colour is None and result.settings.get("classes", 1) > 1:
        colour = table[CLASS]
    pairs = _paces(result, table) if result.has_stages else _slopes(result, table)
    values = pd.Series(np.nan, table.index) if colour is None else colour.reindex(table.index)
    graded = pd.api.types.is_float_dtype(values) and values.nunique() > len(COLOURS)
    levels = [] if graded else sorted(values.dropna().unique())
    if len(levels) > 18:
        raise InputError(f"{values.name!r} has {len(levels)} levels, too many to tell by colour.")

    sheet, panels = panels_for(figure, len(pairs))
    style = {"s": np.clip(3000 / len(table), 6, 36), "alpha": 0.8, "linewidths": 0}
    for panel, (across, up) in zip(panels, pairs, strict=True):
        points, entries = pd.DataFrame({"x": across, "y": up}), []
        if values.isna().any():
            plain = COLOURS[0] if colour is None else "0.7"
            entries += [(panel.scatter(**points[values.isna()], color=plain, **style), "missing")]
        for k, level in enumerate(levels):
            look: dict[str, Any] = {
                "color": COLOURS[k % len(COLOURS)],
                "marker": _MARKERS[k % len(_MARKERS)],
            }
            dots = panel.scatter(**points[values == level], **look, **style)
            entries += [(dots, level_of(level))]
        if graded:
            known = points[values.notna()]
            shades = panel.scatter(**known, c=values.dropna(), cmap="viridis", **style)
        panel.axhline(int(result.has_stages), color="0.6", linewidth=0.7, zorder=0)
        name_axes(panel, str(across.name), str(up.name))
        if result.has_stages:
            panel.set_yscale("log")
            panel.yaxis.set_major_locator(FixedLocator(_ticks(*panel.get_ylim())))
            panel.yaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.3g}"))
            panel.yaxis.set_minor_locator(NullLocator())
    if graded:
        sheet.figure.colorbar(shades, ax=panels, label=labels.drawn(values.name or "", 45))
    elif colour is not None:
        add_legend(sheet, entries, str(values.name or ""))
    return sheet.figure


def _paces(result: Result, table: pd.DataFrame) -> list[tuple[pd.Series, pd.Series]]:
    """Each panel's two axes. A piecewise model has its first rupture, and a panel per piece."""
    paces = table.filter(regex="^log_acceleration").apply(np.exp)
    when = table["onset"] if "onset" in table else table.filter(like="rupture_time").iloc[:, 0]
    when = when.rename(labels.time_axis(result, str(when.name).replace("_", " ")))
    pieces = (f" in phase {name[-1]}" * (paces.shape[1] > 1) for name in paces.columns)
    return [
        (when, paces[x].rename(f"pace{piece} (× average)"))
        for x, piece in zip(paces, pieces, strict=True)
    ]


def _slopes(result: Result, table: pd.DataFrame) -> list[tuple[pd.Series, pd.Series]]:
    names, features = [x.removesuffix("_shift") for x in result.effects], result.columns.features
    when, scales = (
        labels.when(result, result.settings["reference_time"]),
        (labels.scale(result, x) for x in features),
    )
    return [
        (
            table[level].rename(f"{what} at {when}"),
            table[slope].rename(f"slope {labels.per_time(result)}"),
        )
        for what, level, slope in zip(scales, names, names[len(features) :], strict=False)
    ]


def _ticks(low: float, high: float) -> list[float]:
    """Round factors, about evenly spaced on a logarithmic axis."""
    for factors in _TICKS:
        if len(ticks := [x for x in factors if low <= x <= high]) >= 4:
            return ticks
    return np.linspace(low, high, 7)[1:-1].round(labels.decimals(high - low)).tolist()
