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
import numpy as np
import pandas as pd
from matplotlib.collections import TriMesh
from matplotlib.figure import Figure

from torchlong.inference.population_curves import mean_curve
from torchlong.inference.results import Result
from torchlong.inference.survival import survival_check
from torchlong.progress import tracked
from torchlong.shapes import rates
from torchlong.shapes.results import is_atlas, shapes_of
from torchlong.viz import curves, labels, populations
from torchlong.viz.charts import Chart
from torchlong.viz.ellipsoids import has_ellipsoids
from torchlong.viz.groups import plot_groups
from torchlong.viz.individuals import plot_individuals
from torchlong.viz.maps import class_gallery
from torchlong.viz.plates import plot_plate
from torchlong.viz.report.groups import GroupSection
from torchlong.viz.report.maps import MapSection
from torchlong.viz.report.viewers import source_viewer, trajectory_viewer
from torchlong.viz.summaries import covariate_table, roles
from torchlong.viz.traces import plot_traces
from torchlong.viz.volumes import plot_volumes

_MOST_ROWS, _MOST_PANELS = 2000, 36
_MEAN_POINTS = 17
_DOTS_PER_INCH = 170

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
    rates: list[str]
    groups: list[GroupSection]
    maps: list[MapSection]
    findings: list[str]
    parameters: pd.DataFrame
    criteria: str
    shares: pd.DataFrame | None
    suspects: pd.DataFrame | None
    worst: list[pd.DataFrame]
    covariates: pd.DataFrame
    settings: dict[str, str]
    command: str
    methods: str


class Page(str):
    """HTML, which a notebook shows in a frame of its own."""

    def __repr__(self) -> str:
        return f"<report of {len(self):,} characters>"

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 760px; border: 1px solid #ddd"
        page = html.escape(self)
        return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{page}"></iframe>'


def render(result: Result, content: Content) -> Page:
    shapes, scores, staged = shapes_of(result), result.of_scores, result.trajectory.has_stages
    sources, features = (shapes or result).trajectory.sources, len(scores.columns.features)
    viewers = {} if is_atlas(result) else {"trajectory": trajectory_viewer(shapes or result)}
    charts = dict[str, Callable[..., Figure]]()
    if shapes and sources:
        viewers["sources"] = source_viewer(shapes)
    if not scores.has_shapes and features <= _MOST_PANELS:
        for axis in curves.AXES if len(result.visits) and staged else curves.AXES[:1]:
            charts[axis] = partial(curves.plot_curves, scores, None, axis)
        if not shapes and (shown := min(sources, _MOST_PANELS // features)):
            charts["sources"] = partial(curves.plot_sources, result, range(1, shown + 1))
        if not has_ellipsoids(scores):
            means = mean_curve(result, _ages_by_visits(result), 0.95, False)
            charts["mean"] = partial(populations.plot_mean_curve, scores, means, 0.95)
        if scores.model.noise.levels:
            charts["levels"] = partial(populations.plot_levels, scores)
    if shapes and result.settings.get("classes", 1) > 1 and content.maps:
        charts["classes"] = partial(plot_plate, class_gallery(shapes))
    if result.data.events is not None:
        charts["survival"] = partial(populations.plot_survival, result, survival_check(result))
    if scores.model.channels[0].visit_effects and features <= _MOST_PANELS:
        charts["effects"] = partial(populations.plot_effects, covariate_table(result, 0.95))
    if shapes and rates.has_rates(shapes):
        charts["volumes"] = partial(plot_volumes, shapes, rates.volumes(shapes))
    for place, part in enumerate(content.groups):
        assert shapes
        charts[f"groups {place}"] = partial(plot_groups, shapes, part.groups, part.table, 0.95)
    for place, section in enumerate(content.maps):
        charts[f"map {place}"] = partial(plot_plate, section.gallery)
    if len(result.visits):
        colour = next((column for _, column in content.covariates.items()), None)
        charts["individuals"] = partial(plot_individuals, result, colour)
        charts["traces"] = partial(plot_traces, result)
    if result.parts:
        charts["clock traces"] = partial(plot_traces, scores)
    return Page(
        _templates.get_template("page.html").render(
            **content._asdict(),
            converged=not result.record.convergence["objections"],
            warnings=result.record.warnings,
            doubts=result.record.doubts,
            notes=result.record.notes,
            roles=roles(result),
            viewers=viewers,
            charts={
                name: _as_address(draw)
                for name, draw in tracked([*charts.items()], "report", "charts")
            },
            individuals=result.individuals[:_MOST_ROWS].merge(
                content.covariates, "left", left_on="subject", right_index=True
            ),
            subjects=len(result.individuals),
            staged=staged,
            times=labels.times(result),
        )
    )


def _as_address(draw: Callable[[Figure], Any]) -> str:
    """The same for the same fit, whatever the user's style and back end.

    It is an SVG, unless it has shaded surfaces, which that format lacks.
    """
    options, image = {"svg.hashsalt": "torchlong", "svg.fonttype": "none"}, io.BytesIO()
    with matplotlib.style.context(["default", options]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser has fonts of its own
        draw(figure := Chart(layout="constrained"))
        if shaded := any(isinstance(x, TriMesh) for ax in figure.axes for x in ax.collections):
            figure.savefig(image, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        else:
            figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    kind = "png" if shaded else "svg+xml"
    return f"data:image/{kind};base64," + base64.b64encode(image.getvalue()).decode()


def _ages_by_visits(result: Result) -> np.ndarray:
    """Few, since each costs; and closer where visits are, as after a dose."""
    even = result.ages(_MEAN_POINTS)
    times = np.append(result.times, even[[0, -1]]).clip(even[0], even[-1])
    usual = np.quantile(times, np.linspace(0, 1, _MEAN_POINTS))
    return np.concatenate([even[:1], (even + usual)[1:-1] / 2, even[-1:]])
