"""The visit covariate that depends on the time alone, and so belongs to every subject's curve.

Other visit covariates shift only what is measured. A product has two factors, so there is at most
one such term: the square of the time.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from torchlong.models.covariates import Covariate, terms_of

Times = TypeVar("Times", np.ndarray, Tensor)


class Trend(NamedTuple):
    """Its ``place`` among the visit covariates' terms, and the time that it counts from."""

    term: str
    place: int
    origin: float

    @classmethod
    def among(cls, covariates: Sequence[Covariate], time: str) -> "Trend | None":
        for covariate in covariates:
            factors = [Covariate(**entry) for entry in covariate.factors or ()]
            if factors and all(x.name == time and x.levels is None for x in factors):
                place = terms_of(covariates).index(covariate.name)
                return cls(covariate.name, place, factors[0].means[0])
        return None

    def at(self, times: Times) -> Times:
        """``(..., 1)``: the term's values."""
        return (times[..., None] - self.origin) ** 2
