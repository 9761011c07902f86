"""Starting values of a piecewise model.

A subject's posterior has a mode for each visit that its rupture might follow, and local moves do
not cross between them. So this searches widely for every subject, several times over.
"""

import itertools

import torch
from torch import Tensor

from torchlong.blocks.curves.knots import MARGIN
from torchlong.fitting.density import Density, Start
from torchlong.fitting.modes import find_modes
from torchlong.model.model import CLOCK, CURVE, EFFECTS, OUTCOME, Model
from torchlong.model.panel import Panel
from torchlong.model.subjects import Subjects
from torchlong.sampler.modes import joint_mode, laplace_statistics
from torchlong.sampler.protocol import Values

SEARCHING = "searching"
"""Among the constants while this search runs: any margin is free, and the effects' prior weak."""

_ROUNDS, _STARTS, _STEPS, _EVALUATIONS = 4, 8, 12, 15
_FIRST_STD, _FIRST_SHIFT_STD = 5.0, 2.0  # times the rough ones


def pooled_knots(
    data: Panel, start_time: float, pieces: int, spreads: Tensor
) -> tuple[Tensor, Tensor]:
    """The broken line that best fits all subjects, each about its own level.

    Gives its values at the knots, and the logarithms of its durations.
    """
    times, seen = data.times - start_time, data.observed[0].seen.double()
    values = data.observed[0].values / spreads
    later = times[times > 0].sort().values
    count = max(9, pieces + 2)
    places = later[[len(later) * k // (count + 1) for k in range(1, count + 1)]]
    last = later[len(later) * 97 // 100]
    # Where many visits share a time, spread the candidates apart.
    ranks = torch.arange(1, count + 1, device=times.device)
    places = 0.9 * places + 0.1 * last * ranks / (count + 1)
    counts = data.total(seen).clamp(min=1)

    def centred(values: Tensor) -> Tensor:
        return seen * (values - (data.total(seen * values) / counts)[data.subject])

    target = centred(values).T[..., None]

    def attempt(ruptures: tuple[int, ...]) -> tuple[float, tuple[Tensor, Tensor]]:
        ends = torch.cat([last.new_zeros(1), places[list(ruptures)], last[None]])
        shares = ((times[:, None] - ends[:-1]) / ends.diff()).clamp(0, 1)
        design = torch.stack([centred(share[:, None]) for share in shares.T], -1).movedim(1, 0)
        rises = torch.linalg.pinv(design.mT @ design) @ design.mT @ target
        climb = rises[..., 0].T
        level = (seen * (values - shares @ climb)).sum(0) / seen.sum(0)
        knots = spreads * torch.cat([level[None], climb]).cumsum(0), ends.diff().log()
        return (target - design @ rises).square().sum().item(), knots

    attempts = map(attempt, itertools.combinations(range(count), pieces - 1))
    return min(attempts, key=lambda pair: pair[0])[1]


def search(model: Model, data: Panel, constants: Values) -> tuple[Values, Start]:
    """Alternate a search for each subject with a climb of all variables.

    Gives the effects' standard deviations and any margin as constants, and the start.
    """
    stds, values = _FIRST_STD * constants["effect_stds"], model.tree.start
    stds[model.places[CLOCK].stop - 1] *= _FIRST_SHIFT_STD / _FIRST_STD
    rows, (cells, seen) = stds.new_zeros(len(data), len(stds)), data.observed[0][:2]
    left = seen * (cells - Subjects(model, values, data).predict(rows))
    noise = model.noise.start((left.square().sum(0) / seen.sum(0) / 20).sqrt())
    values = values | {EFFECTS: model.effects.start(stds), OUTCOME: noise}
    density = Density(model, values, data)
    prior_means = {block.name: block.prior_mean for block in density.blocks}
    for _ in range(_ROUNDS):
        rows = find_modes(Subjects(model, values, data), rows, _STARTS, _STEPS).rows[0]
        latent, parameters = density.variables(Start(values, rows))
        latent = density.expand(latent, parameters, 1.0)
        latent = joint_mode(density, latent, parameters, prior_means, _EVALUATIONS)
        parameters = density.maximise(laplace_statistics(density, latent, rows[:, :0], parameters))
        values, rows, _ = density.state(latent, parameters)
    found, curve = {"effect_stds": model.effects.stds(values[EFFECTS])}, dict(values[CURVE])
    if MARGIN in curve:
        found[MARGIN] = curve.pop(MARGIN)
    return found, Start(values | {CURVE: curve}, rows)
