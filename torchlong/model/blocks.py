"""What each kind of block must answer. A model is made of one for each factor of its density.

A block is a frozen value. It declares its parameters, and is handed their ``values`` by name, in
the user's units. It knows nothing of latent classes, of processes or of the other blocks.

A method that is called a *short cut* is optional. It makes a fit faster, and changes no result.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.events import EventColumns
from torchlong.model.panel import Panel
from torchlong.model.parameters import Parameter
from torchlong.model.prior import Coordinates, Prior
from torchlong.model.quantities import POSITIVE, Effect, Quantity, Report, Scatter, Wording
from torchlong.model.short_cuts import ByFeature, Retiming, Total
from torchlong.sampler.protocol import Values

_LEAST_ERROR = 0.03  # nobody needs a standard deviation closer than a few per cent


class Block:
    """
    Attributes
    ----------
    parameters
        Its branch of the parameter tree.
    """

    parameters: Sequence[Parameter] = ()

    def log_prior(self, values: Values) -> Tensor | float:
        """Any prior of its parameters besides the normal ones that they declare."""
        return 0.0

    def report(self, values: Values) -> list[Quantity]:
        """What a fit shows of it. By default its parameters as they are."""
        found = []
        for x in self.parameters:
            quantity = Quantity(x.name, values[x.name], x.labels, shared=x.shared)
            found.append(quantity if x.constraint == "free" else quantity._replace(bounds=POSITIVE))
        return found

    def maximise(self, statistics: Values) -> Values:
        """Short cut: the values that the averaged statistics make most probable."""
        raise NotImplementedError

    def errors(self, values: Values, subjects: int) -> Values:
        """With that short cut: roughly the standard errors of each parameter's coordinates."""
        share = max((2 * subjects) ** -0.5, _LEAST_ERROR)
        return {x.name: share * x.scales for x in self.parameters}

    def methods(self) -> list[str]:
        """Sentences on it for the methods of a paper."""
        return []


class PathBlock(Block):
    """A clock or a curve: a part of a subject's path, with random effects of its own.

    Attributes
    ----------
    effects
        Those random effects.
    derived
        Those of its :meth:`columns_of` that only repeat one of them on another scale.
    starts
        How many searches it takes to find a subject's highest posterior mode.
    """

    effects: Sequence[Effect] = ()
    derived: Sequence[str] = ()
    starts = 2

    def columns_of(self, values: Values, effects: Tensor) -> dict[str, Tensor]:
        """A fit's ``individuals``, from ``effects (subjects, p)``: those, and what follows."""
        return {x.name: column for x, column in zip(self.effects, effects.T, strict=True)}

    def absorbed(self, values: Values, means: Tensor) -> Values:
        """Short cut: the parameters that change, so that effects less ``means (p,)`` give the same.

        It must be exact for the effects that are declared as ``absorbed``. The others' means are
        zero, except in the start of a new class, for which it may be rough.
        """
        return {}

    def findings(self, words: Wording) -> list[str]:
        """Sentences for the report on how its effects differ between subjects."""
        return []

    def scatters(self, words: Wording) -> list[Scatter]:
        """Panels for the chart of subjects."""
        return []


class Clock(PathBlock, ABC):
    """How far along a subject is at a time: their *stage*.

    A subject's *timing* is their row of this clock's coordinates, in which they are sampled.

    Attributes
    ----------
    confounded
        Standard deviations that can stand in for each other, so that the data may fix neither.
    pace
        The place of a log-pace in the timing, if it has one for the whole path.
    """

    confounded: Sequence[str] = ()
    pace: int | None = None

    @abstractmethod
    def stages(self, values: Values, timing: Tensor, times: Tensor, offsets: Tensor) -> Tensor:
        """``(n, ...)``, from ``(n, p)``. ``offsets`` count from each subject's mean time."""

    def coordinates(self, values: Values, middles: Tensor) -> Coordinates:
        """For subjects with those mean times. Each value may have a leading axis of subjects."""
        return Coordinates()

    def ages_on_average(self, values: Values, effects: Tensor, times: Tensor) -> Tensor:
        """When the average subject is as far along as each of these is at their time."""
        return times

    def times_at(self, values: Values, effects: Tensor, age: float) -> Tensor:
        """When each of these subjects is as far along as the average one is at an age."""
        return effects.new_full((len(effects),), age)

    def knot_times(self, values: Values) -> np.ndarray:
        """Where the pieces of the average path begin and end, if it has pieces."""
        return np.empty(0)

    def retiming(
        self,
        values: Values,
        effects: Tensor,
        residuals: Tensor,
        stds: Tensor,
        step: float,
        total: Total,
    ) -> Retiming | None:
        """Short cut: stages counted anew, the share ``step`` of the way to the most probable ones.

        ``residuals`` are the ``effects (subjects, p)`` less their means.
        """
        return None

    def reversed(self, timing: Tensor) -> Tensor:
        """Of a clock with a ``pace``: the same places on a curve that runs the other way."""
        raise NotImplementedError


