"""A fit's standard errors and marginal likelihood."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.inference.information import STEP, by_cluster
from torchlong.inference.marginal import NOT_SMOOTH, Marginal
from torchlong.inference.neighbourhood import Neighbourhood
from torchlong.inference.results import Result
from torchlong.inference.wide_errors import Across
from torchlong.messages import gathering, some, warn
from torchlong.model.model import EFFECTS
from torchlong.model.parameters import ValueTree
from torchlong.model.quantities import Quantity, plain
from torchlong.progress import advance, stage
from torchlong.sampler.protocol import Values

_UNDETERMINED = 0.75  # a standard deviation's error over its estimate, for an interval of 20 to 1


def with_standard_errors(result: Result) -> Result:
    """One result gives one answer. A model without subjects has none."""
    if result.statistics is not None or not len(result.visits):
        return result
    result = result.kind.before_errors()
    stage("standard errors", 1, "fit")
    subjects, rows = result.at_estimates()
    (marginal := Marginal(result.kind.subjects, subjects.effects(rows))).refine()
    result = with_statistics(result, marginal)
    advance("fit")
    return result


def with_statistics(result: Result, marginal: Marginal) -> Result:
    """From the marginal likelihood about that result's estimate."""
    value, error = marginal.log_likelihood
    statistics: dict[str, Any] = {"log_likelihood": value, "monte_carlo_error": error}
    root = None
    with gathering() as messages:
        try:
            found, root = _errors(result, marginal)
            statistics |= found
        except NOT_SMOOTH:
            warn("The standard errors could not be computed: the likelihood is not smooth here.")
            statistics.update(standard_errors={}, degrees_of_freedom=result.model.tree.size)
    result = replace(result, statistics=result.kind.completed(statistics), covariance_root=root)
    return result.recording(warnings=(*result.record.warnings, *messages.warnings))


def with_covariance(result: Result) -> Result:
    """A run from before format 4 has its standard errors, but not their covariance."""
    result = with_standard_errors(result)
    if result.covariance_root is not None or not len(result.visits):
        return result
    with gathering(quiet=True, alone=True):
        again = with_standard_errors(replace(result, statistics=None))
    return replace(result, covariance_root=again.covariance_root)


def _errors(result: Result, marginal: Marginal) -> tuple[dict[str, Any], Values]:
    """Entries of the fit's statistics, and the root of the estimates' covariance."""
    kind, model, near = result.kind, result.model, marginal.near
    root, at_maximum, doubtful, idle = marginal.covariance
    root = at_maximum if result.settings.get("newton_steps") else root
    if result.data.clusters is None:
        root, doubtful = kind.inflation**0.5 * root, kind.inflation * doubtful
    else:
        clusters = torch.from_numpy(result.clusters()[marginal.subjects.names].to_numpy(copy=True))
        root = by_cluster(root, marginal.information.scores, clusters)
    reported = partial(_reported, result)
    report, slopes = kind.quantities(result.values), _slopes(near, reported)
    errors = (slopes @ root).norm(dim=1)
    # What moves along a direction that changes no density is not estimated at all.
    idle = idle / idle.norm(dim=0)
    errors[((slopes @ idle).abs() > 1e-3 * slopes.norm(dim=1, keepdim=True)).any(1)] = torch.nan
    identified, held, rows = near.size - idle.shape[1], (slopes == 0).all(1), near.in_scales(root.T)
    if model.by_feature:
        across = Across(marginal.cases, marginal.rows)
        more, less = (
            _slopes(replace(near, directions=x), reported).square().sum(1)
            for x in across.signed_directions()
        )
        errors, held = (errors**2 + (more - less).clamp(min=0)).sqrt(), held & (more == 0)
        identified = model.tree.size - model.by_feature.redundant()
        rows = torch.cat([rows, across.sketch()])
    errors[held] = torch.nan  # nor is what the model holds fixed
    unsure = _shaped_like(report, (((slopes @ doubtful) * slopes).sum(1) > errors**2 / 2).numpy())
    if names := [name for name, x in unsure.items() if x.any()]:
        warn(
            f"The likelihood has no clear maximum along {some(names)}: either the data hardly "
            "determine them, or the fit has not reached it. Their standard errors are rough "
            "guesses from the subjects' scores. Compare several seeds, or fit a simpler model."
        )
    named = _shaped_like(report, errors.numpy())
    estimates = {x.name: x.value.numpy() for x in report}
    if names := [x for x in kind.confounded if named[x] > _UNDETERMINED * estimates[x]]:
        warn(
            f"The data do not determine {some(names)}: they cannot tell it from zero. Onset and "
            "pace can stand in for each other, so trust neither standard deviation, whatever "
            "its interval. More subjects or a longer follow-up would tell them apart."
        )
    symmetries = replace(near, directions=None).symmetries()
    statistics: dict[str, Any] = {
        "standard_errors": {name: plain(x) for name, x in kind.widened(named).items()},
        "degrees_of_freedom": kind.freedom(identified - len(symmetries)),
    }
    if "root" in result.values[EFFECTS]:
        statistics["correlation_errors"] = (
            (_slopes(near, _correlations) @ root).norm(dim=-1).tolist()
        )
    return statistics, model.tree.changes(rows)


def correlations(result: Result) -> pd.DataFrame:
    """Between the estimates, by the names of their rows. NaN where the likelihood says nothing."""
    assert result.covariance_root
    names = [name for x in result.kind.quantities(result.values) for name in x.row_names]
    near = Neighbourhood(
        result.model, result.values, result.model.tree.as_steps(result.covariance_root)
    )
    slopes = _slopes(near, partial(_reported, result))[[bool(x) for x in names]]
    slopes, names = slopes / slopes.norm(dim=1, keepdim=True), [*filter(None, names)]
    return pd.DataFrame((slopes @ slopes.T).numpy(), names, names)


def _reported(result: Result, values: ValueTree) -> Tensor:
    return torch.cat([x.value.flatten() for x in result.kind.quantities(values)])


def _slopes(near: Neighbourhood, function: Callable[[ValueTree], Tensor]) -> Tensor:
    """In each of the parameters, along a last axis."""
    changes = [function(near.varied(x)) - function(near.varied(-x)) for x in STEP * near.axes]
    return torch.stack(changes, -1) / (2 * STEP)


def _correlations(values: ValueTree) -> Tensor:
    root = torch.nn.functional.normalize(values[EFFECTS]["root"], eps=0.0)
    return root @ root.T


def _shaped_like(report: list[Quantity], flat: np.ndarray) -> dict[str, np.ndarray]:
    pieces = np.split(flat, np.cumsum([x.value.numel() for x in report])[:-1])
    return {x.name: own.reshape(x.value.shape) for x, own in zip(report, pieces, strict=True)}
