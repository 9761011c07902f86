"""Metropolis-Hastings proposals, on rows of coordinates ``(rows, q)``, and their acceptance."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from torch import Tensor


class Proposal(Protocol):
    """``step (rows, 1)`` is the tuned size. Gradients are those of the log-density."""

    needs_gradient: ClassVar[bool]
    target_acceptance: ClassVar[float]
    largest_step: ClassVar[float]

    def move(self, gradient: Tensor, step: Tensor, noise: Tensor, temperature: float) -> Tensor:
        """A change of coordinates, from standard normal noise."""

    def drift(self, gradient: Tensor, step: Tensor) -> Tensor:
        """That change without its noise."""

    def asymmetry(
        self, move: Tensor, before: Tensor, after: Tensor, step: Tensor, temperature: float
    ) -> Tensor:
        """``(rows,)``: the log-density of the way back less that of the way there."""

    def reach(self, step: Tensor) -> Tensor:
        """The mean square of a move along one coordinate, in the variance that it expects."""


@dataclass(frozen=True)
class RandomWalk:
    """The paper's symmetric proposal (Bône 2018, §4.2). Rows whose ``scale`` is zero stay.

    The scale is the expected deviation over the root of ``size``.
    """

    scale: Tensor
    size: int = 1

    needs_gradient: ClassVar[bool] = False
    target_acceptance: ClassVar[float] = 0.3
    largest_step: ClassVar[float] = 1e6

    def move(self, gradient: Tensor, step: Tensor, noise: Tensor, temperature: float) -> Tensor:
        return step * self.scale * noise

    def drift(self, gradient: Tensor, step: Tensor) -> Tensor:
        return torch.zeros_like(gradient)

    def asymmetry(
        self, move: Tensor, before: Tensor, after: Tensor, step: Tensor, temperature: float
    ) -> Tensor:
        return move.new_zeros(len(move))

    def reach(self, step: Tensor) -> Tensor:
        return step.square() / self.size


@dataclass(frozen=True)
class Langevin:
    """Go the share ``step`` of a Newton step, and add noise of covariance ``step (2 - step) P⁻¹``.

    That noise, unlike the usual ``2 step P⁻¹``, leaves a Gaussian of precision ``P`` exactly
    invariant, so only the error of ``P`` costs rejections, not the dimension. At step 1 it draws
    from the Laplace approximation, as f-SAEM does.

    Parameters
    ----------
    root
        ``(rows, q, q)``, with ``P = root rootᵀ``, from :func:`cholesky`.
    """

    root: Tensor

    needs_gradient: ClassVar[bool] = True
    target_acceptance: ClassVar[float] = 0.6
    largest_step: ClassVar[float] = 1.0

    def move(self, gradient: Tensor, step: Tensor, noise: Tensor, temperature: float) -> Tensor:
        spread = (step * (2 - step)).sqrt()
        white = torch.addcmul(step * self._whiten(gradient), spread, noise, value=temperature**0.5)
        return unwhiten(self.root, white)

    def drift(self, gradient: Tensor, step: Tensor) -> Tensor:
        return unwhiten(self.root, step * self._whiten(gradient))

    def asymmetry(
        self, move: Tensor, before: Tensor, after: Tensor, step: Tensor, temperature: float
    ) -> Tensor:
        white = (move.unsqueeze(-2) @ self.root).squeeze(-2)
        there, back = self._whiten(before), self._whiten(after)
        # The difference of the two squared noises, as the product of their sum and difference.
        both = torch.addcmul(white, step, back - there, value=0.5)
        return ((there + back) * both).sum(-1) / ((step - 2) * temperature).squeeze(-1)

    def reach(self, step: Tensor) -> Tensor:
        return 2 * step

    def _whiten(self, gradient: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root, gradient[..., None], upper=False)[..., 0]


def cholesky(precision: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
    """The lower factor of ``precision + ridge·I``, safe against rounding near singularity.

    A matrix that has none gets the factor of its diagonal. These factors only shape proposals and
    steps, which are then less efficient, but still valid.
    """
    diagonal = precision.diagonal(dim1=-2, dim2=-1)
    root, failure = torch.linalg.cholesky_ex(precision + torch.diag_embed(1e-10 * diagonal + ridge))
    sizes = (diagonal.abs() + ridge).sqrt().nan_to_num(0.0, 0.0)
    spare = torch.diag_embed(torch.where(sizes > 0, sizes, 1.0))
    return torch.where((failure > 0)[..., None, None], spare, root)


def unwhiten(root: Tensor, white: Tensor) -> Tensor:
    """Turn standard normal rows into rows of precision ``root rootᵀ``."""
    return torch.linalg.solve_triangular(root.mT, white[..., None], upper=True)[..., 0]


def decide(log_ratio: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Which proposals are accepted, and with what probability. Here alone NaN means rejection."""
    probability = log_ratio.nan_to_num(-torch.inf, -torch.inf).clamp(max=0).exp()
    return torch.empty_like(probability).uniform_(generator=generator) < probability, probability