class Points(NamedTuple):
    """Where a curve is asked for: ``n`` times, each of some subject.

    Attributes
    ----------
    times
        ``(n,)``, in the user's unit.
    columns
        ``(n, c)``: the values there of the table's columns that the curve names.
    stages, timing, offsets
        What the :class:`Clock` gave, and what it was given.
    """

    times: Tensor
    columns: Tensor
    stages: Tensor
    timing: Tensor
    offsets: Tensor


class Curve(PathBlock, ABC):
    """Where a subject is at a time, given the population's parameters and their random effects.

    Subclass it, declare its ``parameters`` and ``effects``, write ``__call__``, and fit it with
    :class:`CurveModel`.

    Attributes
    ----------
    parameters
        Each a :class:`Parameter`.
    effects
        Each an :class:`Effect`. They are normal, and their standard deviations are estimated.
    columns
        The names of any numeric columns of the table that it reads, such as a dose.
    """

    columns: Sequence[str] = ()

    description = "a nonlinear mixed-effects model"
    """What a paper would call a model with this curve."""

    fixed_effects: Sequence[Effect] = ()
    """Ways in which subjects differ by their covariates alone, which it reads as its columns."""

    loadings: str | None = None
    """The parameter that has a row for each effect, if the effects act only as weights on those."""

    matrix_order = 0
    """If its features are the upper triangle of a positive definite matrix, that matrix's order."""

    estimated_constants = 0
    """How many numbers besides its parameters were estimated, and so count in the criteria."""

    orders_classes = True
    """Whether its values may number the latent classes. If not, they keep the numbers they have."""
    nudge = 1e-7
    """The share of an effect's standard deviation by which differences can tell its derivatives."""
    marks_its_curves = True
    """Whether :meth:`markers` reads them. If not, a hazard is spared their cost."""
    by_feature: ByFeature | None = None
    """Short cut: for a curve of so many features that its cost must grow only as they do."""

    @abstractmethod
    def __call__(self, values: Values, effects: Tensor, points: Points) -> Tensor:
        """``(n, features)``, differentiable by autograd. Give NaN where there is no such curve.

        ``values`` has a float64 tensor for each parameter, and ``effects (n, p)`` has the random
        effects of the subject of each of the ``points.times (n,)``.
        """

    def markers(self, values: Values, curves: Tensor, points: Points) -> Tensor:
        """``(n, m)``: what a hazard reads of it."""
        return curves

    def report_at_baseline(self, values: Values, effects: Tensor) -> list[Quantity]:
        """More to report, from the mean effects of a subject whose covariates are all zero."""
        return []

    def loading_sizes(self, values: Values) -> tuple[Tensor, Tensor]:
        """The inner products of its loadings; and a number for each, which is to be positive."""
        raise NotImplementedError

    def tidied(self, values: Values) -> Values:
        """The parameters that change when it is described in its usual way, as the same curve."""
        return {}

    def retimed(self, values: Values, slide: Tensor, speed: Tensor) -> Values | None:
        """Short cut: the new parameters if each stage becomes ``(stage - slide) / speed``."""
        return None


class Derivatives(NamedTuple):
    """Of a log-likelihood in the curves ``(..., visits, features)``.

    ``weigh`` multiplies changes ``(..., visits, features, p)`` by a positive stand-in for minus the
    second derivative.
    """

    slopes: Tensor
    weigh: Callable[[Tensor], Tensor]

    @property
    def precisions(self) -> Tensor:
        """That stand-in itself, where the features are independent."""
        return self.weigh(torch.ones_like(self.slopes)[..., None])[..., 0]


