"""The piecewise models, as users choose them."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import ClassVar

from torchlong.errors import InputError
from torchlong.models.options import CommonOptions
from torchlong.models.scores.observations import NOISES
from torchlong.models.validation import check_choice, check_count, check_positive


@dataclass(frozen=True, kw_only=True)
class PiecewiseModel(CommonOptions):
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
    noise: str = "per-feature"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("pieces", self.pieces, 2)
        check_choice("curve", self.curve, ("logistic", "linear"))
        check_positive("margin", self.margin)
        check_choice("noise", self.noise, NOISES)
        if not (isinstance(self.start_time, Real) and math.isfinite(self.start_time)):
            raise InputError(f"start_time must be a number, not {self.start_time!r}.")


@dataclass(frozen=True, kw_only=True)
class PiecewiseLogisticModel(PiecewiseModel):
    """A response and then an escape, in one score: down then up, or up then down (§4).

    It takes ``margin`` and ``start_time``, as :class:`PiecewiseModel` does.
    """

    name: ClassVar[str] = "piecewise-logistic"

    pieces: int = field(default=2, init=False)
    curve: str = field(default="logistic", init=False)
