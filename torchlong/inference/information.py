"""The observed information of the marginal likelihood, by Louis's identity.

It is the mean curvature of the complete log-likelihood less the variance of its gradient, over
each subject's posterior. Where the data are sharp, both are huge and their difference drowns in
Monte Carlo error. So the draws follow the parameters, by the shear that leaves that gradient least
variance; a shear keeps volumes, so the marginal likelihood is the same.
"""

from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.models.population import Population
from torchlong.models.subjects import Subjects
from torchlong.sampler.proposals import cholesky

STEP = 1e-6  # of a parameter's scale
_ROUNDING = 0.15  # of a Laplace law's corner, in its deviations


class Information(NamedTuple):
    """In the parameters' scales.

    Attributes
    ----------
    observed
        ``(q, q)``, summed over subjects.
    scores
        ``(subjects, q)``, of the marginal likelihood. Their products estimate ``observed`` too.
    complete
        ``(q, q)``, of the draws' own gradients. It is singular along what changes no density.
    """

    observed: Tensor
    scores: Tensor
    complete: Tensor

    @classmethod
    def joined(cls, parts: list["Information"]) -> "Information":
        observed, scores, complete = zip(*parts, strict=True)
        return cls(torch.stack(observed).sum(0), torch.cat(scores), torch.stack(complete).sum(0))


class Covariance(NamedTuple):
    """Of the parameters, in their scales.

    ``doubtful`` is the part of the ``matrix`` along which the likelihood curves the wrong way, and
    ``idle (q, k)`` are the directions that change no density.
    """

    matrix: Tensor
    doubtful: Tensor
    idle: Tensor


def information(subjects: Subjects, rows: Tensor) -> Information:
    """From equally weighted draws ``(draws, subjects, p)`` of the posterior."""
    population, count = copy(subjects.population), len(rows)
    population.rounding = _ROUNDING
    axes = torch.diag(rows.new_ones(population.size))

    def gradients(steps: Tensor, shear: Tensor | None, weights: Tensor) -> tuple[Tensor, ...]:
        """Of the draws' weighted densities: in each draw, and in the parameters."""
        with torch.enable_grad():
            steps, start = steps.clone().requires_grad_(), rows.clone().requires_grad_()
            moved = start if shear is None else start + shear @ steps
            density = subjects.under(population.varied(steps)).log_joint(moved)
            return torch.autograd.grad((weights * density).sum(), [start, steps])

    def density(steps: Tensor) -> Tensor:
        return subjects.under(population.varied(steps)).log_joint(rows)

    pulls, _ = gradients(0 * axes[0], None, rows.new_ones(()))
    scores = torch.stack([density(STEP * axis) - density(-STEP * axis) for axis in axes], -1)
    scores, pulls = scores.movedim(0, 1) / (2 * STEP), pulls.movedim(0, 1)
    complete = scores.flatten(0, 1).T @ scores.flatten(0, 1) / count

    # The pulls have mean zero. Weights that give them that mean sharpen every other one.
    arms, centred = pulls - pulls.mean(1, keepdim=True), scores - scores.mean(1, keepdim=True)
    solver = torch.cholesky_solve(arms.mT, cholesky(arms.mT @ arms, 1e-300))
    shear, weights = -solver @ centred, 1 / count - (pulls.mean(1, keepdim=True) @ solver)[:, 0]
    means = (weights[..., None] * scores).sum(1)
    rest = (centred + arms @ shear).flatten(0, 1)
    # The regression took some of the noise with it, and would have left more in fresh draws.
    size = rows.shape[-1]
    missing = rest.T @ rest / (count - 1 - size) * (1 + size / count)

    base, *moved = (gradients(x, shear, weights.T)[1] for x in (0 * axes[0], *(STEP * axes)))
    curvature = (base - torch.stack(moved)) / STEP
    return Information((curvature + curvature.T) / 2 - missing, means, complete)


def covariance(population: Population, found: Information) -> Covariance:
    """The idle directions and the symmetries are held fixed: the data cannot speak of them."""
    sizes = found.complete.diagonal().sqrt()
    dead = sizes < 1e-6  # a whole scale's change moves nothing but the rounding
    sizes = torch.where(dead, 1.0, sizes)
    values, vectors = torch.linalg.eigh(found.complete / torch.outer(sizes, sizes))
    idle = vectors[:, values < 1e-11]
    symmetries = (population.as_steps(x) * sizes for x in population.symmetries())
    fixed = torch.column_stack([idle, *symmetries])
    free = torch.linalg.svd(fixed).U[:, fixed.shape[1] :] / sizes[:, None]

    prior = _prior_information(population, sizes)
    observed, prior = (free.T @ x @ free for x in (found.observed + prior, prior))
    scores = found.scores @ free
    outer = scores.square().sum(0) + prior.diagonal()
    scales = outer.maximum(observed.diagonal()).clamp(min=1e-300).rsqrt()
    values, vectors = torch.linalg.eigh(observed * torch.outer(scales, scales))
    vectors = scales[:, None] * vectors
    # Away from the exact maximum, a weakly informed direction may curve too little, and the scores
    # then speak for it. The largest are capped, since an outlier's would pass for information.
    squares = (scores @ vectors).square()
    cap = squares.topk(min(len(squares), 2 + len(squares) // 50), 0).values[-1]
    least = 0.25 * (squares.minimum(cap).sum(0) + (vectors * (prior @ vectors)).sum(0))
    root = free @ vectors * values.maximum(least).clamp(min=1e-12).rsqrt()
    doubtful = root[:, values <= 0]
    return Covariance(root @ root.T, doubtful @ doubtful.T, idle / sizes[:, None])


@torch.enable_grad()
def _prior_information(population: Population, like: Tensor) -> Tensor:
    """Row by row, since torch's own ``hessian`` imports SymPy."""
    steps = torch.zeros_like(like, requires_grad=True)
    total = 0 * steps.square().sum() - population.varied(steps).log_parameter_prior()
    (slopes,) = torch.autograd.grad(total, steps, create_graph=True)
    return torch.stack([torch.autograd.grad(x, steps, retain_graph=True)[0] for x in slopes])
