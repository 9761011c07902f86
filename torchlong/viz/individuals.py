"""The chart of the subjects' random effects, such as each one's onset against their pace."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from torchlong.data.covariates import level_of
from torchlong.errors import InputError
from torchlong.inference.results import Result
from torchlong.model.quantities import CLASS, Scatter
from torchlong.viz import labels
from torchlong.viz.charts import COLOURS, Target, add_legend, name_axes, panels_for
from torchlong.viz.wording import Words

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
    words = Words(result, table)
    pairs = [x for block in result.model.paths.values() for x in block.scatters(words)]
    pairs = pairs or _in_pairs(table, [*result.model.curve.derived] or result.effects)
    values = pd.Series(np.nan, table.index) if colour is None else colour.reindex(table.index)
    graded = pd.api.types.is_float_dtype(values) and values.nunique() > len(COLOURS)
    levels = [] if graded else sorted(values.dropna().unique())
    if len(levels) > 18:
        raise InputError(f"{values.name!r} has {len(levels)} levels, too many to tell by colour.")

    sheet, panels = panels_for(figure, len(pairs))
    style = {"s": np.clip(3000 / len(table), 6, 36), "alpha": 0.8, "linewidths": 0}
    for panel, (across, up, usual) in zip(panels, pairs, strict=True):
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
        if usual is not None:
            panel.axhline(usual, color="0.6", linewidth=0.7, zorder=0)
        name_axes(panel, str(across.name), str(up.name))
        if usual == 1:
            panel.set_yscale("log")
            panel.yaxis.set_major_locator(FixedLocator(_ticks(*panel.get_ylim())))
            panel.yaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.3g}"))
            panel.yaxis.set_minor_locator(NullLocator())
    if graded:
        sheet.figure.colorbar(shades, ax=panels, label=labels.drawn(values.name or "", 45))
    elif colour is not None:
        add_legend(sheet, entries, str(values.name or ""))
    return sheet.figure


def _in_pairs(table: pd.DataFrame, names: list[str]) -> list[Scatter]:
    """For blocks that offer no panels: each pair of columns, or a lone one by rank."""
    if len(names) == 1:
        return [
            Scatter(
                table[names[0]].rank(method="first").rename("subjects, in order"), table[names[0]]
            )
        ]
    pairs = zip(names[::2], [*names[1::2], names[0]], strict=False)
    return [Scatter(table[across], table[up]) for across, up in pairs]


def _ticks(low: float, high: float) -> list[float]:
    """Round factors, about evenly spaced on a logarithmic axis."""
    for factors in _TICKS:
        if len(ticks := [x for x in factors if low <= x <= high]) >= 4:
            return ticks
    return np.linspace(low, high, 7)[1:-1].round(labels.decimals(high - low)).tolist()
