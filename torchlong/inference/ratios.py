"""The marginal likelihood near an estimate, from the draws that were made at that estimate."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.inference.marginal import Marginal
from torchlong.inference.transport import Transport
from torchlong.model.subjects import Subjects


class _Sample(NamedTuple):
    """Some subjects' draws ``(draws, subjects, ...)``, with the log-density of each."""

    subjects: Subjects
    transport: Transport
    rows: Tensor
    log_weights: Tensor
    log_densities: Tensor

    def part(self, draws: slice) -> "_Sample":
        return _Sample(*self[:2], *(x[draws] for x in self[2:]))


class LogRatio:
    """How much higher the log posterior density of the parameters is after a move.

    A move counts in standard errors, along the axes of the estimates' covariance. The draws are
    transported, and weighted anew. That is exact in the limit of many draws, but the further the
    move, the fewer of them count.
    """

    def __init__(self, marginal: Marginal) -> None:
        self._near, self._axes = marginal.near, marginal.covariance.root
        self._replicates, self._samples = marginal.replicates, []
        self.origin, self._log_prior = self._axes.new_zeros(self._axes.shape[1]), marginal.log_prior
        for chosen, subjects, (rows, log_weights) in marginal.groups:
            # A draw of no weight may be impossible, and its gradient would spoil the others'.
            likeliest = rows.take_along_dim(log_weights.argmax(0)[None, :, None], 0)
            rows = torch.where(log_weights.softmax(0)[..., None] > 1e-12, rows, likeliest)
            transport = marginal.information.transport.select(chosen)
            sample = _Sample(subjects, transport, rows, log_weights, subjects.log_joint(rows))
            self._samples.append(sample)

    def steps(self, move: Tensor) -> Tensor:
        """The move in the parameters' own scales."""
        return self._axes @ move

    def __call__(self, move: Tensor, penalty: float = 0.0) -> tuple[Tensor, Tensor]:
        """The value and its gradient, less ``penalty`` times the value's Monte Carlo variance."""
        return self._of(self._samples, move, penalty)

    def gradient_variance(self) -> float:
        """The expected squared Monte Carlo error of the gradient at the estimate itself."""
        size = len(self._samples[0].rows) // self._replicates
        spans = (slice(k * size, (k + 1) * size) for k in range(self._replicates))
        each = [self._of([x.part(span) for x in self._samples], self.origin, 0.0) for span in spans]
        return torch.stack([gradient for _, gradient in each]).var(0).sum().item() / len(each)

    @torch.enable_grad()
    def _of(self, samples: list[_Sample], move: Tensor, penalty: float) -> tuple[Tensor, Tensor]:
        """Sample by sample, so that one graph is held at a time."""
        move = move.detach().requires_grad_()

        def with_gradient(value: Tensor) -> Tensor:
            return torch.cat([value.detach()[None], torch.autograd.grad(value, move)[0]])

        total = with_gradient(self._near.log_prior(self.steps(move)) - self._log_prior)
        for subjects, transport, rows, log_weights, log_densities in samples:
            moved, log_jacobian = transport.moved(rows, steps := self.steps(move))
            densities = subjects.under(self._near.varied(steps)).log_joint(moved)
            before = log_weights - subjects.of_owners(subjects.pooled(log_weights.logsumexp(0)))
            after = before + densities + log_jacobian - log_densities
            ratios = subjects.pooled(after.logsumexp(0))
            variance = ((after - subjects.of_owners(ratios)).exp() - before.exp()).square().sum()
            total += with_gradient(ratios.sum() - penalty * variance)
        return total[0], total[1:]
