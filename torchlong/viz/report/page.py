"""Fill the report's template. The user's text is escaped wherever it stands."""

import base64
import html
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

from torchlong.models.results import Result
from torchlong.models.shape import rates
from torchlong.viz import curves, labels
from torchlong.viz.charts import Chart
from torchlong.viz.individuals import plot_individuals
from torchlong.viz.report.viewers import source_viewer, trajectory_viewer
from torchlong.viz.traces import plot_traces
from torchlong.viz.volumes import plot_volumes

_MOST_ROWS, _MOST_PANELS = 2000, 36

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("torchlong.viz.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters["cell"] = lambda x: (
    labels.number(x, 4 - 3 * (x % 1 == 0)) if isinstance(x, float) else x
)


class Content(NamedTuple):
    """The report's words and tables. The first of the ``covariates`` colours the subjects.

    ``suspects`` is ``None`` for a model that does not look for them.
    """

    headline: str
    verdict: str
    findings: list[str]
    parameters: pd.DataFrame
    criteria: str
    shares: pd.DataFrame | None
    suspects: pd.DataFrame | None
    worst: pd.DataFrame
    covariates: pd.DataFrame
    settings: dict[str, str]
    command: str


class Page(str):
    """HTML, which a notebook shows in a frame of its own."""

    def __repr__(self) -> str:
        return f"<report of {len(self):,} characters>"

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 760px; border: 1px solid #ddd"
        page = html.escape(self)
        return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{page}"></iframe>'


def render(result: Result, content: Content) -> Page:
    sources, features = getattr(result.trajectory, "sources", 0), len(result.columns.features)
    viewers, charts = {"trajectory": trajectory_viewer(result)}, dict[str, Callable[..., Figure]]()
    if result.has_shapes and sources:
        viewers["sources"] = source_viewer(result)
    if not result.has_shapes and features <= _MOST_PANELS:
        for axis in curves.AXES if len(result.visits) else curves.AXES[:1]:
            charts[axis] = partial(curves.plot_curves, result, None, axis)
        if shown := min(sources, _MOST_PANELS // features):
            charts["sources"] = partial(curves.plot_sources, result, range(1, shown + 1))
    if rates.has_volumes(result):
        charts["volumes"] = partial(plot_volumes, result, rates.volumes(result))
    if len(result.visits):
        colour = next((column for _, column in content.covariates.items()), None)
        charts["individuals"] = partial(plot_individuals, result, colour)
        charts["traces"] = partial(plot_traces, result)
    return Page(
        _templates.get_template("page.html").render(
            **content._asdict(),
            converged=not result.convergence["objections"],
            warnings=result.warnings,
            viewers=viewers,
            charts={name: _as_address(draw) for name, draw in charts.items()},
            individuals=result.individuals[:_MOST_ROWS].merge(
                content.covariates, "left", left_on="subject", right_index=True
            ),
            subjects=len(result.individuals),
            times=labels.times(result),
        )
    )


def _as_address(draw: Callable[[Figure], Any]) -> str:
    """An SVG that is the same for the same fit, whatever the user's style and back end."""
    options = {"svg.hashsalt": "torchlong", "svg.fonttype": "none"}
    with matplotlib.style.context(["default", options]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser has fonts of its own
        draw(figure := Chart(layout="constrained"))
        figure.savefig(
            image := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None}
        )
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
