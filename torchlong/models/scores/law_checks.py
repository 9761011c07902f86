"""The mistakes that are easy to make in a noise law, caught before a fit relies on it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torchlong.errors import InputError
from torchlong.models.noise_laws import NoiseLaw
from torchlong.sampler.protocol import Values

_DRAWS = 4000
_FAR = 6  # standard errors


@contextmanager
def blaming(law: NoiseLaw, method: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise InputError(f"{type(law).__name__}.{method} is at fault ({cause}).") from error


def starting_parameters(law: NoiseLaw, spread: Tensor) -> Values:
    with blaming(law, "start"):
        first = {
            k: 0 * spread + torch.as_tensor(x).to(spread) for k, x in law.start(spread).items()
        }
        if wrong := [name for name, x in first.items() if not (x.isfinite() & (x > 0)).all()]:
            raise ValueError(f"it must give {wrong[0]!r} a positive value")
    return first


def check_law(law: NoiseLaw, curves: Tensor, parameters: Values) -> None:
    """At ``curves (features,)``. If a density is that of the draws, their scores average zero."""
    given = {"the curve": curves} | parameters
    leaves = {k: x.cpu().expand(_DRAWS, -1).clone().requires_grad_() for k, x in given.items()}
    centres, own = leaves["the curve"], {name: leaves[name] for name in parameters}
    with blaming(law, "sample"), torch.no_grad():
        plain = centres.detach(), {name: x.cpu() for name, x in parameters.items()}
        values, again = (law._draw(*plain, np.random.default_rng(0)) for _ in range(2))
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
