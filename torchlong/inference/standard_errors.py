"""A fit's standard errors and marginal likelihood."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlong.inference import importance
from torchlong.inference.information import STEP, Information, covariance, information
from torchlong.inference.wide_errors import Across, has_many_scores, shared_directions
from torchlong.messages import gathering, some, warn
from torchlong.models.anatomy.law import AnatomyTrajectory
from torchlong.models.catalogue import population_of
from torchlong.models.history import History
from torchlong.models.population import Population, tensor
from torchlong.models.results import Parameters, Result
from torchlong.models.shape.rates import rate_errors
from torchlong.models.subjects import Subjects
from torchlong.progress import advance, stage

_DRAWS = 256  # per subject and pass, for the likelihood
_MOST_PASSES = 6
_ERROR = 0.2  # of the log-likelihood, at which its passes stop
_TOTAL_DRAWS = 16_000  # over all subjects, for the information
_LEAST_DRAWS, _MOST_DRAWS = 40, 500  # per subject
_UNDETERMINED = 0.75  # a deviation's error over its estimate, for an interval of 20 to 1


def with_standard_errors(result: Result) -> Result:
    """One result gives one answer. A model without subjects has none."""
    if result.fit_statistics is not None or not len(result.visits):
        return result
    if result.channels:
        with gathering(quiet=True, alone=True):  # its doubts are of a law that the clock replaces
            shapes = with_standard_errors(result.of_shapes)
        result = replace(result, channels=result.channels._replace(shapes=shapes))
    stage("likelihood", 2, "parts")
    history, random = History.fitted(population_of(result)), np.random.default_rng(0)
    subjects = history.subjects
    proposal = importance.adapt(subjects, history.modes, random)
    advance("parts")
    least = max(_LEAST_DRAWS, 4 * len(subjects.population.names))
    total = 0 if has_many_scores(subjects.population) else _TOTAL_DRAWS  # sharp data need few
    count = min(max(least, total // len(subjects)), _MOST_DRAWS)

    passes, rows = list[Tensor](), []
    while not passes or (len(passes) < _MOST_PASSES and _likelihood(passes)[1] > _ERROR):
        parts = []
        for _, _, draws in importance.sample(subjects, proposal, max(_DRAWS, 2 * count), random):
            runs = draws.log_weights.unflatten(0, (importance.REPLICATES, -1))
            parts.append(runs.logsumexp(1) - math.log(runs.shape[1]))
            if not passes:
                rows.append(draws.resampled(count, random))
        passes.append(torch.cat(parts, 1))
    advance("parts")
    value, error = _likelihood(passes)
    fit_statistics: dict[str, Any] = {"log_likelihood": value, "monte_carlo_error": error}
    matrix = None
    with gathering() as messages:
        try:
            found, matrix = _errors(subjects, torch.cat(rows, 1))
            fit_statistics |= found
        except (FloatingPointError, torch.linalg.LinAlgError):
            warn("The standard errors could not be computed: the likelihood is not smooth here.")
            fit_statistics.update(standard_errors={}, degrees_of_freedom=subjects.population.size)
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


def _likelihood(passes: list[Tensor]) -> tuple[float, float]:
    """From each replicate's estimate for each subject. The logarithm's bias is put back."""
    runs = torch.cat(passes)
    means = runs.logsumexp(0) - math.log(len(runs))
    variance = ((runs - means).exp().var(0) / len(runs)).sum().item()
    return means.sum().item() + variance / 2, math.sqrt(variance)


def _errors(subjects: Subjects, rows: Tensor) -> tuple[dict[str, Any], np.ndarray]:
    """Entries of the fit's statistics, and the estimates' covariance.

    Of many scores, that is instead a few rows whose products sum to about it.
    """
    whole = subjects.population
    shared = shared_directions(whole) if has_many_scores(whole) else None
    population = whole if shared is None else whole.along(shared)
    chunks = [*subjects.under(population).chunks(len(rows))]
    stage("standard errors", len(chunks), "groups of subjects")
    parts = []
    for chosen, group in chunks:
        parts.append(information(group, rows[:, chosen]))
        advance("groups of subjects")
    found = Information.joined(parts)
    if not all(matrix.isfinite().all() for matrix in found):
        raise FloatingPointError
    matrix, doubtful, idle = covariance(population, found)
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
        across, inflation = Across(subjects, rows), (len(subjects) + 1) / subjects_left
        more, less = (
            _slopes(whole.along(x), lambda x: _flat(x.report())).square().sum(1)
            for x in across.signed_directions()
        )
        errors, held = (
            (errors**2 + inflation * (more - less).clamp(min=0)).sqrt(),
            held & (more == 0),
        )
        identified = whole.size - len(whole.values["modulation"])
        sizes, axes = torch.linalg.eigh(matrix)
        within = (axes * sizes.clamp(min=0).sqrt()).T @ shared
        matrix = torch.cat([within, inflation**0.5 * across.sketch()])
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
