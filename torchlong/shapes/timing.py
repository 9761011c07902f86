"""Starting values of the clock and of the population's speed, from the model of factors.

Its iterations need no flow, so they can afford the long way from a steady speed to one that varies.
"""

from collections import deque
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.curves.progress import ORIGIN, STEPS, STRETCH, TREND, Varying
from torchlong.fitting.density import Density, Start
from torchlong.fitting.modes import find_modes
from torchlong.inference.marginal import NOT_SMOOTH, Marginal
from torchlong.inference.maximum import climb
from torchlong.model.model import CLOCK, CURVE, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import ValueTree, path, tensor
from torchlong.model.subjects import Subjects
from torchlong.sampler import saem
from torchlong.sampler.protocol import Values
from torchlong.sampler.settings import Settings
from torchlong.shapes.blueprint import KNOTS, ROUGHNESS, values_for
from torchlong.shapes.factors import Factors

_SHORT, _LONG = 48, 128  # iterations, of one geodesic, and of pieces
_ROUGH_GAIN = 0.3  # of log-likelihood, that a start need not climb for
_KNOTS = 12
_NONE = 1e-3  # a standard deviation that is as good as zero
# The choices for the priors of the trend and of the steps, in the logarithm of the speed.
_TRENDS, _STEPS = (_NONE, 1.5), (_NONE, 0.06, 0.09, 0.13, 0.2, 0.3, 0.45, 0.7)
_STEADY_ODDS = 2.5  # the prior's log-odds of a steady speed, against each of the others


class Timing(NamedTuple):
    """``rows`` are at the subjects' modes."""

    constants: Values
    values: ValueTree
    rows: Tensor


def fit_timing(build: Callable[[Values], Model], data: Panel, start: Timing, seed: int) -> Timing:
    """``build`` gives the model from its constants.

    The roughness of the speed is that of the highest marginal likelihood, and may be none at all.
    """
    generator, model = torch.Generator().manual_seed(seed % 2**64), build(start.constants)
    if model.clock.pace is None:
        return _climbed(model, data, _sampled(model, data, start, _LONG, generator))
    was_steady = KNOTS not in start.constants
    found = (
        _sampled(model, data, start, _SHORT, generator)
        if was_steady
        else _climbed(model, data, start)
    )
    varying = _with_knots(build, data, found)
    roughness = _roughness(build(varying.constants), data, varying)
    if roughness is None and was_steady:
        return found
    constants = {k: x for k, x in varying.constants.items() if k not in (KNOTS, ROUGHNESS)}
    constants |= (
        {KNOTS: varying.constants[KNOTS], ROUGHNESS: tensor(roughness)} if roughness else {}
    )
    if roughness:
        varying.values[CURVE] |= _split(varying.values[CURVE][STEPS], constants)
    found = Timing(constants, values_for(model := build(constants), varying.values), found.rows)
    return _climbed(
        model, data, _sampled(model, data, found, _SHORT, generator) if was_steady else found
    )


def _climbed(model: Model, data: Panel, start: Timing) -> Timing:
    """EM crawls where anatomy hides the onsets, and Newton's steps do not."""
    subjects = Subjects(model, start.values, data)
    best = climb(subjects, subjects.effects(start.rows), _ROUGH_GAIN)[0]
    return Timing(start.constants, best.subjects.values, best.modes.rows[0])


def _sampled(
    model: Model, data: Panel, start: Timing, iterations: int, generator: torch.Generator
) -> Timing:
    settings = Settings(
        iterations, iterations, start_rounds=0, redraws=1, temperature=1.0, review_every=16
    )
    density = Density(model, start.values, data)
    rows = find_modes(Subjects(model, start.values, data), start.rows, steps=10).rows[0]
    state = saem.start(density, *density.variables(Start(start.values, rows)), settings)
    found = saem.conclude(
        deque(saem.estimate(saem.begin(state, generator), settings, generator), 1).pop()
    )
    values, draws, _ = density.state(found.latent, found.parameters)
    modes = find_modes(Subjects(model, values, data), draws, steps=10)
    return Timing(start.constants, values, modes.rows[0])


def _with_knots(build: Callable[[Values], Model], data: Panel, found: Timing) -> Timing:
    """The same timing, with knots at even quantiles of the visits' stages."""
    model, own = build(found.constants), found.values[CURVE]
    assert isinstance(model.curve, Factors)
    _, times, offsets, _ = data.visits
    stages = model.clock.stages(found.values[CLOCK], found.rows[data.subject, :2], times, offsets)
    knots = (stages - own[ORIGIN]).quantile(tensor(np.linspace(0.01, 0.99, _KNOTS)))
    knots = knots + 1e-3 * knots.std() * tensor(range(_KNOTS))  # no two may tie
    constants = found.constants | {KNOTS: knots, ROUGHNESS: tensor([1.0, 0.1])}
    values = values_for(build(constants), found.values)
    if isinstance(progress := model.curve.progress, Varying):
        before = found.constants[KNOTS] * own[STRETCH].exp()
        logs = tensor(np.log(np.interp(knots, before, progress.speeds(own))))
        changed = {
            STEPS: logs.diff(),
            TREND: 0 * logs[0],
            STRETCH: 0 * logs[0],
            "log_speeds": own["log_speeds"] + logs.mean(),
        }
        values[CURVE] |= changed
    return Timing(constants, values, found.rows)


def _split(steps: Tensor, constants: Values) -> Values:
    """Into the most probable trend and random walk, with none of a part that has no variance."""
    (of_trend, of_steps), gaps = constants[ROUGHNESS].square(), constants[KNOTS].diff()
    shares = gaps / gaps.sum()
    trend = shares @ steps / (shares @ shares + of_steps / of_trend)
    return {TREND: trend, STEPS: (steps - trend * shares) * (of_steps > 2 * _NONE**2)}


def _roughness(model: Model, data: Panel, timing: Timing) -> tuple[float, float] | None:
    """By Laplace's rule, from the marginal likelihood's gradient and curvature at that timing."""
    subjects, tree = Subjects(model, timing.values, data), model.tree
    try:
        found = Marginal(subjects, subjects.effects(timing.rows)).information
    except NOT_SMOOTH:
        return None
    sizes, axes = torch.linalg.eigh(found.observed.nan_to_num(0.0, 0.0, 0.0))
    curvature, steps = axes * sizes.abs() @ axes.T, tree.steps(timing.values, tree.start)
    own = timing.values[CURVE]
    # The steps that change the trend by 1, and those that change each step of the walk by 1.
    inverse = [
        tree.as_steps({path(CURVE, x): torch.ones_like(own[x]).reshape(-1)}) for x in (TREND, STEPS)
    ]
    is_speed = inverse[0] + inverse[1] > 0
    # The other parameters are integrated out about where they are.
    pull = found.scores.sum(0) + curvature @ (is_speed * steps)
    others = tree.prior_widths.clamp(max=3.0) ** -2

    def evidence(roughness: tuple[float, float]) -> float:
        widths = roughness[0] * inverse[0] + roughness[1] * inverse[1]
        total = curvature + (precisions := torch.where(is_speed, widths**-2, others)).diag()
        height = pull @ torch.linalg.solve(total, pull) - total.logdet() + precisions.log().sum()
        return height.item() / 2

    best = max(product(_TRENDS, _STEPS), key=evidence)
    return best if evidence(best) - evidence((_NONE, _NONE)) > _STEADY_ODDS else None
