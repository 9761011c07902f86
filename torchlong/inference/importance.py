"""Each subject's posterior and marginal likelihood, by adaptive importance sampling.

A subject's proposal is a mixture that starts at its modes, and is fitted to the weighted draws by
EM (population Monte Carlo). Its components have logistic tails, and the prior is always one of
them, which bounds the weights. Draws are shifted Sobol points, in independent replicates.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.fitting.modes import Modes
from torchlong.model.draws import sobol_points
from torchlong.model.parameters import tensor
from torchlong.model.subjects import Subjects
from torchlong.sampler.proposals import cholesky

REPLICATES = 4

_DEFENCE = 1 / 16  # the prior's share
_LOGISTIC = 0.6  # the scale of a logistic distribution a little wider than the standard normal
_MOST_COMPONENTS = 5
_ROUNDS = ((128, 1.0), (256, 0.6), (512, 0.35), (1024, 0.2), (1024, 0.1), (2048, 0.05))
"""Draws, and the efficiency above which a subject needs no such round."""


Randomness = np.random.Generator | None
"""With none, all subjects get the same fixed numbers, so that none depends on the others."""


class Mixture(NamedTuple):
    """``(subjects, components, ...)``: shares, centres, and lower factors of the covariances."""

    shares: Tensor
    centres: Tensor
    roots: Tensor

    def select(self, chosen: Tensor) -> "Mixture":
        return Mixture(*(part[chosen] for part in self))


class Draws(NamedTuple):
    """``(draws, subjects, ...)``. The mean of the weights estimates the marginal likelihood."""

    rows: Tensor
    log_weights: Tensor

    @property
    def effective(self) -> Tensor:
        return 1 / self.log_weights.softmax(0).square().sum(0)

    def resampled(self, count: int, random: Randomness) -> Tensor:
        """``(count, subjects, p)`` of equal weight."""
        return self.rows.take_along_dim(_picks(self.log_weights, count, random)[..., None], 0)


class Sample(NamedTuple):
    """Draws ``(draws, subjects, ...)`` in runs of equal length, with their effective number."""

    rows: Tensor
    labels: Tensor | None
    effective: Tensor


def adapt(subjects: Subjects, modes: Modes, random: Randomness) -> Mixture:
    """Subjects whose posterior is far from Gaussian get more rounds, and more draws."""
    proposal = _at_modes(modes, _MOST_COMPONENTS, random)
    efficiency = torch.zeros_like(subjects.data.middles)
    for count, enough in _ROUNDS:
        active = (efficiency < enough).nonzero()[:, 0]
        for chosen, some in subjects.select(active).chunks(count) if len(active) else ():
            own = proposal.select(active[chosen])
            draws, memberships = _draw(some, own, _uniform(count, 1, own, random))
            efficiency[active[chosen]] = draws.effective / count
            for part, refitted in zip(proposal, _refit(own, draws, memberships), strict=True):
                part[active[chosen]] = refitted
    return proposal


def sample(
    subjects: Subjects, proposal: Mixture, count: int, random: Randomness
) -> Iterator[tuple[Tensor, Subjects, Draws]]:
    """Chunk by chunk. The draws are ``REPLICATES`` runs in a row, and at least ``count``."""
    each = 2 ** math.ceil(math.log2(max(count / REPLICATES, 16)))
    for chosen, some in subjects.chunks(each * REPLICATES):
        own = proposal.select(chosen)
        yield chosen, some, _draw(some, own, _uniform(each, REPLICATES, own, random))[0]


def posterior_draws(cases: Subjects, modes: Modes, count: int, random: Randomness) -> Sample:
    """About ``count`` for each subject, of equal weight, over all their classes."""
    parts, each = [], draws_per_run(count)
    for _, some, (rows, log_weights) in sample(cases, adapt(cases, modes, random), count, random):
        # A draw in each class, of each run, stands as a draw of the subject.
        weights = some.by_owner(log_weights).mT.unflatten(0, (REPLICATES, -1)).flatten(1, 2)
        firsts = range(0, len(rows) * some.model.classes, weights.shape[1])
        picks = torch.cat(
            [k + _picks(x, each, random) for k, x in zip(firsts, weights, strict=True)]
        )
        draw, labels = picks // some.model.classes, picks % some.model.classes
        case = some.by_owner(some.data.everyone, 0).T.take_along_dim(labels, 0)
        effective = 1 / weights.flatten(0, 1).softmax(0).square().sum(0)
        parts.append((rows[draw, case], labels, effective[None]))
    rows, labels, effective = (torch.cat(x, 1) for x in zip(*parts, strict=True))
    return Sample(rows, None if cases.labels is None else labels, effective[0].clamp(max=count))


def draws_per_run(count: int) -> int:
    return -(-count // REPLICATES)


def _numbers(random: Randomness, kind: str, shape: tuple[int, ...], subjects: int) -> Tensor:
    """Of that kind, as numpy names it. ``subjects`` is the place of their axis."""
    if random:
        return tensor(getattr(random, kind)(shape))
    one = (*shape[:subjects], 1, *shape[subjects + 1 :])
    return tensor(getattr(np.random.default_rng(0), kind)(one)).expand(shape)


def _picks(log_weights: Tensor, count: int, random: Randomness) -> Tensor:
    """``(count, subjects)`` indices of draws, by systematic resampling, in a random order."""
    cumulated = log_weights.softmax(0).cumsum(0).T.contiguous()
    order = (random or np.random.default_rng(0)).permutation(count)
    marks = (tensor(order) + _numbers(random, "random", (len(cumulated), 1), 0)) / count
    return torch.searchsorted(cumulated, marks * cumulated[:, -1:]).T


def _at_modes(modes: Modes, most: int, random: Randomness) -> Mixture:
    """Distinct modes first. Repeats of one mode are set apart, so that EM can bend them."""
    rows, heights, curvatures = (part.movedim(0, 1) for part in modes)
    factors = cholesky(curvatures)
    gaps = ((rows[:, None] - rows[:, :, None]) @ factors).square().sum(-1)
    repeated = (gaps < 1).triu(1).any(1)
    masses = heights - factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    useful = ~repeated & (masses > masses[:, :1] - 8)
    order = (~useful).long().argsort(dim=1, stable=True)[:, :most]
    extra = ~useful.take_along_dim(order, 1)
    order = torch.where(extra, 0, order)
    roots = cholesky(torch.cholesky_inverse(factors.take_along_dim(order[..., None, None], 1)))
    jitter = (roots @ (0.4 * _numbers(random, "standard_normal", roots.shape[:3], 0))[..., None])[
        ..., 0
    ]
    centres = rows.take_along_dim(order[..., None], 1) + extra[..., None] * jitter
    shares = (masses.take_along_dim(order, 1) / 2).softmax(1)
    return Mixture(shares, centres, 1.1 * roots)


def _uniform(count: int, replicates: int, proposal: Mixture, random: Randomness) -> Tensor:
    subjects, _, size = proposal.centres.shape
    points = sobol_points(count, size + 1)
    shifts = _numbers(random, "random", (replicates, 1, subjects, size + 1), 2)
    return (points[:, None] + shifts).frac().flatten(0, 1).clamp(1e-12, 1 - 1e-12)


def _draw(subjects: Subjects, proposal: Mixture, uniform: Tensor) -> tuple[Draws, Tensor]:
    """Also ``(subjects, components, draws)``: how likely each component is to have made each."""
    shares, centres, roots = proposal
    lottery, quantiles = uniform[..., 0], uniform[..., 1:]
    edges = _DEFENCE + (1 - _DEFENCE) * shares.cumsum(1)[:, :-1]
    component = torch.searchsorted(edges.contiguous(), lottery.T.contiguous())
    offers = centres[..., None] + roots @ (_LOGISTIC * quantiles.logit()).permute(1, 2, 0)[:, None]
    rows = offers.take_along_dim(component[:, None, None], 1)[:, 0].permute(2, 0, 1)
    from_prior = subjects.prior.quantiles(quantiles)
    rows = torch.where(lottery[..., None] < _DEFENCE, from_prior, rows).contiguous()

    inverse = torch.linalg.inv_ex(_LOGISTIC * roots).inverse
    white = (inverse @ (rows.permute(1, 2, 0)[:, None] - centres[..., None])).abs()
    scale = inverse.diagonal(dim1=-2, dim2=-1).log().sum(-1) + ((1 - _DEFENCE) * shares).log()
    parts = scale[..., None] - white.sum(2) - 2 * (1 + (-white).exp()).prod(2).log()
    parts = parts.nan_to_num(-1e300, -1e300, -1e300)
    defence = math.log(_DEFENCE) + subjects.prior.log_prob(rows)
    density = torch.logaddexp(parts.logsumexp(1).T, defence)
    weights = (subjects.log_joint(rows) - density).nan_to_num(-1e300, -1e300, -1e300)
    return Draws(rows.nan_to_num(0.0, 0.0, 0.0), weights), parts.softmax(1)


def _refit(proposal: Mixture, draws: Draws, memberships: Tensor) -> Mixture:
    """One step of EM, which the old component holds back as some more draws would."""
    _, centres, roots = proposal
    # A few heavy draws would collapse a component onto themselves, so their weight is capped.
    cap = draws.log_weights.topk(max(3, len(draws.rows) // 64), 0).values[-1]
    weights = memberships * draws.log_weights.minimum(cap).softmax(0).T[:, None]
    shares = weights.sum(-1)
    weights = weights / (shares[..., None] + 1e-300)
    effective = torch.where(shares > 1e-3, 1 / (weights.square().sum(-1) + 1e-300), 0.0)
    trust = (effective / (effective + 2 * centres.shape[-1]))[..., None]

    rows = draws.rows.movedim(0, 1)
    means = torch.lerp(centres, weights @ rows, trust)
    arms = rows[:, None] - means[:, :, None]
    scatter = torch.lerp(roots @ roots.mT, arms.mT @ (weights[..., None] * arms), trust[..., None])
    shares = shares + 0.03
    return Mixture(shares / shares.sum(1, keepdim=True), means, cholesky(scatter))
