"""The options that every model has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torchlong.errors import InputError
from torchlong.models.noise_laws import NoiseLaw
from torchlong.models.validation import check_count

MOST_CLASSES = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class CommonOptions:
    """
    Parameters
    ----------
    covariates
        Columns that shift the means of the individual effects. Text is categorical, and numbers
        are not, unless a reference level is named, as in ``"site=1"``. ``"A*B"`` adds both, and
        their product.
    visit_covariates
        Likewise, columns that change between visits, and shift the scores that are measured.
    noise_law
        Of scores: ``"gaussian"``, ``"student"``, ``"lognormal"`` or ``"ordinal"``; by feature, as
        ``{"stage": "ordinal"}`` or ``["student", "stage=ordinal"]``; or a :class:`NoiseLaw` of
        your own.
    censor
        Limits at which a value means "there or beyond": ``{"MMSE": (None, 30)}`` or
        ``["MMSE=:30"]``.
    event
        The columns of the time at which follow-up ends, and of whether it ends in the event:
        ``"years,died"``, or ``"years,status=dead"``.
    classes
        How many latent classes there are, each with its own trajectory.
    """

    covariates: str | Sequence[str] | None = None
    visit_covariates: str | Sequence[str] | None = None
    noise_law: NoiseLaw | str | Sequence[str] | Mapping[str, str] | None = None
    censor: str | Sequence[str] | Mapping[str, tuple[float | None, float | None]] | None = None
    event: str | Sequence[str] | None = None
    classes: int | None = None

    def __post_init__(self) -> None:
        check_count("classes", self.classes, 1)
        if (self.classes or 0) > MOST_CLASSES:
            raise InputError(f"A fit has at most {MOST_CLASSES} classes, not {self.classes}.")
        if not isinstance(self.noise_law, NoiseLaw | str | Sequence | Mapping | None):
            raise InputError(
                "noise_law must be an instance of a torchlong.NoiseLaw, or the name of a law, not "
                f"{self.noise_law!r}."
            )

    @property
    def _own_law(self) -> NoiseLaw | None:
        return self.noise_law if isinstance(self.noise_law, NoiseLaw) else None

    @property
    def _class_count(self) -> int:
        return int(self.classes or 1)
