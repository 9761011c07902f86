"""The chart of how a fit went: its estimates, temperature and acceptance rates by iteration."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from torchlong.inference.results import Result
from torchlong.viz import labels
from torchlong.viz.charts import COLOURS, Target, add_legend, panels_for

_MOST_NOISES, _MOST_POINTS = 4, 1500


def plot_traces(result: Result, figure: Target) -> Figure:
    traces = result.record.traces.set_index("iteration")
    burn_in = result.record.convergence["burn_in"]
    window, every = max(3, len(traces) // 20), -(-len(traces) // _MOST_POINTS)
    rates = traces.filter(regex="^acceptance_").rolling(window, min_periods=1, center=True).mean()
    series = traces.filter(regex="^(?!acceptance_|step_|phase$)")
    series = series.drop(columns=series.filter(regex="^noise_std").columns[_MOST_NOISES:])
    count = series.shape[1] + 1
    sheet, (*panels, last) = panels_for(
        figure, count, 3 if count < 10 else 4 if count < 13 else 5, (3.2, 2.0)
    )
    for panel, (name, values) in zip(panels, series.items(), strict=True):
        panel.plot(values[::every], color="0.15", linewidth=0.9)
        timed = str(name).startswith(("reference_time", "time_shift", "duration"))
        title = labels.time_axis(result, str(name)) if timed else name
        panel.set_title(labels.drawn(title, 32), fontsize="medium")
        panel.ticklabel_format(axis="y", useOffset=False)
    entries: list[tuple[object, str]] = []
    for k, (name, values) in enumerate(rates.items()):
        style: dict[str, Any] = {
            "color": COLOURS[k % len(COLOURS)],
            "linestyle": "-" if k < len(COLOURS) else ":",
        }
        (line,) = last.plot(values[::every], linewidth=1.1, **style)
        entries.append((line, str(name).removeprefix("acceptance_").replace("_", " ")))
    last.set_title("acceptance rate", fontsize="medium")
    last.set_ylim(0, 1.02)
    for panel in (*panels, last):
        panel.axvspan(burn_in, len(traces), color="0.92", linewidth=0, zorder=0)
        panel.set_xlabel("iteration")
    add_legend(sheet, [(Patch(color="0.88"), "averaging"), *entries])
    return sheet.figure
