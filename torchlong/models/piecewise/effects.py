"""Gaussian individual effects, with a full covariance under an inverse-Wishart prior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlong.models.prior import Prior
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

    def prior(self, parameters: Values, size: int) -> Prior:
        root = torch.linalg.cholesky_ex(parameters["covariance"]).L
        return Prior(self.visits.means(parameters, size), root)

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
        return {"covariance": covariance, "precision": torch.cholesky_inverse(root)}

    def prior_information(self, individual: Tensor, parameters: Values) -> Tensor:
        return parameters["precision"].expand(len(individual), -1, -1)
