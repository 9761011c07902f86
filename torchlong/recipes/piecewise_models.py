"""The piecewise models, as users choose them."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.recipes.options import NumberOptions, Study
from torchlong.recipes.pieces import TWO_LOGISTICS
from torchlong.validation import check_choice, check_count, check_positive

_VALUES_PER_EFFECT = 1.5


@dataclass(frozen=True, kw_only=True)
class PiecewiseModel(NumberOptions):
    """Geodesic pieces that join at rupture times of each subject's own (Chevallier et al. 2019).

    A subject has a pace and an amplitude per piece, a time shift, and a space shift per feature,
    all with one full covariance.

    Parameters
    ----------
    pieces
        Two or more.
    curve
        ``"logistic"`` or ``"linear"``: the geodesic that each feature follows within a piece.
    margin
        How near a logistic piece is to its asymptotes at its ends, in the features' unit: the
        paper's ν. It sets their steepness. By default it is estimated at the start, from 2% of
        the range of each feature's middle 90% of values; with few visits each, it stays there.
    start_time
        When the average trajectory's first piece begins, such as the start of treatment.
    noise
        ``"shared"`` or ``"per-feature"``.
    """

    name: ClassVar[str] = "piecewise"

    pieces: int = 2
    curve: str = "logistic"
    margin: float | None = None
    start_time: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("pieces", self.pieces, 2)
        check_choice("curve", self.curve, ("logistic", "linear"))
        check_positive("margin", self.margin)
        if not (isinstance(self.start_time, Real) and math.isfinite(self.start_time)):
            raise InputError(f"start_time must be a number, not {self.start_time!r}.")

    @property
    def _is_linked(self) -> bool:
        return True

    def _least_subjects(self, features: int, terms: int) -> int:
        return self._effects(features) + 2

    def _settings(self, study: Study) -> dict[str, Any]:
        cohort, logistic = study.cohort, self.curve == "logistic"
        self._check_times(cohort)
        # With fewer values a subject, the joint mode would fit their noise by sheer steps.
        least = _VALUES_PER_EFFECT * self._effects(len(cohort.columns.features)) * study.subjects
        rich = np.isfinite(np.asarray(cohort.values)).sum() >= least
        return {
            "pieces": int(self.pieces),
            "curve": self.curve,
            "margin": self.margin if logistic else None,
            "margin_estimated": bool(logistic and rich and not self.margin),
            "start_time": float(self.start_time),
        }

    def _effects(self, features: int) -> int:
        return 2 * self.pieces + 1 + features

    def _check_times(self, cohort: Cohort) -> None:
        first, last, start = cohort.times.min(), cohort.times.max(), self.start_time
        if first - start > (last - first) / 2 or start >= np.median(cohort.times):
            raise InputError(
                f"The piecewise model takes {cohort.columns.time} {start:g} as the start of "
                f"treatment, but the visits run from {first:g} to {last:g}. Count time from each "
                "subject's own start, or give a common one with --start-time (in Python, "
                "start_time=)."
            )
        if (most := pd.Series(cohort.subjects).value_counts().max()) < self.pieces + 2:
            raise InputError(
                f"This cohort is too small: {self.pieces} pieces need subjects with at least "
                f"{self.pieces + 2} visits, and none has more than {most}."
            )


@dataclass(frozen=True, kw_only=True)
class PiecewiseLogisticModel(PiecewiseModel):
    """A response and then an escape, in one score: down then up, or up then down (§4).

    It takes ``margin`` and ``start_time``, as :class:`PiecewiseModel` does.
    """

    name: ClassVar[str] = TWO_LOGISTICS

    pieces: int = field(default=2, init=False)
    curve: str = field(default="logistic", init=False)

    def _least_subjects(self, features: int, terms: int) -> int:
        return super()._least_subjects(1, terms)

    def _settings(self, study: Study) -> dict[str, Any]:
        if len(features := study.cohort.columns.features) > 1:
            raise InputError(
                f"The {self.name} model fits one score, but the features are "
                f"{', '.join(features)}. Choose one with --features."
            )
        return super()._settings(study)
