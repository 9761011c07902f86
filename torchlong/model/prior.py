"""The distribution of some subjects' random effects, and the coordinates they are sampled in."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Generator, Tensor


class Coordinates:
    """Maps rows ``(..., subjects, p)`` to the effects that users see. By default they are those."""

    def effects(self, rows: Tensor) -> Tensor:
        return rows

    def rows(self, effects: Tensor) -> Tensor:
        return effects

    def log_jacobian(self, rows: Tensor) -> Tensor | float:
        return 0.0


@dataclass(frozen=True)
class Prior:
    """The effects are ``means + root @ standard``, for independent standards of unit variance.

    Attributes
    ----------
    means
        ``(subjects, p)``.
    root
        The lower Cholesky factor ``(p, p)`` of the covariance, or the standard deviations ``(p,)``.
    normal, laplace
        If ``laplace``, only the first so many standards are normal, and the others are Laplace's.
    rounding
        Smooths the corner of the Laplace density, for second derivatives.
    """

    means: Tensor
    root: Tensor
    coordinates: Coordinates = field(default_factory=Coordinates)
    normal: int = 0
    laplace: bool = False
    rounding: float = 0.0

    def whitened(self, rows: Tensor) -> Tensor:
        """The standards of rows ``(..., subjects, p)``."""
        centred = self.coordinates.effects(rows) - self.means
        if self.root.ndim == 1:
            return centred / self.root
        flat = centred.flatten(0, -2).T
        return torch.linalg.solve_triangular(self.root, flat, upper=False).T.reshape(centred.shape)

    def log_prob(self, rows: Tensor) -> Tensor:
        """``(..., subjects)``: the log-density of the coordinates."""
        return self.log_prob_of_effects(rows) + self.coordinates.log_jacobian(rows)

    def log_prob_of_effects(self, rows: Tensor) -> Tensor:
        """The log-density of the effects at those coordinates. The papers' modes are its own."""
        white = self.whitened(rows)
        total = self._constant
        if self.laplace:
            white, own = white.tensor_split([self.normal], -1)
            sizes = (own.square() + self.rounding**2).sqrt() if self.rounding else own.abs()
            total = total - (math.sqrt(2) * sizes + math.log(2) / 2).sum(-1)
        return torch.add(total, white.square().sum(-1), alpha=-0.5)

    @cached_property
    def _constant(self) -> Tensor:
        normals = self.normal if self.laplace else len(self.root)
        stds = self.root if self.root.ndim == 1 else self.root.diagonal().abs()
        return -normals * math.log(2 * math.pi) / 2 - stds.log().sum()

    def quantiles(self, uniform: Tensor) -> Tensor:
        """The coordinates whose standards are at these quantiles."""
        white = torch.special.ndtri(uniform)
        if self.laplace:
            own = uniform[..., self.normal :] - 0.5
            white[..., self.normal :] = -own.sign() * (-2 * own.abs()).log1p() / math.sqrt(2)
        return self.coordinates.rows(self._effects(white))

    def sample(self, random: np.random.Generator) -> np.ndarray:
        """``(subjects, p)``: new subjects' effects."""
        first = random.standard_normal((self.normal, len(self.means))).T
        shape = self.means[:, self.normal :].shape
        own = random.laplace(0, 0.5**0.5, shape) if self.laplace else random.standard_normal(shape)
        return self._effects(torch.from_numpy(np.hstack([first, own]))).numpy()

    def draw(self, generator: Generator) -> Tensor:
        """New subjects' coordinates, on the sampler's device."""
        first = self.means.new_empty(self.normal, len(self.means)).normal_(generator=generator).T
        shape = self.means[:, self.normal :].shape
        if self.laplace:
            pair = first.new_empty(2, *shape).exponential_(math.sqrt(2), generator=generator)
            own = pair[0] - pair[1]
        else:
            own = first.new_empty(shape).normal_(generator=generator)
        return self.coordinates.rows(self._effects(torch.cat([first, own], 1)))

    def _effects(self, white: Tensor) -> Tensor:
        return self.means + (white * self.root if self.root.ndim == 1 else white @ self.root.T)
