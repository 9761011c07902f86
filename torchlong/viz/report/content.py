"""What a run's report says, and the saving of a run with it."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchlong.inference.diagnostics import deviance_residuals, variance_explained
from torchlong.inference.intervals import criteria, parameter_table
from torchlong.io.runs.folder import write_run
from torchlong.messages import gathering
from torchlong.models.covariates import from_design, stored
from torchlong.models.results import Result
from torchlong.models.shape import rates
from torchlong.models.shape.population import VOLUME_RATE, shape_trajectory
from torchlong.models.wording import in_words
from torchlong.progress import advance, stage
from torchlong.viz import labels
from torchlong.viz.report.command import command
from torchlong.viz.report.conclusions import conclusions, mean_rates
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
    if result.fit_statistics:
        value, error, count, aic, bic = criteria(result).values()
        likelihood = (
            f"Log-likelihood {value:,.1f} ± {error:.2f}, with {count:,} degrees of freedom; "
            f"AIC {aic:,.1f}, BIC {bic:,.1f}."
        ).replace(" -", " −")
    titles = ["parameter", "estimate", "standard error", "95% from", "to"]
    shown = table.reset_index().set_axis(titles, axis=1)
    groups = from_design(stored(result.settings), result.subject_design().to_numpy())
    settings = in_words(result.settings) | {"data digest": result.fingerprint.get("data")}
    content = Content(
        headline(result),
        verdict(result),
        mean_rates(result.of_shapes, table),
        map_sections(result.of_shapes),
        conclusions(result, table),
        shown.assign(unit=[_unit(result, name) for name in table.index]),
        likelihood,
        shares,
        _suspect_visits(result.of_shapes) if result.of_shapes.anatomies else None,
        [_worst_visits(x) for x in (result.channels[:2] if result.channels else [result])],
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


def _unit(result: Result, row: str) -> str:
    name, _, which = row.removesuffix("]").partition("[")
    result = result.of_scores if which in result.of_scores.columns.features else result.of_shapes
    if name.startswith(("reference_time", "time_shift", "rupture_time", "final_time", "delays")):
        return labels.times(result)
    if name == rates.MEAN_PERCENT:
        return f"% {labels.per_time(result)}"
    if result.has_shapes and name in ("noise_std", VOLUME_RATE, rates.MEAN_RATE):
        trajectory = shape_trajectory(result)
        part = next(x for x in trajectory.parts if x.name == which or not which)
        if name != "noise_std":
            dimension = trajectory.deformation.template.shape[1]
            return f"{labels.length(result, dimension)} {labels.per_time(result)}"
        power = 1 if result.anatomies else part.power
        return labels.length(result, power) if power else ""
    features = result.columns.features
    feature = next((x for x in features if row.endswith(f"[{x}]") or len(features) == 1), None)
    own = f"units of {labels.scale(result, feature) if feature else 'the feature'}"
    if (
        name.startswith(("velocity", "slope")) and name != "slope_correlation"
    ) or "_slope_shift" in name:
        return f"{own} {labels.per_time(result)}"
    levels = name.startswith(
        ("position", "noise_std", "space", "knot", "intercept", "visit_effect")
    ) or name.endswith("_value")
    return own if levels else ""


def _suspect_visits(result: Result) -> pd.DataFrame:
    table = result.visits.iloc[:, :2].set_axis(result.columns[:2], axis=1)
    dimension = shape_trajectory(result).deformation.template.shape[1]
    for name, visits in rates.volumes(result).items():
        size = rates.column_for(result, labels.volume(dimension), name)
        for which in ("observed", "fitted"):
            table[f"{which} {size} ({labels.length(result, dimension)})"] = visits[which]
    return table[result.local["weights"] == 0]


def _worst_visits(result: Result) -> pd.DataFrame:
    table = result.visits.iloc[:, :2].set_axis(result.columns[:2], axis=1)
    if table.empty:
        return table
    if result.has_shapes:
        squares = result.visits.iloc[:, 2:].to_numpy()
        excess = np.nan_to_num(squares / np.maximum(np.nanmedian(squares, 0), 1e-300))
        parts, worst = shape_trajectory(result).parts, excess.argmax(1)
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
        columns |= {"observed": np.asarray(result.observed)[cells], "fitted": fitted[cells]}
        columns["deviance residual" if result.noise_law else "error in SDs of the noise"] = (
            excess.max(1)
        )
    rows = np.argsort(-excess.max(1), kind="stable")[:_WORST]
    return pd.concat([table, pd.DataFrame(columns)], axis=1).iloc[rows]
