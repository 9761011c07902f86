"""Starting values of the clock and of the population's speed, from the model of factors.

Its iterations need no flow, so they can afford the long way from a steady speed to one that varies.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.curves.progress import ORIGIN, STEPS, STRETCH, Varying
from torchlong.fitting.density import Density, Start
from torchlong.fitting.modes import find_modes
from torchlong.inference.marginal import NOT_SMOOTH, Marginal
from torchlong.model.model import CLOCK, CURVE, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import ValueTree, path, tensor
from torchlong.model.subjects import Subjects
from torchlong.sampler import saem
from torchlong.sampler.protocol import Values
from torchlong.sampler.settings import Settings
from torchlong.shapes.blueprint import KNOTS, ROUGHNESS, values_for
from torchlong.shapes.factors import Factors

_SHORT, _LONG = 48, 300  # iterations, for a steady speed and for any other
_KNOTS = 12
_ROUGHNESSES = np.array([0.04, 0.06, 0.09, 0.13, 0.2, 0.3, 0.45, 0.7])
_STEADY_ODDS = 2.5  # the prior's log-odds of a steady speed, against each of those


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
    is_steady = model.clock.pace is not None and KNOTS not in start.constants
    found, draws = _sampled(model, data, start, _SHORT if is_steady else _LONG, generator)
    if model.clock.pace is None:
        return found
    varying = _with_knots(build, data, found, draws)
    roughness = _roughness(build(varying.constants), data, varying)
    if roughness is None and is_steady:
        return found
    constants = {
        k: x for k, x in varying.constants.items() if roughness or k not in (KNOTS, ROUGHNESS)
    }
    constants |= {ROUGHNESS: tensor(roughness)} if roughness else {}
    start = Timing(constants, values_for(model := build(constants), varying.values), found.rows)
    return _sampled(model, data, start, _LONG if roughness else _SHORT, generator)[0]


def _sampled(
    model: Model, data: Panel, start: Timing, iterations: int, generator: torch.Generator
) -> tuple[Timing, Tensor]:
    """Also the subjects' last draws."""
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
    return Timing(start.constants, values, modes.rows[0]), draws


def _with_knots(
    build: Callable[[Values], Model], data: Panel, found: Timing, draws: Tensor
) -> Timing:
    """The same timing, with knots at even quantiles of the visits' stages."""
    model, own = build(found.constants), found.values[CURVE]
    assert isinstance(model.curve, Factors)
    _, times, offsets, _ = data.visits
    stages = model.clock.stages(found.values[CLOCK], draws[data.subject, :2], times, offsets)
    knots = (stages - own[ORIGIN]).quantile(tensor(np.linspace(0.01, 0.99, _KNOTS)))
    knots = knots + 1e-3 * knots.std() * tensor(range(_KNOTS))  # no two may tie
    constants = {ROUGHNESS: tensor(_ROUGHNESSES[0])} | found.constants | {KNOTS: knots}
    values = values_for(build(constants), found.values)
    if isinstance(progress := model.curve.progress, Varying):
        before = found.constants[KNOTS] * own[STRETCH].exp()
        logs = tensor(np.log(np.interp(knots, before, progress.speeds(own))))
        changed = {
            STEPS: logs.diff(),
            STRETCH: 0 * logs[0],
            "log_speeds": own["log_speeds"] + logs.mean(),
        }
        values[CURVE] |= changed
    return Timing(constants, values, found.rows)


def _roughness(model: Model, data: Panel, timing: Timing) -> float | None:
    """By Laplace's rule, from the marginal likelihood's gradient and curvature at that timing."""
    subjects, tree = Subjects(model, timing.values, data), model.tree
    try:
        found = Marginal(subjects, subjects.effects(timing.rows)).information
    except NOT_SMOOTH:
        return None
    sizes, axes = torch.linalg.eigh(found.observed.nan_to_num(0.0, 0.0, 0.0))
    curvature, steps = axes * sizes.abs() @ axes.T, tree.steps(timing.values, tree.start)
    is_step = tree.as_steps({path(CURVE, STEPS): torch.ones_like(timing.values[CURVE][STEPS])}) > 0
    # The other parameters are integrated out about where they are.
    pull = found.scores.sum(0) + curvature @ (is_step * steps)
    others = tree.prior_widths.clamp(max=3.0) ** -2

    def evidence(roughness: float) -> float:
        precisions = torch.where(is_step, (timing.constants[ROUGHNESS] / roughness) ** 2, others)
        total = curvature + precisions.diag()
        return (
            pull @ torch.linalg.solve(total, pull) - total.logdet() + precisions.log().sum()
        ).item() / 2

    heights = np.array([*map(evidence, _ROUGHNESSES)]) - evidence(1e-4 * _ROUGHNESSES[0])
    return float(_ROUGHNESSES[heights.argmax()]) if heights.max() > _STEADY_ODDS else None
