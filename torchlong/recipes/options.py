"""The options that every model has, and what each model of numbers must say of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torchlong.blocks.outcomes.custom import NoiseLaw
from torchlong.data.cohort import Cohort
from torchlong.data.covariates import Covariate
from torchlong.data.events import EventColumns, EventOptions
from torchlong.data.formulas import Given
from torchlong.errors import InputError
from torchlong.recipes.family import OwnCode
from torchlong.validation import check_choice, check_count

MOST_CLASSES = 8
NOISES = ("shared", "per-feature")


@dataclass(frozen=True, kw_only=True, eq=False)
class CommonOptions:
    """
    Parameters
    ----------
    covariates
        Columns that shift the means of the random effects. Text is categorical, and numbers
        are not, unless a reference level is named, as in ``"site=1"``. ``"A*B"`` adds both, and
        their product. There are also ``ns(A, 3)``, ``bs(A, 4)``, ``poly(A, 2)``, ``log(A)``,
        ``sqrt(A)`` and ``C(A)``. ``"slope ~ A + B"``, or ``{"slope": "A + B"}``, is for one effect
        alone, or for the ``hazard``.
    visit_covariates
        Likewise, columns that change between visits, and shift the scores that are measured. A
        spline of the time, or the time as a category, bends the average curve.
    noise_law
        Of scores: ``"gaussian"``, ``"student"``, ``"lognormal"``, ``"combined"`` or
        ``"ordinal"``; by feature, as ``{"stage": "ordinal"}`` or ``["student", "stage=ordinal"]``;
        or a :class:`NoiseLaw` of your own.
    serial
        Serial correlation of the scores' noise: ``"off"``; ``"on"``, a first-order autoregression
        in continuous time; or ``"nugget"``, that plus independent error. By default the last, for
        each score whose residuals show it.
    censor
        Limits at which a value means "there or beyond": ``{"MMSE": (None, 30)}`` or
        ``["MMSE=:30"]``.
    event
        The columns of the time at which follow-up ends, and of whether it ends in the event:
        ``"years,died"``, or ``"years,status=dead"``. Competing risks are
        ``"years,status=dead+transplanted"``.
    baseline
        Of the hazard: ``"weibull"``, the default, or ``"spline"``.
    association
        What the hazard reads of each curve: its ``"value"``, the default; its ``"slope"``; or
        ``"both"``.
    late_entry
        Whether the event could keep a subject from entering, as death can. By default it could,
        unless its name says that it is dropout.
    classes
        How many latent classes there are, each with its own trajectory.
    cluster
        A column such as the site. Standard errors then allow for its subjects being alike.
    """

    name: ClassVar[str]

    covariates: Given = None
    visit_covariates: str | Sequence[str] | None = None
    noise_law: NoiseLaw | str | Sequence[str] | Mapping[str, str] | None = None
    serial: str | bool | None = None
    censor: str | Sequence[str] | Mapping[str, tuple[float | None, float | None]] | None = None
    event: str | Sequence[str] | None = None
    baseline: str | None = None
    association: str | None = None
    late_entry: bool | None = None
    classes: int | None = None
    cluster: str | None = None

    def __post_init__(self) -> None:
        check_count("classes", self.classes, 1)
        check_choice("serial", self._serial, ("on", "off", "nugget"))
        check_choice("baseline", self.baseline, ("weibull", "spline"))
        check_choice("association", self.association, ("value", "slope", "both"))
        if not isinstance(self.late_entry, bool | None):
            raise InputError(f"late_entry must be True or False, not {self.late_entry!r}.")
        if not isinstance(self.cluster, str | None):
            raise InputError(f"cluster must be the name of one column, not {self.cluster!r}.")
        if (self.classes or 0) > MOST_CLASSES:
            raise InputError(f"A fit has at most {MOST_CLASSES} classes, not {self.classes}.")
        if not isinstance(self.noise_law, NoiseLaw | str | Sequence | Mapping | None):
            raise InputError(
                "noise_law must be an instance of a torchlong.NoiseLaw, or the name of a "
                f"distribution, not {self.noise_law!r}."
            )

    @property
    def _own_law(self) -> NoiseLaw | None:
        return self.noise_law if isinstance(self.noise_law, NoiseLaw) else None

    @property
    def _serial(self) -> str | None:
        return ("off", "on")[self.serial] if isinstance(self.serial, bool) else self.serial

    @property
    def _event(self) -> EventOptions | None:
        if self.event is not None:
            chosen = self.baseline or "weibull", self.association or "value", self.late_entry
            return EventOptions(EventColumns.of(self.event), *chosen)
        for name in ("baseline", "association", "late_entry"):
            if getattr(self, name) is not None:
                raise InputError(
                    f"The option {name} is of a hazard. Give the event too, with --event (in "
                    "Python, event=)."
                )
        return None

    @property
    def _class_count(self) -> int:
        return int(self.classes or 1)

    @property
    def _code(self) -> OwnCode:
        return OwnCode(noise_law=self._own_law)

    @property
    def _curve_columns(self) -> Sequence[str]:
        """The names of the columns that its curve may read."""
        return ()

    def _bounded(self, features: Sequence[str]) -> dict[str, tuple[float, float]]:
        """Where the features whose curves are logistic start and end."""
        return {}

    @property
    def _ties_features(self) -> bool:
        """Whether its features are coordinates, which may well follow from each other."""
        return False


class Study(NamedTuple):
    """A cohort with its values on the curves' scale, and what was chosen before the curve."""

    cohort: Cohort
    covariates: Sequence[Covariate]
    visit_covariates: Sequence[Covariate]
    noise: dict[str, Any]

    @property
    def subjects(self) -> int:
        return len(set(self.cohort.subjects))

    def features_with(self, *kinds: str) -> list[str]:
        """Those whose noise is of any of those kinds."""
        return [name for name, x in self.noise.get("laws", {}).items() if x["law"] in kinds]


@dataclass(frozen=True, kw_only=True, eq=False)
class NumberOptions(CommonOptions):
    """
    Parameters
    ----------
    noise
        ``"shared"`` or ``"per-feature"``.
    """

    noise: str = "per-feature"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("noise", self.noise, NOISES)

    @property
    def _is_linked(self) -> bool:
        """Whether the curve of a log-normal feature is that of its logarithm."""
        return False

    def _least_subjects(self, features: int, terms: int) -> int:
        return 4

    def _settings(self, study: Study) -> dict[str, Any]:
        """Those of its curve, with none left open. It refuses a study that the curve cannot fit."""
        raise NotImplementedError