class Outcome(Block, ABC):
    """How likely the observations are, given the curves ``(..., visits, features)``.

    What is ``observed`` is a named tuple of tensors, each with a row per visit.

    Attributes
    ----------
    gaussian
        Whether every feature is its curve plus normal noise, with no censoring limit.
    """

    gaussian = False

    is_serial = False
    """Whether it is a :class:`Noise` that lasts from one visit to the next."""

    @abstractmethod
    def log_prob(self, values: Values, observed: Any, curves: Tensor) -> Tensor:
        """``(..., visits)``, with all constants."""

    @abstractmethod
    def derivatives(self, values: Values, observed: Any, curves: Tensor) -> Derivatives: ...

    @abstractmethod
    def sample(
        self, values: Values, curves: Tensor, random: np.random.Generator, planned: Any = None
    ) -> np.ndarray:
        """What would be observed, in the user's units.

        ``planned`` tells an outcome that ties visits how they are tied. It is as what is observed,
        or else the :class:`Panel` of those visits.
        """

    def own_changes(self, values: Values, observed: Any, curves: Tensor) -> Tensor | None:
        """``(visits, m)``, if its sums by subject tell how they change beside their curves.

        A search for classes reads them, or else the residuals.
        """
        return None

    def has_statistics(self, observed: Any) -> bool:
        """Whether it offers :meth:`statistics` for those data. If not, its M-step is Newton's."""
        return False

    def statistics(self, values: Values, observed: Any, curves: Tensor) -> Values:
        """Short cut: sufficient statistics, as sums over the visits."""
        raise NotImplementedError


class Scores(NamedTuple):
    """Observed numbers ``(visits, features)``, on the curves' scale.

    A value that was not ``seen`` is filled with one that its distribution allows. ``sides`` are -1
    or 1 where the truth lies there or beyond; if no value is censored, they have no columns.
    ``gaps (visits,)`` are as a :class:`Panel` has them, once they are in one.
    """

    values: Tensor
    seen: Tensor
    sides: Tensor
    gaps: Tensor


class Noise(Outcome, ABC):
    """The outcome of numbers, each of which scatters about its own curve.

    Attributes
    ----------
    limits
        ``(2, features)``: nothing beyond them is ever observed.
    levels
        For each feature whose values are ordered levels, their names.
    scaled
        By feature: whether its noise has a location and a scale, as serial correlation needs.
    logarithmic
        By feature: whether its noise is in proportion to it.
    """

    limits: np.ndarray
    levels: dict[str, list[str]]
    scaled: list[bool]
    logarithmic: list[bool]

    @abstractmethod
    def scores(self, cells: np.ndarray, sides: np.ndarray | None) -> Scores:
        """From a cohort's values, and the marks of its censored cells."""

    @abstractmethod
    def check(self, cohort: Cohort) -> None:
        """Refuse the values of a cohort that it does not allow."""

    @abstractmethod
    def start(self, spreads: Tensor) -> Values:
        """Starting values, from each feature's residual standard deviation."""

    @abstractmethod
    def cell_log_probs(self, values: Values, observed: Scores, curves: Tensor) -> Tensor:
        """``(..., visits, features)``, and zero where nothing was seen."""

    @abstractmethod
    def ahead(
        self, values: Values, data: Panel, past: Tensor, times: Tensor, curves: Tensor
    ) -> tuple[Values, Tensor]:
        """The parameters and curves of a forecast for each subject, given their visits.

        ``past`` are the curves at those visits, and ``curves`` those at the ``times (subjects,)``.
        """

    @abstractmethod
    def lasting(
        self, values: Values, data: Panel, past: Tensor, subject: Tensor, times: Tensor
    ) -> Tensor:
        """``(..., n, m, features)``: what lasts of the visits' noise, at ``times (n, m)``."""

    @abstractmethod
    def serial_scores(self, values: Values, observed: Scores, curves: Tensor, gap: float) -> Tensor:
        """By cell: the score for serial correlation where there is none, for such a usual gap."""

    @abstractmethod
    def chances_below(self, values: Values, observed: Scores, curves: Tensor) -> Tensor:
        """``(2, ...)``: of less than each cell's value, and of at most it, given earlier visits."""

    @abstractmethod
    def typical(self, values: Values, curves: Tensor) -> Tensor:
        """The curves in the user's units: medians, or an ordinal feature's mean level."""

    @abstractmethod
    def expected(self, values: Values, curves: Tensor) -> Tensor:
        """The mean of what would be observed; of a log-normal feature, perhaps its logarithm's."""

    @abstractmethod
    def from_mean(self, means: Tensor) -> Tensor:
        """An average of those, in the user's units."""

    @abstractmethod
    def chances(self, values: Values, curves: Tensor) -> Values:
        """``(..., levels)`` for each feature that has levels."""

    @abstractmethod
    def scatter(self, values: Values, curves: Tensor, normal: np.ndarray) -> np.ndarray:
        """As ``sample``, about ``(draws, visits, features)``, for the quantiles of a forecast.

        All visits share their randomness, so that none depends on which others were asked for. It
        comes from the standard ``normal (draws,)``.
        """

    @abstractmethod
    def marks(self, drawn: np.ndarray) -> np.ndarray | None:
        """The sides on which drawn values lie past a limit of detection, if any do."""

    @abstractmethod
    def as_fitted(self, cells: np.ndarray) -> np.ndarray:
        """The user's values as a fit takes them: any beyond a censoring limit is at it."""

    @abstractmethod
    def scale_of(self, feature: str) -> str:
        """What a feature's curve is of, in words."""


