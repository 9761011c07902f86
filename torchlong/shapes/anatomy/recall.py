"""Subjects who come back with the very visits that were fitted. The run keeps their measurement."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np
import pandas as pd
import torch

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import design, stored
from torchlong.data.visit_covariates import by_visit, visit_design
from torchlong.fitting.modes import find_cases
from torchlong.inference.history import ForecastDraws
from torchlong.inference.results import Result
from torchlong.messages import gathering
from torchlong.shapes.anatomy.history import forecast_shapes, warn_of_failures
from torchlong.shapes.head_size import head_scales
from torchlong.shapes.history import Forecast, ShapeHistory
from torchlong.shapes.results import ShapeResult

DIGESTS = "digests"


def visit_digests(result: ShapeResult, cohort: Cohort) -> np.ndarray:
    """``(visits, 32)`` bytes: of all that a visit, as it was read, tells this model."""
    settings = result.settings
    with gathering(quiet=True, alone=True):
        terms = design(stored(settings), cohort).loc[list(cohort.subjects)].to_numpy(float)
    scales = head_scales(cohort, settings.get("scale_by"), settings.get("head_size"))
    terms = np.hstack([terms, visit_design(by_visit(settings), cohort)])
    numbers = np.column_stack([cohort.times, terms, *([] if scales is None else [scales])])
    digests = b""
    for visit, row in enumerate(numbers.astype("<f8") + 0.0):
        shapes = (x._identity() for x in cohort.shapes_of(visit))
        digests += hashlib.sha256(row.tobytes() + b"".join(shapes)).digest()
    return np.frombuffer(digests, np.uint8).reshape(len(cohort), -1)


def can_recall(result: Result) -> TypeGuard[ShapeResult]:
    """Not where scores or an event informed the fit. A run before format 5 has no digests."""
    return isinstance(result, ShapeResult) and DIGESTS in result.local and not result.model.hazard


def recognised(result: Result, cohort: Cohort) -> set[str]:
    """The subjects who have all their fitted visits, and no others."""
    if not (can_recall(result) and set(cohort.subjects) & set(result.individuals["subject"])):
        return set()
    then = _by_subject(result.visits["subject"], result.local[DIGESTS])
    now = _by_subject(cohort.subjects, visit_digests(result, cohort))
    return {name for name, visits in now.items() if visits == then.get(name)}


def _by_subject(subjects: Sequence[str], digests: np.ndarray) -> dict[str, Counter[bytes]]:
    found = defaultdict[str, Counter[bytes]](Counter)
    for name, digest in zip(subjects, digests, strict=True):
        found[name][digest.tobytes()] += 1
    return found


@dataclass(frozen=True, eq=False)
class RecalledHistory(ShapeHistory):
    """For forecasts. ``places`` are its visits' in the result."""

    places: np.ndarray

    @classmethod
    def of(cls, result: ShapeResult, names: set[str]) -> "RecalledHistory":
        fitted = result.kind.subjects
        subjects = fitted.select(torch.from_numpy(np.flatnonzero(np.isin(fitted.names, [*names]))))
        who, times = pd.Index(subjects.names).get_indexer(result.visits["subject"]), result.times
        rows = np.lexsort((*result.local[DIGESTS].T, times, who))[(who < 0).sum() :]
        visits = Cohort(tuple(result.visits["subject"].iloc[rows]), times[rows], result.columns)
        warn_of_failures(visits, result.suspects[rows])
        motions = None if result.motions is None else result.motions[rows]
        return cls(result, *find_cases(subjects), visits, motions, None, rows)

    @property
    def sound(self) -> np.ndarray:
        return np.flatnonzero(~self.result.suspects[self.places])

    @property
    def needs_draws(self) -> bool:
        return False

    def ahead(self, request: ForecastDraws) -> dict[str, list[Forecast]]:
        assert self.result.anatomies
        return forecast_shapes(self.result.anatomies, self.subjects.names, request)
