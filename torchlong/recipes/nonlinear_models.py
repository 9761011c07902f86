"""The models of a user's own curve, as users choose them."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from torch import Tensor

from torchlong.blocks.curves.formula import TIME
from torchlong.data.cohort import Cohort
from torchlong.data.covariates import Covariate, column_named
from torchlong.data.visit_covariates import CURVE_COLUMNS
from torchlong.errors import InputError
from torchlong.messages import some
from torchlong.model.blocks import Curve
from torchlong.model.equation import Equation
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import Effect
from torchlong.recipes.family import OwnCode, described
from torchlong.recipes.options import NumberOptions, Study

Names = str | Sequence[str] | None

_DECLARED: dict[str, Any] = {"parameters": Parameter, "effects": Effect}
_LEAST_SUBJECTS = 3
_EXAMPLE = "--equation 'top / (1 + exp((middle - t) / scale))' --start top=200,middle=700,scale=350"


@dataclass(frozen=True)
class NonlinearModel(NumberOptions):
    """A curve of your own, whose parameters differ between subjects.

    The random effects are independent, and covariates shift their means. It also takes ``noise``.

    Parameters
    ----------
    equation
        Arithmetic such as ``"top / (1 + exp((middle - t) / scale))"``. ``t`` is the time, the names
        in ``start`` are parameters, and any other is a numeric column. It is parsed, and never run
        as code. Or a function that takes those names as tensors ``(n,)``, and gives ``(n,)`` or
        ``(n, features)``.
    start
        The parameters, with their starting values: ``{"top": 200}`` or ``"top=200,middle=700"``.
    positive
        The parameters that are log-normal. The others are normal.
    random
        The parameters that differ between subjects; by default all.
    """

    name: ClassVar[str] = "nonlinear"

    equation: str | Callable[..., Tensor] | None = None
    _: KW_ONLY
    start: Mapping[str, float] | Names = None
    positive: Names = None
    random: Names = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._reads()
        self._start()

    @property
    def _code(self) -> OwnCode:
        return super()._code._replace(curve=self.equation if callable(self.equation) else None)

    @property
    def _curve_columns(self) -> Sequence[str]:
        return [name for name in self._reads() if name != TIME and name not in self._start()]

    def _least_subjects(self, features: int, terms: int) -> int:
        return _LEAST_SUBJECTS

    def _settings(self, study: Study) -> dict[str, Any]:
        start, names, features = self._start(), self._reads(), study.cohort.columns.features
        if self.equation is None or not start:
            raise InputError(
                f"The nonlinear model needs an equation and a start, as in {_EXAMPLE}."
            )
        reads = {name: name if name in start else _column(study.cohort, name) for name in names}
        if unused := [name for name in start if name not in names]:
            raise InputError(f"The start has {some(unused)}, which the curve does not use.")
        if isinstance(self.equation, str) and len(features) > 1:
            raise InputError(
                f"An equation is of one feature, but the features are {some(features, 30)}. "
                "Choose one with --features."
            )
        positive, random = self._among("positive", []), self._among("random", [*start])
        if wrong := [name for name in positive if start[name] <= 0]:
            raise InputError(f"{wrong[0]} is positive, so it cannot start at {start[wrong[0]]:g}.")
        if not random:
            raise InputError("At least one parameter must be random, or subjects would not differ.")
        reads = {keyword: name for keyword, name in reads.items() if name}
        columns = [name for name in dict.fromkeys(reads.values()) if name not in (TIME, *start)]
        text = self.equation.strip() if isinstance(self.equation, str) else None
        return {
            "own_curve": text or getattr(self.equation, "__name__", type(self.equation).__name__),
            **({"equation": text} if text else {}),
            "start": start,
            "positive": positive,
            "random": random,
            "reads": reads,
            **_column_settings(columns),
        }

    def _reads(self) -> list[str]:
        """The names in the equation, or the function's arguments that have no default."""
        if self.equation is None:
            return []
        if isinstance(self.equation, str):
            return Equation(self.equation).names
        if isinstance(self.equation, Curve) or not callable(self.equation):
            raise InputError(
                f"equation must be text or a function, not {self.equation!r}. Give a Curve to "
                "CurveModel."
            )
        arguments = inspect.signature(self.equation).parameters.values()
        if any(x.kind not in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY) for x in arguments):
            raise InputError("The function must name each argument, as in def curve(t, top, rate).")
        return [x.name for x in arguments if x.default is x.empty or x.name in self._start()]

    def _start(self) -> dict[str, float]:
        given = self.start
        pairs = (
            given.items()
            if isinstance(given, Mapping)
            else (x.partition("=")[::2] for x in _words(given))
        )
        found = dict[str, float]()
        for key, value in pairs:
            try:
                number = float(value)
            except (TypeError, ValueError):
                number = math.nan
            if (
                not (name := str(key).strip())
                or name in (TIME, *found)
                or not math.isfinite(number)
            ):
                raise InputError(
                    f"The start {given!r} is not understood at {key!r}. Give each parameter one "
                    "finite number, as in top=200,middle=700; t is the time, and no parameter."
                )
            found[name] = number
        return found

    def _among(self, option: str, default: list[str]) -> list[str]:
        if (given := getattr(self, option)) is None:
            return default
        if unknown := [name for name in _words(given) if name not in self._start()]:
            raise InputError(
                f"The option {option} names {some(unknown)}, but the parameters are "
                f"{some(self._start(), 30)}."
            )
        return [name for name in self._start() if name in _words(given)]


