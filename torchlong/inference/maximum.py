"""Finish the climb that MCMC-SAEM began, and judge the estimate that is returned.

Each round draws from the subjects' posteriors, which gives the marginal likelihood's gradient and
curvature. If Newton's step promises enough, the round climbs the likelihood as those draws tell it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchlong.descent import minimise
from torchlong.fitting.canonical import canonical
from torchlong.inference.history import History
from torchlong.inference.marginal import NOT_SMOOTH, Marginal
from torchlong.inference.ratios import LogRatio
from torchlong.inference.results import Result
from torchlong.inference.standard_errors import with_statistics
from torchlong.model.parameters import ValueTree
from torchlong.model.subjects import Subjects
from torchlong.progress import advance, stage

TOLERANCE = 0.2
"""The most log-likelihood that a fit which has converged may have left to gain."""

_AIM = 0.02  # a gain that is not worth another round
_MOST_ROUNDS, _EVALUATIONS = 20, 20
_CAUTION = 8  # the factor on the penalty after a move that failed

Point = tuple[ValueTree, Tensor]
"""Values of the parameters, with a guess of the subjects' effects in their sorted order."""


class _Promise(NamedTuple):
    """The ``gain`` that Newton's step promises, and how much of it Monte Carlo error explains."""

    ratio: LogRatio
    gain: float
    noise: float


def highest(estimate: Result, start: Point | None = None, rivals: Sequence[Point] = ()) -> Marginal:
    """The highest point that climbs reach.

    They set out from the ``estimate`` and from any ``rivals``. If they all end below the sampler's
    ``start``, another sets out from there.
    """
    stage("climbing to the maximum", (1 + len(rivals)) * _MOST_ROUNDS, "rounds")
    everyone, (subjects, rows) = estimate.kind.subjects, estimate.at_estimates()
    points = (estimate.values, subjects.effects(rows)), *rivals
    best = max((_climbed(_marginal(everyone, *point)) for point in points), key=_height)
    if start and _height(first := _marginal(everyone, *start)) > _height(best):
        return _climbed(first)
    return best


def at_point(estimate: Result, found: Marginal) -> Result:
    """With those values, and the subjects' modes there."""
    result = estimate.at(found.subjects.values)
    return replace(result, individuals=History(result, found.cases, found.modes).individuals())


def at_maximum(estimate: Result, best: Marginal) -> Result:
    """At that point, with its standard errors and any objection to it."""
    stage("standard errors", 1, "fit")
    best.refine()
    if (gain := _gain(best)) > TOLERANCE:  # the rough curvature was too large somewhere
        best = _climbed(best, refined=True)
        gain = _gain(best)
    advance("fit")

    result = at_point(estimate, best)
    convergence = result.record.convergence | {"objections": _objections(gain)}
    return with_statistics(result.recording(convergence=convergence), best)


def climb(subjects: Subjects, effects: Tensor, aim: float = _AIM) -> tuple[Marginal, list[str]]:
    """From the subjects' values to the nearest maximum, with any objection to that point."""
    best = _climbed(Marginal(subjects, effects), aim=aim)
    return best, _objections(_gain(best))


def _objections(gain: float) -> list[str]:
    if not math.isfinite(gain):
        return ["the likelihood has no gradient at the estimate"]
    return [f"the log-likelihood could still gain about {gain:.2g}"] * (gain > TOLERANCE)


def _marginal(subjects: Subjects, values: ValueTree, effects: Tensor) -> Marginal:
    values, effects = canonical(subjects.model, values, subjects.data, effects)
    return Marginal(subjects.under(values), effects)


def _climbed(here: Marginal, refined: bool = False, aim: float = _AIM) -> Marginal:
    """A move that fresh draws show to have lost height is made again, with more caution."""
    penalty = 1.0
    for _ in range(_MOST_ROUNDS // 4 if refined else _MOST_ROUNDS):
        advance("rounds")
        promise = _promise(here)
        before, error = here.log_likelihood
        if not (promise and promise.gain > aim + 2 * promise.noise + error / 10):
            break
        values = here.near.varied(_best_steps(promise.ratio, penalty))
        try:
            there = _marginal(here.subjects, values, here.effects)
        except NOT_SMOOTH:  # as where a covariance has become singular
            penalty *= _CAUTION
            continue
        if refined:
            there.refine()
        after, other_error = there.log_likelihood
        after += there.log_prior - here.log_prior
        if after > before - 2 * math.hypot(error, other_error):
            here, penalty = there, max(1.0, penalty / 2)
        else:
            penalty *= _CAUTION
    return here


def _best_steps(ratio: LogRatio, penalty: float) -> Tensor:
    """The penalty on Monte Carlo variance keeps the move to where the draws can be trusted."""

    def objective(move: Tensor) -> Tensor:
        value, gradient = ratio(move, penalty)
        return -value - gradient @ (move - move.detach())

    return ratio.steps(minimise(objective, ratio.origin, _EVALUATIONS, negligible=_AIM / 4))


def _promise(marginal: Marginal) -> _Promise | None:
    """With more draws if too few tell it. There is none where the likelihood is not smooth."""
    try:
        while True:
            ratio = LogRatio(marginal)
            gain = ratio(ratio.origin)[1].square().sum().item() / 2
            noise = ratio.gradient_variance() / 2 if gain > _AIM else 0.0
            if not (noise > max(_AIM, gain / 4) and marginal.add_pass()):
                return _Promise(ratio, gain, noise)
            marginal.add_pass()
    except NOT_SMOOTH:
        return None


def _gain(marginal: Marginal) -> float:
    return promise.gain if (promise := _promise(marginal)) else math.nan


def _height(marginal: Marginal) -> float:
    height = marginal.log_likelihood[0] + marginal.log_prior
    return height if math.isfinite(height) else -math.inf
