"""The sampler's loop, with its progress shown."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

from torchlong.progress import advance, stage
from torchlong.sampler import saem
from torchlong.sampler.settings import SAMPLERS, Settings


def settings_for(sampler: str, schedule: dict[str, Any], iterations: int | None) -> Settings:
    """``schedule`` is a model's own, for the fast sampler."""
    settings = replace(SAMPLERS[sampler], **(schedule if sampler == "fast" else {}))
    return replace(settings, iterations=iterations or settings.iterations)


def shown_estimate(
    name: str, first: saem.Progress, settings: Settings, generator: torch.Generator
) -> Iterator[saem.Progress]:
    """The total grows for as long as the convergence test fails."""
    stage(name, saem.earliest_end(first, settings), "iterations", first.count)
    for progress in saem.estimate(first, settings, generator):
        phase = "averaging" if progress.count > (progress.burn_in or progress.count) else "burn-in"
        advance("iterations", saem.earliest_end(progress, settings), phase)
        yield progress
