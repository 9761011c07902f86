"""What users see of a model: the quantities that it reports, and its random effects."""

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from torch import Tensor

CLASS, CLASS_PROBABILITY = "class", "class_probability"
"""Columns of a table of subjects. There the classes count from 1."""

POSITIVE = (0.0, math.inf)

TIME, LEVEL, RATE = "{time}", "{feature}", "{feature} {per_time}"
"""Units, which the report fills in."""

_TIMING = "onset and pace"
_ALIASES = {
    "intercept_shift": ("intercept", "level"),
    "slope_shift": ("slope",),
    "time_shift": ("onset", "time_shift"),
    "log_acceleration": ("pace", "log_acceleration"),
    "source": ("sources",),
}

Report = dict[str, Any]
"""Quantities by name, in the user's units: numbers, or lists of them."""


class Quantity(NamedTuple):
    """A function of the parameters that a fit reports, with a standard error and an interval.

    Attributes
    ----------
    value
        NaN where an entry does not apply.
    labels
        What each entry belongs to. The summary then has the rows ``name[label]``.
    rows
        Or else the whole name of each entry's row, and ``None`` for one that it leaves out.
    bounds
        The least and the most that it can be, for all entries or for each. Its interval is
        symmetric in the logarithm or the logit, and so stays within them.
    is_spread
        Whether it is the standard deviation of a random effect, which may truly be zero.
    is_variance
        Whether the summary shows its square root.
    shared
        Whether latent classes have it in common, although its block differs between them.
    """

    name: str
    value: Tensor
    labels: Sequence[str] | None = None
    rows: Sequence[str | None] | None = None
    bounds: Any = (-math.inf, math.inf)
    unit: str | Sequence[str] = ""
    is_spread: bool = False
    is_variance: bool = False
    shared: bool = False

    @property
    def row_names(self) -> Sequence[str | None]:
        if self.rows is not None:
            return self.rows
        if not self.value.ndim:
            return [self.name]
        count = self.value.numel()
        return [f"{self.name}[{x}]" for x in self.labels or range(1, count + 1)]


def as_report(quantities: Sequence[Quantity]) -> Report:
    return {x.name: plain(x.value.detach().cpu().numpy()) for x in quantities}


def plain(values: Any) -> Any:
    """As JSON holds numbers, with ``None`` for any that is not finite."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


@dataclass(frozen=True)
class Effect:
    """One random effect: a way in which subjects differ. Its mean is linear in the covariates.

    Parameters
    ----------
    name
        Of its column in a fit's ``individuals``.
    std
        A rough standard deviation. For a curve of your own, the data may call for a smaller one.
    label
        Its name in the parameters, as in ``label_std`` and ``label[sex=M]``; by default ``name``.
    standard
        Whether its variance is 1, and not estimated, since the curve sets its scale.
    absorbed
        Whether its block's ``absorbed`` can move its mean into the parameters.
    unit
        Of its standard deviation and of the covariates' effects on it.
    sentence, ways
        How to tell a covariate's effect on it, and the words for up and for down.
    finding
        Whether such effects are among a fit's findings, or only in its tables.
    relative
        Whether it is a logarithm, so that such an effect is told in per cent.
    feature
        The one that it belongs to, if any.
    group
        What its share of the variance is counted under; by default ``name``.
    """

    name: str
    std: float = math.inf
    _: KW_ONLY
    label: str = ""
    standard: bool = False
    absorbed: bool = False
    unit: str = ""
    sentence: str = "have {label} {amount} {way}"
    ways: tuple[str, str] = ("higher", "lower")
    finding: bool = True
    relative: bool = False
    feature: str = ""
    group: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "label", self.label or self.name)
        object.__setattr__(self, "group", self.group or self.name)

    @property
    def aliases(self) -> set[str]:
        """The names by which a formula may choose it, in lower case. Sources go together."""
        kind = re.sub(
            r"_\d+$", "", self.label.removeprefix(f"{self.feature}_" * bool(self.feature))
        )
        return {
            x.casefold()
            for x in (*_ALIASES.get(kind, (kind,)), *[self.label] * (not self.standard))
        }


class Wording(Protocol):
    """A fit's numbers in the user's words, from which a block makes its sentences and labels."""

    @property
    def individuals(self) -> pd.DataFrame: ...

    @property
    def parameters(self) -> Report: ...

    @property
    def subjects(self) -> str:
        """Whom a standard deviation is of, such as "Subjects with the same covariates"."""

    @property
    def times(self) -> str:
        """What follows a duration, such as "years"."""

    @property
    def per_time(self) -> str: ...

    def number(self, value: float, digits: int = 3) -> str: ...

    def estimate(self, row: str, unit: str = "") -> str:
        """A row of the summary, with its interval."""

    def when(self, time: float) -> str:
        """Such as "age 71.5"."""

    def time_axis(self, name: str) -> str: ...

    def scale(self, feature: str) -> str:
        """What a feature's curve is of, such as its logarithm."""


class Scatter(NamedTuple):
    """A panel of the chart of subjects. Each series is named by the label of its axis.

    A line is drawn at the height ``usual``. If that is 1, the heights are factors.
    """

    across: pd.Series
    up: pd.Series
    usual: float | None = None


def shift_effect(std: float) -> Effect:
    """The time shift, as every clock that has one names it."""
    sentence, ways = "start {amount} {time} {way}", ("later", "earlier")
    return Effect("time_shift", std, unit=TIME, sentence=sentence, ways=ways, group=_TIMING)


def pace_effect(std: float, piece: int = 0) -> Effect:
    """Likewise the log-acceleration. That of one ``piece``, from 1, can pass into its duration."""
    return Effect(
        "log_acceleration" + f"_{piece}" * bool(piece),
        std,
        absorbed=bool(piece),
        sentence="progress {amount} {way}" + f" in phase {piece}" * bool(piece),
        ways=("faster", "slower"),
        relative=True,
        group=_TIMING,
    )


def numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{k + 1}" for k in range(count)]


def in_class(name: str, label: int) -> str:
    return f"{name}[{CLASS}={label + 1}]"
