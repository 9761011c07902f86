"""A fit's progress as plain dictionaries of tensors and numbers, and back."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlong.sampler.adaptation import Tuning
from torchlong.sampler.convergence import Row
from torchlong.sampler.gibbs import Target, plan_moves
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Model, Values
from torchlong.sampler.saem import Progress, State
from torchlong.sampler.settings import Settings


def snapshot(progress: Progress) -> dict[str, Any]:
    """Without the model, and without the moves, which follow from the rest."""
    state = progress.state
    return progress._asdict() | {
        "history": stack(progress.history[: progress.count]),
        "state": {
            "latent": state.latent._asdict(),
            "target": state.target._asdict() | {"model": None},
            "statistics": state.statistics,
            "prior_means": state.prior_means,
            "information": state.information,
            "tuning": state.tuning._asdict(),
        },
    }


def revive(saved: dict[str, Any], model: Model, settings: Settings) -> Progress:
    parts = saved["state"]
    target = Target(**parts["target"] | {"model": model})
    latent, tuning = Latent(**parts["latent"]), Tuning(**parts["tuning"])
    moves = plan_moves(target, parts["information"], settings.gradients)
    state = State(**parts | {"latent": latent, "target": target, "tuning": tuning, "moves": moves})
    history: list[Row] = [{} for _ in range(saved["count"])]
    for group, named in saved["history"].items():
        for row, *values in zip(history, *named.values(), strict=True):
            row[group] = dict(zip(named, values, strict=True))
    return Progress(**saved)._replace(state=state, history=history, random=saved["random"].cpu())


def with_rows(tree: dict[str, Any], change: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    """A snapshot, or a problem's start, with every tensor changed that has a row per subject."""

    def changed(name: str, value: Any) -> Any:
        if isinstance(value, dict) and name != "history":
            return with_rows(value, change)
        by_subject = name.startswith((INDIVIDUAL, "labels")) and value is not None
        return change(value) if by_subject else value

    return {name: changed(name, value) for name, value in tree.items()}


def stack(history: list[Row]) -> dict[str, Values]:
    """Each recorded scalar as a series."""
    return {
        group: {name: torch.stack([row[group][name] for row in history]) for name in names}
        for group, names in history[0].items()
    }
