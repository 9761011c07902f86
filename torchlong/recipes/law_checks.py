"""The mistakes that are easy to make in a noise distribution, caught before a fit relies on it."""

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.outcomes.custom import NoiseLaw
from torchlong.errors import blaming
from torchlong.sampler.protocol import Values

_DRAWS = 4000
_FAR = 6  # standard errors


def check_law(law: NoiseLaw, curves: Tensor, parameters: Values, censored: bool) -> None:
    """At ``curves (features,)``. If a density is that of the draws, their scores average zero."""
    given = {"the curve": curves} | parameters
    leaves = {k: x.cpu().expand(_DRAWS, -1).clone().requires_grad_() for k, x in given.items()}
    centres, own = leaves["the curve"], {name: leaves[name] for name in parameters}
    with blaming(law, "sample"), torch.no_grad():
        plain = centres.detach(), {name: x.cpu() for name, x in parameters.items()}
        values, again = (
            np.asarray(law.sample(*plain, np.random.default_rng(0)), float) for _ in range(2)
        )
        if values.shape != centres.shape or not np.isfinite(values).all():
            raise ValueError("it must give a finite value for each cell")
        if not np.array_equal(values, again):
            raise ValueError("it must draw from its argument random alone")
    with blaming(law, "log_prob"), torch.enable_grad():
        cells = law.log_prob(torch.from_numpy(values), centres, own)
        if not (isinstance(cells, Tensor) and cells.shape == centres.shape):
            raise ValueError("it must give a tensor with an entry for each value")
        if not np.array_equal(values, again):
            raise ValueError("it must not change the values")
        scores = torch.autograd.grad(cells.sum(), [*leaves.values()], allow_unused=True)
        for name, score in zip(leaves, scores, strict=True):
            if score is None:
                raise ValueError(f"autograd finds no effect of {name} on it")
            if (score.mean(0).abs() > _FAR * score.std(0) / _DRAWS**0.5).any():
                raise ValueError(
                    f"its slope in {name} does not average zero over the draws of sample. Check "
                    "its normalising constant, and that sample draws each cell by itself"
                )
        # A higher value speaks for a higher curve.
        if (scores[0] * torch.from_numpy(values - np.median(values, 0))).sum() < 0:
            raise ValueError("it must give the log-density, and not its negative")
    if censored:
        _check_tails(law, torch.from_numpy(values), *plain)


def _check_tails(law: NoiseLaw, drawn: Tensor, curves: Tensor, parameters: Values) -> None:
    """At the draws' median, against the share of them that lie there or beyond."""
    middle = drawn.median(0).values.expand_as(drawn)
    for side in (-1, 1):
        with blaming(law, "log_tail"), torch.no_grad():
            sides = torch.full_like(drawn, side, dtype=torch.long)
            chances = law.log_tail(middle, curves, parameters, sides)[0].exp()
            shares = (side * (drawn - middle) >= 0).double().mean(0)
            if not ((chances - shares).abs() < _FAR * 0.5 / _DRAWS**0.5).all():
                raise ValueError("it must give the log-probability of a value or one beyond it")
