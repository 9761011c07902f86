"""New subjects from a model, with their observations and their events."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.model.model import OUTCOME, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import ValueTree, tensor
from torchlong.model.survival import cumulative_hazards, log_survival

_REDRAWS, _REDRAWS_TO_ENTER = 10, 400


class Simulated(NamedTuple):
    """New subjects: their coordinates and labels, and by channel what each planned visit shows.

    Follow-up stops at ``ends (subjects,)``, in the event that ``had`` numbers from 1, if any. No
    later visit takes place.
    """

    rows: Tensor
    labels: Tensor | None
    observed: list[np.ndarray]
    ends: np.ndarray
    had: np.ndarray


def draw_cohort(
    model: Model,
    values: ValueTree,
    plan: Panel,
    random: np.random.Generator,
    subjects: tuple[Tensor, Tensor | None] | None = None,
) -> Simulated:
    """New subjects with the covariates and visits of a ``plan``, whose follow-up censors them.

    Their rows and labels may be given as ``subjects``. The tensors must be on the CPU.
    """
    rows, labels = subjects or draw_subjects(model, values, plan, random)
    observed = _observed(model, values, plan, rows, labels, random)
    ends, had = plan.last_times.numpy(), np.zeros(len(plan), int)
    if model.hazard:
        risks = risks_of(model, values, plan, (rows, labels), random, observed)
        ends, had = _first_events(*risks, random)
    return Simulated(rows, labels, observed, ends, had)


def risks_of(
    model: Model,
    values: ValueTree,
    plan: Panel,
    subjects: tuple[Tensor, Tensor | None],
    random: np.random.Generator,
    observed: list[np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """New subjects' :func:`cumulative_hazards`, which with serial correlation read their visits."""
    if model.is_serial:
        cells = (observed or _observed(model, values, plan, *subjects, random))[0]
        scores = model.noise.scores(cells, model.noise.marks(cells))._replace(gaps=plan.gaps)
        plan = replace(plan, observed=(scores,))
    return cumulative_hazards(model, values, plan, *subjects)


def _observed(
    model: Model,
    values: ValueTree,
    plan: Panel,
    rows: Tensor,
    labels: Tensor | None,
    random: np.random.Generator,
) -> list[np.ndarray]:
    curves = model.predict(values, replace(plan, follow_up=None), rows, labels).curves
    ties = plan.observed or [plan] * len(curves)
    return [
        channel.outcome.sample(values[OUTCOME + suffix], own, random, planned)
        for (suffix, channel), own, planned in zip(model.suffixed, curves, ties, strict=True)
    ]


def draw_subjects(
    model: Model,
    values: ValueTree,
    plan: Panel,
    random: np.random.Generator,
    possible: Callable[[Tensor], np.ndarray] | None = None,
) -> tuple[Tensor, Tensor | None]:
    """Rows and labels from their prior.

    One who has a visit that is not ``possible`` is drawn again, since no study would have seen
    them. That is asked of the first channel's curves, which by default need only be finite. So
    is one who has the event before a late entry.
    """
    labels, wanted = None, plan.everyone
    start = model.hazard.start if model.hazard else None
    shares = model.shares(values).numpy()
    if model.classes > 1:
        labels = torch.from_numpy(random.choice(model.classes, len(plan), p=shares))
    rows = plan.times.new_empty(len(plan), len(model.effects.effects))
    for attempt in range(_REDRAWS if start is None else _REDRAWS_TO_ENTER):
        if attempt and labels is not None and start is not None:
            labels[wanted] = torch.from_numpy(random.choice(model.classes, len(wanted), p=shares))
        some, own = plan.select(wanted), None if labels is None else labels[wanted]
        prior = model.prior(values, some, own)
        rows[wanted] = drawn = prior.coordinates.rows(tensor(prior.sample(random)))
        curves = model.curves(values, drawn, own, some.visits)[0]
        enters = torch.ones_like(some.subject, dtype=torch.bool)
        if start is not None:
            logs = log_survival(model, values, some, drawn, own, some.first_times.clamp(max=start))
            enters = (tensor(random.exponential(size=len(some))) > -logs)[some.subject]
        if enters.any():
            seen = curves[enters]
            enters[enters.clone()] = (
                torch.from_numpy(possible(seen)) if possible else seen.isfinite().all(1)
            )
        if not len(wanted := wanted[some.subject[~enters].unique()]):
            break
    return rows, labels


def _first_events(
    edges: np.ndarray, by_cause: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """When each cumulative hazard passes an exponential draw, and the cause, or else 0."""
    risks = by_cause.sum(-1)
    limits, each = random.exponential(size=len(risks)), np.arange(len(risks))
    had, place = risks[:, -1] > limits, (risks < limits[:, None]).sum(1).clip(1, risks.shape[1] - 1)
    low, early, late = risks[each, place - 1], edges[each, place - 1], edges[each, place]
    steps = (by_cause[each, place] - by_cause[each, place - 1]).cumsum(1)
    within = ((limits - low) / (steps[:, -1] + 1e-300)).clip(0, 1)
    causes = np.ones(len(risks), int)
    if steps.shape[1] > 1:
        causes += (steps[:, :-1] < random.random((len(risks), 1)) * steps[:, -1:]).sum(1)
    return np.where(had, early + within * (late - early), edges[:, -1]), had * causes