class VisitEffects(Block, ABC):
    """What the covariates of a visit add to the curves that are measured there."""

    @abstractmethod
    def shifts(self, values: Values, design: Tensor) -> Tensor:
        """``(..., features)``, from ``(..., terms)``."""

    def trend(self, values: Values, times: Tensor) -> Tensor | float:
        """The part of that which depends on the time alone, and so belongs to every curve."""
        return 0.0

    def start(self, design: Tensor, derivatives: Derivatives) -> Values:
        """Starting values, from the likelihood about curves that have no such effects yet."""
        return {x.name: x.start for x in self.parameters}


class Association(NamedTuple):
    """A ``row`` of the summary: of a ``marker`` or of its slope, whose usual spread is ``std``."""

    row: str
    cause: str
    marker: str
    of_slope: bool
    std: float


class Hazard(Block, ABC):
    """The rate of each cause of an event, given the covariates and what it reads of the curves.

    Attributes
    ----------
    columns
        Those of the user's table that tell each subject's end of follow-up.
    reads_trend
        Whether its markers include any trend in time among the visit covariates.
    causes
        The names of competing risks. A lone event has none.
    start, before_entry
        With late entry: the time at which the population is defined, and by cause whether it can
        keep a subject from entering.
    lag
        If it reads the markers' slopes, the short time over which those are taken. They then follow
        the markers themselves.
    """

    columns: EventColumns
    reads_trend: bool
    causes: Sequence[str]
    start: float | None
    before_entry: Tensor
    lag: float | None

    @abstractmethod
    def log_rates(self, values: Values, times: Tensor, design: Tensor, markers: Tensor) -> Tensor:
        """``(..., subjects, n, causes)``, from ``times (subjects, n)`` and the markers there."""

    @property
    @abstractmethod
    def associations(self) -> list[Association]: ...

    @abstractmethod
    def restored(self, report: Report) -> Values:
        """Its values again, from what it reported."""


class Effects(Block, ABC):
    """The distribution of the random effects, given a subject's covariates and times.

    Attributes
    ----------
    effects
        Those of the clock and then of each curve.
    term_names
        Of the covariates' terms.
    rotates
        Whether a rotation of the standard effects leaves their distribution as it is.
    has_statistics
        Whether it offers :meth:`statistics`. If not, its M-step is Newton's.
    """

    effects: Sequence[Effect]
    term_names: Sequence[str]
    rotates: bool
    has_statistics = False

    @abstractmethod
    def prior(self, values: Values, data: Panel) -> Prior:
        """Of the effects themselves."""

    @abstractmethod
    def stds(self, values: Values) -> Tensor:
        """``(p,)``."""

    @abstractmethod
    def start(self, stds: Tensor) -> Values:
        """Independent effects with these standard deviations, which no covariate shifts."""

    @abstractmethod
    def baseline(self, values: Values) -> Tensor:
        """``(p,)``: the means where each covariate is zero, or at its reference level."""

    @abstractmethod
    def rotated(self, values: Values, places: slice, axes: Tensor) -> Values:
        """For the effects in those places, multiplied by ``axes`` on the right."""

    def statistics(self, effects: Tensor, data: Panel) -> Values:
        """Short cut: sufficient statistics, as sums over the subjects."""
        raise NotImplementedError

    def smoothed(self) -> "Effects":
        """With any corner of its density rounded, for second derivatives."""
        return self

    @abstractmethod
    def centre(self, values: Values, residuals: Tensor, free: Tensor, total: Total) -> Tensor:
        """``(p,)``: the most probable common shift of the effects that are marked as ``free``."""

    @abstractmethod
    def mixing(
        self, effects: Tensor, data: Panel, step: float, total: Total
    ) -> tuple[Tensor, Tensor]:
        """A matrix and its inverse, by which standard ``effects`` become more probable.

        The inverse multiplies them on the right. It goes the share ``step`` of the way.
        """


class Mixture(Block, ABC):
    """Which latent class a subject is in. Its one parameter is their ``shares``."""

    count: int

    @abstractmethod
    def with_count(self, count: int) -> "Mixture": ...

    @abstractmethod
    def statistics(self, labels: Tensor) -> Values:
        """Sufficient statistics, as sums over the subjects."""
