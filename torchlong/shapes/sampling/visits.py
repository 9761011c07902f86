"""Who was seen when, as tensors in the models' own unit of time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort, check_longitudinal
from torchlong.data.covariates import Covariate, design, name_coefficients
from torchlong.geometry.indexing import gather_rows, sum_rows
from torchlong.workers import ALONE, Workers


@dataclass(frozen=True, eq=False)
class Visits:
    """Times have mean 0 and deviation 1, so nothing depends on the user's unit or origin.

    Attributes
    ----------
    subject
        ``(visits,)``: indices into ``names``.
    middle, offset
        Each subject's mean time ``(subjects,)``, and each visit's time from it ``(visits,)``.
    design, solver
        ``(subjects, terms)`` of the centred covariates, and its pseudo-inverse.
    counts
        Of each subject's visits, on the host.
    rows, members
        If these are part of a ``parent``: the visits' and the subjects' places in it.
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
    counts: np.ndarray
    workers: Workers = ALONE
    parent: "Visits | None" = None
    rows: Any = field(default_factory=lambda: slice(None))
    members: Any = field(default_factory=lambda: slice(None))

    @classmethod
    def of(
        cls, cohort: Cohort, device: torch.device, covariates: Sequence[Covariate] = ()
    ) -> "Visits":
        names, subject = np.unique(np.array(cohort.subjects, dtype=object), return_inverse=True)
        check_longitudinal(cohort)
        origin, unit = float(cohort.times.mean()), float(cohort.times.std())
        times = (cohort.times - origin) / unit
        middle = np.bincount(subject, times) / np.bincount(subject)
        arrays = (subject, middle, times - middle[subject])
        index, centre, offset = (torch.as_tensor(array, device=device) for array in arrays)
        table = design(covariates, cohort)
        matrix = table.to_numpy(copy=True)
        regression = list(table), centre.new_tensor(matrix), centre.new_tensor(_solver(matrix))
        counts = np.bincount(subject)
        return cls(list(names), index, centre, offset, origin, unit, *regression, counts)

    @property
    def whole(self) -> "Visits":
        """Those of the whole cohort."""
        return self.parent.whole if self.parent else self

    @property
    def size(self) -> int:
        """The number of subjects in the whole cohort."""
        return len(self.whole.names)

    def share(self, workers: Workers, own: np.ndarray) -> "Visits":
        """One process's part: the subjects whose visits are marked as its ``own``."""
        if workers.size == 1:
            return self
        members, subject = np.unique(self.subject.cpu().numpy()[own], return_inverse=True)
        part = self._part(np.flatnonzero(own), members, self.subject.new_tensor(subject))
        return replace(part, workers=workers, names=[self.names[k] for k in members])

    def select(self, span: slice) -> "Visits":
        """A run of subjects. The visits must be sorted by subject."""
        rows = slice(*self._firsts[[span.start, span.stop]].tolist())
        part = self._part(rows, span, self.subject[rows] - span.start)
        return replace(part, names=self.names[span])

    def _part(self, rows: Any, members: Any, subject: Tensor) -> "Visits":
        return replace(
            self,
            subject=subject,
            middle=self.middle[members],
            offset=self.offset[rows],
            design=self.design[members],
            solver=self.solver[:, members],
            counts=self.counts[members],
            parent=self,
            rows=rows,
            members=members,
        )

    @cached_property
    def _firsts(self) -> np.ndarray:
        return np.append(0, self.counts.cumsum())

    def unexplained(self, values: Tensor) -> Tensor:
        """``(subjects, ...)`` less their regression on the covariates."""
        return (
            values - self.design @ self.workers.sum(self.solver @ values) if self.terms else values
        )

    def means(self, parameters: dict[str, Tensor], size: int) -> Tensor:
        """``(subjects, size)``: of the effects, given the covariates."""
        if self.terms:
            return self.design @ parameters["coefficients"]
        return self.design.new_zeros(len(self.design), size)

    def named(self, coefficients: Tensor, effects: Sequence[str]) -> dict[str, float]:
        """``(terms, effects)`` as parameters, such as ``time_shift[sex=M]``."""
        return name_coefficients(coefficients.tolist(), self.terms, effects)

    def total(self, values: Tensor) -> Tensor:
        """Sum ``(visits, ...)`` into ``(subjects, ...)``."""
        return sum_rows(values, self.subject, len(self.names))

    def each(self, rows: Tensor) -> Tensor:
        """Repeat ``(subjects, p)`` into ``(visits, p)``."""
        return gather_rows(rows, self.subject)


def _solver(design: np.ndarray) -> np.ndarray:
    scales = np.linalg.norm(design, axis=0)
    return np.linalg.pinv(design / scales) / scales[:, None]
