"""Gaussian individual effects, with a full covariance under an inverse-Wishart prior."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Values


@dataclass(frozen=True)
class CorrelatedEffects:
    """The prior counts as ``weight`` subjects with independent effects of ``prior_std (p,)``.

    It keeps the covariance invertible, and bounded where sparse visits leave it open.
    """

    visits: Visits
    prior_std: Tensor
    weight: float

    def as_reported(self) -> "CorrelatedEffects":
        return self

    def log_prior(self, individual: Tensor, parameters: Values) -> Tensor:
        individual = individual - self._means(parameters)
        squares = (individual @ parameters["precision"] * individual).sum(1)
        return (
            -(squares + parameters["log_determinant"] + len(self.prior_std) * math.log(2 * math.pi))
            / 2
        )

    def draw_prior(self, individual: Tensor, parameters: Values, generator: Generator) -> Tensor:
        root = torch.linalg.cholesky_ex(parameters["covariance"]).L
        return individual.new_empty(individual.shape).normal_(
            generator=generator
        ) @ root.T + self._means(parameters)

    def statistics(self, individual: Tensor) -> Values:
        regression = {"coefficients": self.visits.solver @ individual} if self.visits.terms else {}
        return regression | {"products": individual.T @ individual}

    def maximise(self, statistics: Values) -> Values:
        scatter = statistics["products"] + self.weight * torch.diag(self.prior_std.square())
        regression = {}
        if self.visits.terms:
            regression["coefficients"] = statistics["coefficients"]
            explained = self.visits.whole.design @ statistics["coefficients"]
            scatter = scatter - explained.T @ explained
        return regression | self.with_covariance(scatter / (self.visits.size + self.weight))

    def with_covariance(self, covariance: Tensor) -> Values:
        root = torch.linalg.cholesky_ex(covariance).L
        return {
            "covariance": covariance,
            "precision": torch.cholesky_inverse(root),
            "log_determinant": 2 * root.diagonal().log().sum(),
        }

    def prior_information(self, individual: Tensor, parameters: Values) -> Tensor:
        return parameters["precision"].expand(len(individual), -1, -1)

    def _means(self, parameters: Values) -> Tensor | float:
        return self.visits.design @ parameters["coefficients"] if self.visits.terms else 0.0
