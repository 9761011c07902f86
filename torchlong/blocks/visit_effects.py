"""Covariates that change between visits, and add to what is measured there."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.covariates import Covariate, terms_of
from torchlong.data.visit_covariates import effect_of
from torchlong.model.blocks import Derivatives, VisitEffects
from torchlong.model.parameters import Parameter, tensor
from torchlong.model.quantities import LEVEL, Quantity
from torchlong.sampler.protocol import Values


class LinearVisitEffects(VisitEffects):
    """Each term has an effect on each feature. ``scales (terms, features)`` are typical ones.

    The terms that depend on the ``time`` alone are its trend.
    """

    def __init__(
        self, covariates: Sequence[Covariate], features: Sequence[str], time: str, scales: Tensor
    ) -> None:
        self._covariates, self._features, self._terms = covariates, features, terms_of(covariates)
        self.parameters = [Parameter("visit_effects", 0 * scales, scale=scales)]
        self._trends = [
            x for x in covariates if x.columns == [time] and not any(y.levels for y in x.parts)
        ]
        self._places = [self._terms.index(term) for term in terms_of(self._trends)]
        self._terms_at = lru_cache(8)(self._trend_terms)  # a hazard asks for the same times again

    def shifts(self, values: Values, design: Tensor) -> Tensor:
        return design @ values["visit_effects"]

    def trend(self, values: Values, times: Tensor) -> Tensor | float:
        if not self._trends:
            return 0.0
        terms = self._terms_at(times.cpu().numpy().tobytes()).to(times).view(*times.shape, -1)
        return terms @ values["visit_effects"][self._places]

    def _trend_terms(self, times: bytes) -> Tensor:
        column = pd.Series(np.frombuffer(times))
        return tensor(np.hstack([x.matrix(lambda _: column) for x in self._trends]))

    def start(self, design: Tensor, derivatives: Derivatives) -> Values:
        """By one Gauss-Newton step."""
        normal = torch.einsum("vf,va,vb->fab", derivatives.precisions, design, design)
        right = derivatives.slopes.T @ design
        found = torch.linalg.pinv(normal, hermitian=True) @ right[..., None]
        return {"visit_effects": found[..., 0].T}

    def report(self, values: Values) -> list[Quantity]:
        pairs = zip(self._terms, values["visit_effects"], strict=True)
        return [Quantity(effect_of(term), row, self._features, unit=LEVEL) for term, row in pairs]

    def methods(self) -> list[str]:
        names = ", ".join(x.name for x in self._covariates)
        return [f"What was measured at a visit was shifted by {names}."]


class FieldEffects(VisitEffects):
    """Each term moves the features by a mixture of some ``fields (k, features)``.

    The weights ``(terms, k)`` have normal priors about zero, with standard deviations ``stds``. Any
    ``projections (terms, k, k)`` first keep each term's weights to the patterns that it may have.
    """

    def __init__(self, fields: Tensor, stds: Tensor, projections: Tensor | None = None) -> None:
        self.fields, self.projections = fields, projections
        self.parameters = [Parameter("visit_effects", 0 * stds, scale=stds, prior_width=1.0)]

    def weights(self, values: Values) -> Tensor:
        weights = values["visit_effects"]
        return weights if self.projections is None else (weights[:, None] @ self.projections)[:, 0]

    def shifts(self, values: Values, design: Tensor) -> Tensor:
        return design.to(self.fields) @ (self.weights(values).to(self.fields) @ self.fields)

    def report(self, values: Values) -> list[Quantity]:
        """Nothing, since a weight means little by itself."""
        return []
