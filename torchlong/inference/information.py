"""The observed information of the marginal likelihood, by Louis's identity.

It is the mean curvature of the complete log-likelihood less the variance of its gradient, over
each subject's posterior. Where the data are sharp, both are huge and their difference drowns in
Monte Carlo error. So the draws follow the parameters, by the :mod:`.transport` that leaves that
gradient least variance. For a linear mixed model it leaves none, and the result is exact.

With latent classes this is done within each, and the scatter of the classes' gradients is added.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.inference.neighbourhood import Neighbourhood
from torchlong.inference.transport import Transport
from torchlong.model.model import Model
from torchlong.model.subjects import Subjects
from torchlong.sampler.proposals import cholesky

STEP = 1e-6  # of a parameter's scale
_NOISE = 0.25  # of the missing information: several times its Monte Carlo error
_MOST_LEVERAGE = 0.75  # Fay and Graubard's (2001) bound
_SEEN = 0.3  # the scores' scatter along a direction, over what the curvature expects


class Information(NamedTuple):
    """In the parameters' scales.

    Attributes
    ----------
    observed
        ``(q, q)``, summed over subjects.
    scores
        ``(subjects, q)``, of the marginal likelihood. Their products estimate ``observed`` too.
    missing
        ``(q, q)``: the variance that Louis's identity took off, and so the source of its error.
    complete
        ``(q, q)``, of the draws' own gradients. It is singular along what changes no density.
    transport
        How each case's posterior follows the parameters.
    """

    observed: Tensor
    scores: Tensor
    missing: Tensor
    complete: Tensor
    transport: Transport

    @classmethod
    def joined(cls, parts: list["Information"]) -> "Information":
        observed, scores, missing, complete, transports = zip(*parts, strict=True)
        transport = Transport(*map(torch.cat, zip(*transports, strict=True)))
        first, *others = (torch.stack(x).sum(0) for x in (observed, missing, complete))
        return cls(first, torch.cat(scores), others[0], others[1], transport)


class Covariance(NamedTuple):
    """Of the parameters, in their scales.

    It is ``root @ root.T``. ``doubtful`` is the part of it along which the likelihood curves the
    wrong way, and ``idle (q, k)`` are the directions that change no density.

    ``root`` serves near a maximum, and ``root_at_maximum`` at one.
    """

    root: Tensor
    root_at_maximum: Tensor
    doubtful: Tensor
    idle: Tensor


def least_draws(model: Model) -> int:
    """Per subject: four for each term of the regression in :func:`information`."""
    count = _stretched(model)
    return 4 * (len(model.effects.effects) + count * (count + 1) // 2)


def information(cases: Subjects, near: Neighbourhood, rows: Tensor, chances: Tensor) -> Information:
    """From equally weighted draws ``(draws, cases, p)``, and the probability of each case."""
    smooth = replace(cases.model, effects=cases.model.effects.smoothed())
    cases, count, axes = replace(cases, model=smooth), len(rows), near.axes

    def density(steps: Tensor, rows: Tensor) -> Tensor:
        return cases.under(near.varied(steps)).log_joint(rows)

    def products(terms: Tensor) -> Tensor:
        """Of ``(cases, n, q)``, summed with each case's probability."""
        return (chances[:, None, None] * terms).flatten(0, 1).T @ terms.flatten(0, 1)

    with torch.enable_grad():
        leaves = rows.clone().requires_grad_()
        (pulls,) = torch.autograd.grad(density(0 * axes[0], leaves).sum(), leaves)
    scores = torch.stack([density(STEP * x, rows) - density(-STEP * x, rows) for x in axes], -1)
    scores = scores.movedim(0, 1) / (2 * STEP)
    complete = products(scores) / count

    # The controls have mean zero. Weights that give them that mean sharpen every other one.
    transport = Transport.about(rows, _stretched(cases.model))
    controls = transport.controls(rows, pulls).movedim(0, 1)
    offsets = controls.mean(1, keepdim=True)
    arms, centred = controls - offsets, scores - scores.mean(1, keepdim=True)
    solver = torch.cholesky_solve(arms.mT, cholesky(arms.mT @ arms, 1e-300))
    transport = transport._replace(rates=-solver @ centred)
    weights = 1 / count - (offsets @ solver)[:, 0]
    means = (weights[..., None] * scores).sum(1)
    # The regression took some of the noise with it, and would have left more in fresh draws.
    size = controls.shape[-1]
    missing = products(centred + arms @ transport.rates) / (count - 1 - size) * (1 + size / count)
    pooled = cases.by_owner(chances * means.T, 0.0).sum(-1).T
    missing += products((means - cases.of_owners(pooled))[:, None])

    @torch.enable_grad()
    def gradient(steps: Tensor) -> Tensor:
        moved, log_jacobian = transport.moved(rows, steps := steps.clone().requires_grad_())
        total = (chances * weights.T * (density(steps, moved) + log_jacobian)).sum()
        return torch.autograd.grad(total, steps)[0]

    base, *moved = map(gradient, (0 * axes[0], *(STEP * axes)))
    curvature = (base - torch.stack(moved)) / STEP
    observed = (curvature + curvature.T) / 2 - missing
    return Information(observed, pooled, missing, complete, transport)


