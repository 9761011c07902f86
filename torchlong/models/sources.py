"""The axes of the sources: at the start, under parameter expansion, and as reported."""

import math

import torch
from torch import Tensor

from torchlong.models.visits import Visits


def standardise(
    sources: Tensor, visits: Visits, law: str, step: float, penalty: Tensor | float = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """A centre, a mixing and its inverse: ``sources = centre + standard @ mixing``.

    The standard sources are the share ``step`` of the way to being most probable. For the Laplace
    law no formula gives that, so take a natural-gradient step, as independent component analysis
    does; it also turns the axes, which this law identifies. A Gaussian law counts any ``penalty``
    as part of the sources' sums of squares and products.
    """
    sources, workers, count = visits.unexplained(sources), visits.workers, visits.size
    identity = torch.diag(sources.new_ones(sources.shape[1]))
    if law == "laplace":
        score = math.sqrt(2) * sources.sign()
        change = (0.3 * step * (workers.sum(sources.T @ score) / count - identity)).clamp(-0.3, 0.3)
        mixing, unmixing = torch.linalg.matrix_exp(torch.stack([change, -change]))
        return step * workers.mean(score) / 2, mixing, unmixing
    # One imagined subject with unit sources keeps the covariance invertible.
    centred = sources - (centre := workers.mean(sources))
    products = workers.sum(centred.T @ centred) + penalty + identity
    values, vectors = torch.linalg.eigh(products / (count + 1))
    mixing, unmixing = ((vectors * values**power) @ vectors.T for power in (step / 2, -step / 2))
    return step * centre, mixing, unmixing


def principal_scores(shifts: Tensor, visits: Visits, count: int) -> Tensor:
    """``(subjects, count)``, of unit variance: starting values from each subject's space shift."""
    values, vectors = torch.linalg.eigh(visits.workers.sum(shifts.T @ shifts) / visits.size)
    values, vectors = values.flip(0)[:count], vectors.flip(1)[:, :count]
    scores = shifts @ vectors * torch.where(values > 1e-13 * values[:1], values.rsqrt(), 0.0)
    # A sign that every process chooses alike, whichever its eigensolver gave.
    scores = torch.where(visits.workers.sum(scores.pow(3).sum(0)) < 0, -scores, scores)
    return torch.nn.functional.pad(scores, (0, count - scores.shape[1]))


def canonical_axes(gram: Tensor, signs: Tensor, law: str) -> Tensor:
    """An orthogonal matrix that leaves the likelihood alone, and that two seeds agree on.

    It orders the sources by their effect, of which ``gram`` holds the inner products, and turns
    each so that its entry of ``signs`` is positive. Only Gaussian sources may be rotated.
    """
    if law == "laplace":
        axes = torch.diag(gram.new_ones(len(gram)))[:, gram.diagonal().argsort(descending=True)]
    else:
        axes = torch.linalg.eigh(gram).eigenvectors.flip(1)
    return torch.where(signs @ axes < 0, -axes, axes)
