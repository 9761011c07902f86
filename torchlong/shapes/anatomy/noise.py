"""How well the visits tell the noise from the subjects' own change."""

import torch
from torch import Tensor

from torchlong.blocks.outcomes.departures import ALONG, Departures, Rows
from torchlong.sampler.protocol import Values

_STEP = 1e-4
_PRIOR_WIDTH = 2.0  # about that of each parameter's prior, in its logarithm


def noise_errors(outcome: Departures, values: Values, rows: Rows) -> Tensor:
    """``(objects,)``: the relative standard errors of the noise, by the expected information.

    With three visits or fewer, little but the priors may divide the scatter between the two.
    """
    counted = (rows.place[:, None] > 0) * rows.live @ outcome.bands.objects.T
    names = [name for name in values if name not in ALONG]
    sizes = [len(values[name]) for name in names]

    def logs(steps: Tensor) -> tuple[Tensor, Tensor]:
        pairs = zip(names, steps.split(sizes), strict=True)
        own = values | {name: values[name] * x.exp() for name, x in pairs}
        variances = outcome.variances(own)[0] * outcome.factors(own, rows)
        return (counted * variances.log()).flatten(), outcome.noise_stds(own).log()

    identity = counted.new_ones(sum(sizes)).diag()
    of_rows, of_noise = (
        (x[1:] - x[0]) / _STEP
        for x in map(
            torch.stack, zip(*map(logs, [0 * identity[0], *_STEP * identity]), strict=True)
        )
    )
    information = of_rows @ of_rows.T / 2 + identity / _PRIOR_WIDTH**2
    return (of_noise * torch.linalg.solve(information, of_noise)).sum(0).sqrt()