def covariance(near: Neighbourhood, found: Information) -> Covariance:
    """The idle directions and the symmetries are held fixed: the data cannot speak of them."""
    sizes = found.complete.diagonal().sqrt()
    dead = sizes < 1e-6  # a whole scale's change moves nothing but the rounding
    sizes = torch.where(dead, 1.0, sizes)
    values, vectors = torch.linalg.eigh(found.complete / torch.outer(sizes, sizes))
    idle = vectors[:, values < 1e-11]
    symmetries = (x * sizes for x in near.symmetries())
    fixed = torch.column_stack([idle, *symmetries])
    free = torch.linalg.svd(fixed).U[:, fixed.shape[1] :] / sizes[:, None]

    prior = _prior_information(near, sizes)
    observed, prior = (free.T @ x @ free for x in (found.observed + prior, prior))
    scores = found.scores @ free
    outer = scores.square().sum(0) + prior.diagonal().abs()
    scales = outer.maximum(observed.diagonal()).clamp(min=1e-300).rsqrt()
    values, vectors = torch.linalg.eigh(observed * torch.outer(scales, scales))
    vectors = scales[:, None] * vectors
    # Away from the exact maximum, a weakly informed direction may curve too little, and the scores
    # then speak for it. The largest are capped, since an outlier's would pass for information.
    squares = (scores @ vectors).square()
    cap = squares.topk(min(len(squares), 2 + len(squares) // 50), 0).values[-1]
    least = 0.25 * (squares.minimum(cap).sum(0) + (vectors * (prior @ vectors)).sum(0).abs())
    root = free @ vectors * values.maximum(least).clamp(min=1e-12).rsqrt()
    doubtful = root[:, values <= 0]
    # Under a model that misses something, the scores can far exceed the curvature. So at a maximum
    # they speak only where it is lost in its Monte Carlo error.
    axes = free @ vectors
    is_clear = values > _NOISE * (axes * (found.missing @ axes)).sum(0) + 1e-6
    at_maximum = torch.where(is_clear, axes * values.clamp(min=1e-12).rsqrt(), root)
    return Covariance(root, at_maximum, doubtful @ doubtful.T, idle / sizes[:, None])


def by_cluster(root: Tensor, scores: Tensor, clusters: Tensor) -> Tensor:
    """The root of the sandwich covariance, from that of the model's and the subjects' scores.

    A cluster draws the estimate toward itself, which shrinks its score. That is undone as in CR2
    (Bell and McCaffrey 2002). Its leverage is its share of the information, which the scatter of
    the scores within it shows, free of whatever its subjects have in common.
    """
    white = scores @ root
    white, counts = white - white.mean(0), clusters.unique(return_counts=True)[1].tolist()
    each = white[clusters.argsort(stable=True)].split(counts)
    within = [(x - x.mean(0)) / (1 - 1 / len(x)) ** 0.5 if len(x) > 1 else x for x in each]
    left, sizes, right = torch.linalg.svd(torch.cat(within), full_matrices=False)
    parts = []
    for own, rows in zip(each, left.split(counts), strict=True):
        _, shares, axes = torch.linalg.svd(rows, full_matrices=False)
        gains = (1 - shares.square().clamp(max=_MOST_LEVERAGE)).rsqrt() - 1
        total = own.sum(0)
        parts.append(
            total + total @ right.T / sizes.clamp(min=_SEEN) @ axes.T * gains @ axes * sizes @ right
        )
    _, sizes, right = torch.linalg.svd(white, full_matrices=False)
    # Along what the scores hardly see, the curvature is the prior's, which no cluster affects.
    unseen = root.new_ones(root.shape[1]).diag() - right.T * (sizes > _SEEN) @ right
    return root @ torch.linalg.qr(torch.cat([torch.stack(parts), unseen])).R.T


def _stretched(model: Model) -> int:
    """How many of the first random effects have a variance among the parameters."""
    return sum(not effect.standard for effect in model.effects.effects)


@torch.enable_grad()
def _prior_information(near: Neighbourhood, like: Tensor) -> Tensor:
    """Row by row, since torch's own ``hessian`` imports SymPy."""
    steps = torch.zeros_like(like, requires_grad=True)
    total = 0 * steps.square().sum() - near.log_prior(steps)
    (slopes,) = torch.autograd.grad(total, steps, create_graph=True)
    return torch.stack([torch.autograd.grad(x, steps, retain_graph=True)[0] for x in slopes])
