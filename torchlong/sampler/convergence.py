"""The test that ends the burn-in.

During the burn-in the step size is 1, so the estimates wander about the maximum once they have
found it. Afterwards the vanishing step would make any trace look settled, so the test comes first.
"""

from collections.abc import Sequence

import torch

from torchlong.sampler.protocol import Values
from torchlong.sampler.settings import Settings

TOLERANCE = 0.5  # standard errors
LEAST_DRAWS = 8
LEAST_ACCEPTANCE = 0.05
LEAST_TRAVEL = 1.0  # variances

Row = dict[str, Values]
"""One iteration's record: by name, each ``value`` and ``scale``, ``acceptance`` and ``travel``.

The rows of a checkpoint of version 1 lack the last.
"""


def objections(history: Sequence[Row], settings: Settings) -> list[str]:
    """Why the chain has not settled; nothing if it has.

    Take the later half of the iterations since tempering ended, or one window if that is more,
    and cut it in two. Each watched quantity must do one of two things:

    - hardly move: the two means differ, and the values deviate, by at most half a standard error;
    - mix: the two means differ by at most one deviation, and the values are worth eight independent
      draws. A slow wander is worth about four, however long it lasts.

    A vector must drift by at most half its standard error, or by no more than it deviates. Over its
    many coordinates, a slow wander drifts by twice that.

    A chain that is stuck would pass. So every move must also be accepted at times, and its accepted
    steps must add up to a random walk as long as the deviation that it expects.
    """
    cold = len(history) - settings.tempering
    if cold < settings.window:
        needed = settings.shortest_burn_in
        return [f"the test needs a burn-in of {needed} iterations, and had {len(history)}"]
    half = max(settings.window, cold // 2) // 2
    recent = history[-2 * half :]

    def series(group: str, name: str) -> torch.Tensor:
        return torch.stack([row[group][name] for row in recent]).view(2, half, -1)

    found = []
    for name in recent[0]["value"]:
        halves = series("value", name)
        drift, deviation = halves.mean(1).diff(dim=0).norm(), halves.var(1).sum(1).mean().sqrt()
        scale, scalar = series("scale", name).mean(), recent[0]["value"][name].ndim == 0
        largest = torch.maximum(drift, deviation) if scalar else drift
        mixes = drift <= deviation and (not scalar or _draws(halves.flatten()) >= LEAST_DRAWS)
        if not (largest <= TOLERANCE * scale or mixes):
            found.append(f"{name} is still drifting (by {largest / scale:.1f} standard errors)")
    for name in recent[0]["acceptance"]:
        rate = series("acceptance", name).mean()
        if not rate >= LEAST_ACCEPTANCE:
            found.append(f"only {rate:.0%} of the proposals for {name} are accepted")
        elif "travel" in recent[0] and not series("travel", name).sum() >= LEAST_TRAVEL:
            found.append(f"the steps of {name} are too small to explore its posterior")
    return found


def _draws(values: torch.Tensor) -> torch.Tensor:
    """The effective sample size, from the autocorrelations up to the first negative one."""
    count = len(values)
    power = torch.fft.rfft(values - values.mean(), 2 * count).abs().square()
    covariances = torch.fft.irfft(power)[:count]
    positive = covariances * (covariances > 0).cumprod(0)
    return count / (2 * positive.sum() / covariances[0] - 1)
