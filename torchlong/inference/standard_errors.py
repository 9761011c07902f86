"""A fit's standard errors and marginal likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlong.inference.information import STEP
from torchlong.inference.marginal import NOT_SMOOTH, Marginal
from torchlong.inference.wide_errors import Across
from torchlong.messages import gathering, some, warn
from torchlong.models.anatomy.law import AnatomyTrajectory
from torchlong.models.population import Population, tensor
from torchlong.models.results import Parameters, Result
from torchlong.models.shape.rates import rate_errors
from torchlong.progress import advance, stage

_UNDETERMINED = 0.75  # a deviation's error over its estimate, for an interval of 20 to 1


def with_standard_errors(result: Result) -> Result:
    """One result gives one answer. A model without subjects has none."""
    if result.fit_statistics is not None or not len(result.visits):
        return result
    if result.channels:
        with gathering(quiet=True, alone=True):  # its doubts are of a law that the clock replaces
            shapes = with_standard_errors(result.of_shapes)
        result = replace(result, channels=result.channels._replace(shapes=shapes))
    stage("standard errors", 1, "fit")
    (marginal := Marginal(result)).refine()
    result = with_statistics(result, marginal)
    advance("fit")
    return result


def with_statistics(result: Result, marginal: Marginal) -> Result:
    """From the marginal likelihood about that result's estimate."""
    value, error = marginal.log_likelihood
    fit_statistics: dict[str, Any] = {"log_likelihood": value, "monte_carlo_error": error}
    matrix = None
    with gathering() as messages:
        try:
            found, matrix = _errors(marginal)
            fit_statistics |= found
        except NOT_SMOOTH:
            warn("The standard errors could not be computed: the likelihood is not smooth here.")
            size = marginal.subjects.population.size
            fit_statistics.update(standard_errors={}, degrees_of_freedom=size)
    fit_statistics["standard_errors"] |= rate_errors(result)
    if isinstance(result.trajectory, AnatomyTrajectory) and result.trajectory.classes:
        fit_statistics = result.trajectory.classes.added_to(fit_statistics)
    warnings = (*result.warnings, *messages.warnings)
    return replace(result, fit_statistics=fit_statistics, warnings=warnings, covariance=matrix)


def with_covariance(result: Result) -> Result:
    """A run from before format 4 has its standard errors, but not their covariance."""
    result = with_standard_errors(result)
    if result.covariance is not None or not len(result.visits):
        return result
    with gathering(quiet=True, alone=True):
        return replace(
            result, covariance=with_standard_errors(replace(result, fit_statistics=None)).covariance
        )


def _errors(marginal: Marginal) -> tuple[dict[str, Any], np.ndarray]:
    """Entries of the fit's statistics, and the estimates' covariance.

    Of many scores, that is instead a few rows whose products sum to about it.
    """
    subjects, shared, population = marginal.subjects, marginal.directions, marginal.population
    whole, (root, doubtful, idle) = subjects.population, marginal.covariance
    matrix = root @ root.T
    if whole.result.of_shapes.has_shapes:
        # Estimated deviations are too small by the means that were estimated with them.
        subjects_left = max(1, len(subjects) - 1 - subjects.design.shape[1])
        matrix, doubtful = (x * (len(subjects) + 1) / subjects_left for x in (matrix, doubtful))

    report = population.report()
    slopes = _slopes(population, lambda x: _flat(x.report()))
    errors = _deviations(slopes, matrix)
    # What moves along a direction that changes no density is not estimated at all.
    idle = idle / idle.norm(dim=0)
    errors[((slopes @ idle).abs() > 1e-3 * slopes.norm(dim=1, keepdim=True)).any(1)] = torch.nan
    identified, held = len(matrix) - idle.shape[1], (slopes == 0).all(1)
    if shared is not None:
        across = Across(subjects, marginal.rows)
        more, less = (
            _slopes(whole.along(x), lambda x: _flat(x.report())).square().sum(1)
            for x in across.signed_directions()
        )
        errors, held = (
            (errors**2 + (more - less).clamp(min=0)).sqrt(),
            held & (more == 0),
        )
        identified = whole.size - len(whole.values["modulation"])
        sizes, axes = torch.linalg.eigh(matrix)
        within = (axes * sizes.clamp(min=0).sqrt()).T @ shared
        matrix = torch.cat([within, across.sketch()])
    errors[held] = torch.nan  # nor is what the model holds fixed
    unsure = _shaped_like(report, (_deviations(slopes, doubtful) ** 2 > errors**2 / 2).numpy())
    if names := [name for name, x in unsure.items() if x.any()]:
        warn(
            f"The likelihood has no clear maximum along {some(names)}: either the data hardly "
            "determine them, or the fit has not reached it. Their standard errors are rough "
            "guesses from the subjects' scores. Compare several seeds, or fit a simpler model."
        )
    named = _shaped_like(report, errors.numpy())
    if names := [x for x in population.spreads if named[x] > _UNDETERMINED * report[x]]:
        warn(
            f"The data do not determine {some(names)}: they cannot tell it from zero. Onset and "
            "pace can stand in for each other, so trust neither of their deviations, whatever "
            "its interval. More subjects or a longer follow-up would tell them apart."
        )
    named = population.widened(named)
    freedom = population.freedom(identified - len(whole.symmetries()))
    fit_statistics = {"standard_errors": _as_json(named), "degrees_of_freedom": freedom}
    if "covariance" in report:
        slopes = _slopes(population, _correlations)
        fit_statistics["correlation_errors"] = _deviations(slopes, matrix).tolist()
    return fit_statistics, matrix.numpy()


def _slopes(population: Population, function: Callable[[Population], Tensor]) -> Tensor:
    """In each of the parameters, along a last axis."""
    steps = torch.diag(tensor(np.full(population.size, STEP)))
    changes = [function(population.varied(x)) - function(population.varied(-x)) for x in steps]
    return torch.stack(changes, -1) / (2 * STEP)


def _deviations(slopes: Tensor, covariance: Tensor) -> Tensor:
    """By the delta method."""
    return ((slopes @ covariance) * slopes).sum(-1).clamp(min=0).sqrt()


def _correlations(population: Population) -> Tensor:
    root = (population.root() / population.deviations[:, None])[: len(population.result.effects)]
    return root @ root.T


def _flat(report: Parameters) -> Tensor:
    return torch.cat([tensor(value).flatten() for value in report.values()])


def _shaped_like(report: Parameters, flat: np.ndarray) -> dict[str, np.ndarray]:
    pieces = np.split(flat, np.cumsum([np.size(value) for value in report.values()])[:-1])
    return {k: x.reshape(np.shape(report[k])) for k, x in zip(report, pieces, strict=True)}


def _as_json(named: dict[str, np.ndarray]) -> Parameters:
    return {k: np.where(np.isfinite(x), x, np.array(None)).tolist() for k, x in named.items()}
