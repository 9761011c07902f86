"""What a run's report says, and the saving of a run with it."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchlong.data.covariates import from_design, stored
from torchlong.inference.diagnostics import deviance_residuals, variance_explained
from torchlong.inference.intervals import criteria, parameter_rows, parameter_table
from torchlong.inference.results import Result
from torchlong.io.runs.folder import write_run
from torchlong.messages import gathering
from torchlong.progress import advance, stage
from torchlong.recipes.wording import in_words
from torchlong.shapes import rates
from torchlong.shapes.anatomy.kind import SOURCES_STD
from torchlong.shapes.average_rates import VOLUME_RATE
from torchlong.shapes.clock.results import OF_SHAPES
from torchlong.shapes.results import ShapeResult, is_atlas, shapes_of
from torchlong.viz import labels
from torchlong.viz.report.command import command
from torchlong.viz.report.conclusions import conclusions, mean_rates
from torchlong.viz.report.groups import group_sections
from torchlong.viz.report.methods import methods
from torchlong.viz.summaries import headline, verdict

_WORST, _MOST_SUBJECTS = 10, 5000  # the shares of variance take long for more
_UNSAID = ("covariates", "anatomical_axes", "label_volumes")  # said elsewhere


@gathering(quiet=True, alone=True)
def save_run(result: Result, folder: Path) -> None:
    """Into a claimed folder. The run matters more than its report, so that cannot fail it.

    Drawing the shapes again would only repeat what the result's warnings say of them.
    """
    try:
        page = report(result)
    except Exception as error:
        page = None
        message = f"The run is saved without its report ({type(error).__name__}: {error})."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    stage("saving", 1, "run")
    write_run(result, folder, page)
    advance("run")


def report(result: Result) -> str:
    from torchlong.viz.report.maps import map_sections
    from torchlong.viz.report.page import Content, render

    table, shares, likelihood = parameter_table(result, 0.95), None, ""
    if 0 < len(result.individuals) <= _MOST_SUBJECTS and result.settings.get("sources"):
        found = variance_explained(result)
        percent = 100 * found.values
        shares = pd.DataFrame({"part": found.index, "share of the variance (%)": percent})
    if result.statistics:
        value, error, count, aic, bic = criteria(result).values()
        likelihood = (
            f"Log-likelihood {value:,.1f} ± {error:.2f}, with {count:,} degrees of freedom; "
            f"AIC {aic:,.1f}, BIC {bic:,.1f}."
        ).replace(" -", " −")
    titles = ["parameter", "estimate", "standard error", "95% from", "to"]
    shown = table.reset_index().set_axis(titles, axis=1)
    groups = from_design(stored(result.settings), result.subject_design().to_numpy())
    settings = in_words(result.settings) | {"data digest": result.record.fingerprint.get("data")}
    shapes, units = shapes_of(result), parameter_rows(result)["unit"]
    content = Content(
        headline(result),
        verdict(result),
        mean_rates(result, table),
        group_sections(shapes) if shapes else [],
        map_sections(shapes) if shapes else [],
        conclusions(result, table),
        shown.assign(unit=[_unit(result, *row) for row in units.items()]),
        likelihood,
        shares,
        _suspect_visits(shapes) if shapes and shapes.anatomies and not is_atlas(result) else None,
        [_worst_visits(x) for x in [*result.parts.values()] or [result]],
        groups.set_axis(result.subject_design().index),
        {
            name: _spelt(value)
            for name, value in settings.items()
            if value not in (None, []) and name not in _UNSAID
        },
        command(result),
        methods(result),
    )
    return render(result, content)


def _spelt(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(
            f"{name} {_spelt(entry)}" for name, entry in value.items() if entry is not None
        )
    if isinstance(value, list | tuple):
        return ", ".join(map(_spelt, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _unit(result: Result, row: str, unit: str) -> str:
    """From that which the row's quantity declares."""
    name, _, which = row.removesuffix("]").partition("[")
    features = result.of_scores.columns.features
    if (shapes := shapes_of(result)) and (result.has_shapes or which not in features):
        if name == rates.MEAN_PERCENT:
            return f"% {labels.per_time(result)}"
        if name.startswith((VOLUME_RATE, rates.MEAN_RATE)):
            return labels.rate_unit(result, shapes.shapes.deformation.template.shape[1])
        if name == OF_SHAPES * (shapes is not result) + "visit_effect":
            return labels.length(result, shapes.shapes.deformation.template.shape[1])
        if name == SOURCES_STD:
            return labels.length(result)
        if name == "noise_std":
            part = next(x for x in shapes.shapes.parts if x.name == which or not which)
            power = 1 if shapes.anatomies else part.power
            return labels.length(result, power) if power else ""
    owners = (
        x
        for x in features
        if row.endswith(f"[{x}]") or row.startswith(f"{x}_") or len(features) == 1
    )
    own = next((labels.scale(result, x) for x in owners), "the feature")
    return unit.format(
        time=labels.times(result), per_time=labels.per_time(result), feature=f"units of {own}"
    )


def _suspect_visits(result: ShapeResult) -> pd.DataFrame:
    table = result.visits.iloc[:, :2].set_axis(result.columns[:2], axis=1)
    dimension = result.shapes.deformation.template.shape[1]
    for name, visits in rates.volumes(result).items():
        size = rates.column_for(result, labels.volume(dimension), name)
        for which in ("observed", "fitted"):
            table[f"{which} {size} ({labels.length(result, dimension)})"] = visits[which]
    return table[result.suspects]


def _worst_visits(result: Result) -> pd.DataFrame:
    table = result.visits.iloc[:, :2].set_axis(result.columns[:2], axis=1)
    if table.empty:
        return table
    if isinstance(result, ShapeResult):
        squares = result.visits.iloc[:, 2:].to_numpy()
        excess = np.nan_to_num(squares / np.maximum(np.nanmedian(squares, 0), 1e-300))
        parts, worst = result.shapes.parts, excess.argmax(1)
        columns: dict[str, Any] = (
            {"object": np.array([x.name for x in parts])[worst]} if len(parts) > 1 else {}
        )
        power = 2 * parts[0].power if len(parts) == 1 else 0
        unit = f" ({labels.length(result, power)})" if power else ""
        columns[f"squared distance{unit}"] = squares[np.arange(len(table)), worst]
        columns["times the median"] = excess.max(1)
    else:
        fitted = np.asarray(result.fitted().values)
        excess = deviance_residuals(result)
        cells = np.arange(len(table)), excess.argmax(1)
        columns = {"feature": np.array(result.columns.features)[cells[1]]}
        columns |= {"observed": np.asarray(result.data.observed)[cells], "fitted": fitted[cells]}
        title = "error in SDs of the noise" if result.model.noise.gaussian else "deviance residual"
        columns[title] = excess.max(1)
    rows = np.argsort(-excess.max(1), kind="stable")[:_WORST]
    return pd.concat([table, pd.DataFrame(columns)], axis=1).iloc[rows]
