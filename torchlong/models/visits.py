"""Who was seen when, as tensors in the models' own unit of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.geometry.indexing import gather_rows, sum_rows
from torchlong.models.covariates import Covariate, design, name_coefficients


class Visits(NamedTuple):
    """Times have mean 0 and deviation 1, so nothing depends on the user's unit or origin.

    Attributes
    ----------
    subject
        ``(visits,)``: indices into ``names``.
    middle, offset
        Each subject's mean time ``(subjects,)``, and each visit's time from it ``(visits,)``.
    design, solver
        ``(subjects, terms)`` of the centred covariates, and its pseudo-inverse.
    """

    names: list[str]
    subject: Tensor
    middle: Tensor
    offset: Tensor
    origin: float
    unit: float
    terms: list[str]
    design: Tensor
    solver: Tensor

    @classmethod
    def of(
        cls, cohort: Cohort, device: torch.device, covariates: Sequence[Covariate] = ()
    ) -> "Visits":
        names, subject = np.unique(np.array(cohort.subjects, dtype=object), return_inverse=True)
        if len(names) < 2:
            raise InputError(
                "A population needs at least two subjects, and this cohort has one. "
                "For a single series, use torchlong.geometry.regress."
            )
        if len(set(zip(cohort.subjects, cohort.times, strict=True))) == len(names):
            raise InputError(
                f"No subject was seen at two values of {cohort.columns.time!r}, so change over "
                "time cannot be told from differences between subjects. Check the columns chosen."
            )
        origin, unit = float(cohort.times.mean()), float(cohort.times.std())
        times = (cohort.times - origin) / unit
        middle = np.bincount(subject, times) / np.bincount(subject)
        arrays = (subject, middle, times - middle[subject])
        index, centre, offset = (torch.as_tensor(array, device=device) for array in arrays)
        table = design(covariates, cohort)
        matrix = table.to_numpy(copy=True)
        scales = np.linalg.norm(matrix, axis=0)
        solver = np.linalg.pinv(matrix / scales) / scales[:, None]
        regression = (centre.new_tensor(array) for array in (matrix, solver))
        return cls(list(names), index, centre, offset, origin, unit, list(table), *regression)

    def unexplained(self, values: Tensor) -> Tensor:
        """``(subjects, ...)`` less their regression on the covariates."""
        return values - self.design @ (self.solver @ values) if self.terms else values

    def named(self, coefficients: Tensor, effects: Sequence[str]) -> dict[str, float]:
        """``(terms, effects)`` as parameters, such as ``time_shift[sex=M]``."""
        return name_coefficients(coefficients.tolist(), self.terms, effects)

    def total(self, values: Tensor) -> Tensor:
        """Sum ``(visits, ...)`` into ``(subjects, ...)``."""
        return sum_rows(values, self.subject, len(self.names))

    def each(self, rows: Tensor) -> Tensor:
        """Repeat ``(subjects, p)`` into ``(visits, p)``."""
        return gather_rows(rows, self.subject)