@dataclass(frozen=True)
class CurveModel(NumberOptions):
    """The model of a :class:`Curve` of your own. It also takes ``noise``.

    The random effects are independent and normal, and covariates shift their means.
    """

    name: ClassVar[str] = "curve"

    curve: Curve

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.curve, Curve):
            raise InputError(f"curve must be an instance of a torchlong.Curve, not {self.curve!r}.")
        for option, kind in _DECLARED.items():
            declared = getattr(self.curve, option)
            names = {x.name for x in declared if isinstance(x, kind)}
            if not declared or len(names) < len(declared):
                raise InputError(
                    f"{type(self.curve).__name__}.{option} must be a list of one or more of "
                    f"torchlong.{kind.__name__}, each with a name of its own."
                )
        if (standard := [x.standard for x in self.curve.effects]) != sorted(standard):
            raise InputError("List the standard effects of a curve after its others.")
        for x in self.curve.parameters:
            if not (x.start.isfinite() & ((x.start > 0) | (x.constraint == "free"))).all():
                raise InputError(f"The parameter {x.name} cannot start at {x.start.tolist()}.")

    @property
    def _code(self) -> OwnCode:
        return super()._code._replace(curve=self.curve)

    @property
    def _curve_columns(self) -> Sequence[str]:
        return self.curve.columns

    def _least_subjects(self, features: int, terms: int) -> int:
        return _LEAST_SUBJECTS

    def _settings(self, study: Study) -> dict[str, Any]:
        columns = [str(column_named(study.cohort, x, "curve's").name) for x in self.curve.columns]
        return {"own_curve": described(self.curve), **_column_settings(columns)}


def _column(cohort: Cohort, name: str) -> str:
    """What a name that is no parameter stands for: the time, a column, or nothing if it is π."""
    if name in (TIME, cohort.columns.time):
        return TIME
    others = [] if cohort.others is None else [*cohort.others]
    if name in others:
        return name
    if len(alike := [x for x in others if str(x).casefold() == name.casefold()]) == 1:
        return str(alike[0])
    if name in cohort.columns.features:
        raise InputError(
            f"The curve reads {name!r}, which is being fitted. Name the feature with --features."
        )
    if name == "pi":
        return ""
    raise InputError(
        f"The curve reads {name!r}, which is neither the time t, a parameter of the start, nor a "
        f"column. Besides its subject, time and features, the table has "
        f"{some(map(repr, others), 30) or 'none'}."
    )


def _column_settings(names: Sequence[str]) -> dict[str, Any]:
    return {CURVE_COLUMNS: [Covariate(x, None, [0.0])._asdict() for x in names]} if names else {}


def _words(given: Names) -> list[str]:
    entries = [given] if isinstance(given, str) else [*map(str, given or ())]
    return [word.strip() for entry in entries for word in entry.split(",") if word.strip()]
