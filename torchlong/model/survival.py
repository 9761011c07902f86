"""Integrals of a model's hazard: up to a late entry, through the follow-up, and beyond it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlong.model.draws import even_draws
from torchlong.model.model import Model
from torchlong.model.panel import FollowUp, Panel
from torchlong.model.parameters import ValueTree, tensor

_ENTRY_DRAWS = 128  # for each subject's chance to enter
_HAZARD_STEPS = 40  # of a cumulative hazard


def log_chance_to_enter(model: Model, values: ValueTree, data: Panel) -> Tensor | float:
    """``(subjects,)``: for someone with their covariates, to be free of the event at entry.

    With late entry, the joint density is divided by it. It is a mean over fixed quantiles of
    the prior, and so smooth in the parameters.
    """
    if not (model.hazard and data.follow_up) or model.hazard.start is None:
        return 0.0
    uniform = even_draws(_ENTRY_DRAWS, len(model.effects.effects), data.middles)
    logs, entries = [], data.follow_up.entry
    for label, share in enumerate(model.shares(values)):
        labels = torch.full_like(data.counts, label) if model.classes > 1 else None
        prior = model.prior(values, data, labels)
        each = log_survival(model, values, data, prior.quantiles(uniform), labels, entries)
        if (lost := each.isnan()).any():  # an impossible draw would spoil the gradients
            rows = prior.quantiles(uniform.masked_fill(lost[..., None], 0.5))
            each = log_survival(model, values, data, rows, labels, entries).masked_fill(lost, -1e9)
        logs.append(each.logsumexp(0) + (share / _ENTRY_DRAWS).log())
    return torch.stack(logs).logsumexp(0)


def log_survival(
    model: Model,
    values: ValueTree,
    data: Panel,
    rows: Tensor,
    labels: Tensor | None,
    starts: Tensor,
) -> Tensor:
    """From those times to each subject's first visit."""
    early = FollowUp.of(starts, data.first_times, 0 * starts)
    data = replace(data, observed=()) if model.is_serial else data  # nothing was seen by then
    rates = model.log_rates(values, data, rows, labels, data.everyone, early.nodes[0])
    return -early.risks(model.acting(rates, True)).sum((-1, -2))


def fates(
    model: Model,
    values: ValueTree,
    data: Panel,
    rows: Tensor,
    labels: Tensor | None,
    subject: Tensor,
    times: Tensor,
) -> Tensor:
    """``(..., n, 1 + causes)``: the chances to be free of the event then, and to have had each
    cause, for a subject who is free of it at the end of their follow-up.
    """
    assert data.follow_up
    ahead = FollowUp.of(data.follow_up.exit[subject], times, 0 * times)
    risks = ahead.risks(model.log_rates(values, data, rows, labels, subject, ahead.nodes[0]))
    totals = risks.sum(-1, keepdim=True)
    survival = (-totals.sum(-2)).exp()
    shares = (risks * (totals / 2 - totals.cumsum(-2)).clamp(min=-600).exp()).sum(-2) + 1e-300
    return torch.cat([survival, (1 - survival) * shares / shares.sum(-1, keepdim=True)], -1)


def cumulative_hazards(
    model: Model, values: ValueTree, plan: Panel, rows: Tensor, labels: Tensor | None
) -> tuple[np.ndarray, np.ndarray]:
    """``(subjects, steps + 1)``: times along each one's follow-up; and by cause, the risks."""
    assert plan.follow_up
    entries, exits = plan.follow_up.entry[:, None], plan.follow_up.exit[:, None]
    even = tensor(np.linspace(0, 1, _HAZARD_STEPS + 1)).expand(len(plan), -1)
    breaks = ((plan.follow_up.breaks - entries) / (exits - entries)).nan_to_num(0.0).sqrt()
    roots = torch.cat([even, breaks], 1).sort(1).values  # of the shares of the follow-up
    middles = torch.lerp(entries, exits, (roots[:, 1:] + roots[:, :-1]).square() / 4)
    edges = torch.lerp(entries, exits, roots.square()).numpy()
    rates = model.log_rates(values, plan, rows, labels, plan.everyone, middles).exp()
    return edges, np.pad(
        (rates.numpy() * np.diff(edges)[..., None]).cumsum(1), ((0, 0), (1, 0), (0, 0))
    )
