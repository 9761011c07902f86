"""The test that ends the burn-in.

During the burn-in the step size is 1, so the estimates wander about the maximum once they have
found it. Afterwards the vanishing step would make any trace look settled, so the test comes first.
"""

from collections.abc import Sequence

import torch

from torchlong.sampler.protocol import Values
from torchlong.sampler.settings import Settings

TOLERANCE = 0.5  # standard errors
LEAST_ACCEPTANCE = 0.05

Row = dict[str, Values]
"""One iteration's record: scalars by name under ``value``, ``scale`` and ``acceptance``."""


def objections(history: Sequence[Row], settings: Settings) -> list[str]:
    """Why the chain has not settled; nothing if it has.

    Take the later half of the iterations since tempering ended, or one window if that is more,
    and cut it in two. For each watched quantity, the two means may differ by half its standard
    error, or by its own deviation within the halves. A steady drift makes 3.5 such deviations.
    A chain that stands still would pass that, so every move must also be accepted at times.
    """
    cold = len(history) - settings.tempering
    if cold < settings.window:
        needed = settings.tempering + settings.window
        return [f"the test needs a burn-in of {needed} iterations, and had {len(history)}"]
    half = max(settings.window, cold // 2) // 2
    recent = history[-2 * half :]

    def series(group: str, name: str) -> torch.Tensor:
        return torch.stack([row[group][name] for row in recent]).view(2, half)

    found = []
    for name in recent[0]["value"]:
        halves = series("value", name)
        drift = halves.mean(1).diff()[0].abs()
        allowed = torch.maximum(
            TOLERANCE * series("scale", name).mean(), halves.var(1).mean().sqrt()
        )
        if not drift <= allowed:
            found.append(f"{name} is still drifting ({drift / allowed:.1f} times the limit)")
    for name in recent[0]["acceptance"]:
        rate = series("acceptance", name).mean()
        if not rate >= LEAST_ACCEPTANCE:
            found.append(f"only {rate:.0%} of the proposals for {name} are accepted")
    return found
