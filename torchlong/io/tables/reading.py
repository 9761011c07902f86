"""What a user may say about how to read a table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from torchlong.validation import check_choice

Label = int | str | Sequence[int] | Sequence[str]
Labels = Label | Mapping[str, Label]
Levels = str | Sequence[str] | Mapping[str, str | Sequence[Any]]


@dataclass(frozen=True)
class Reading:
    """The options of :func:`torchlong.read_cohort`, which describes them."""

    subject: Any = None
    time: str | None = None
    features: str | Sequence[str] | None = None
    missing: str | float | Sequence[str | float] | None = None
    origin: Any = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    label: Labels | None = None
    mirror: str | Sequence[str] | None = None
    drop_incomplete: bool | None = None
    levels: Levels | None = None
    covariates: tuple[str, ...] = ()  # a fit's, which are then no scores

    def __post_init__(self) -> None:
        check_choice("date_order", self.date_order, ("dmy", "mdy"))
        check_choice("decimal", self.decimal, ("point", "comma"))
        if not isinstance(self.subject, str | None):
            object.__setattr__(self, "subject", ",".join(listed(self.subject)))

    @classmethod
    def take(cls, options: dict[str, Any]) -> "Reading":
        """From a mixture of options, out of which these are removed."""
        return cls(**{f.name: options.pop(f.name) for f in fields(cls)[:-1] if f.name in options})


def listed(given: Any) -> list[str]:
    """``"a, b"``, ``["a", "b"]``, one value or ``None``, as a list of words."""
    if given is None:
        return []
    if isinstance(given, str):
        given = given.split(",")
    words = given if isinstance(given, Iterable) else [given]
    return [str(word).strip() for word in words if str(word).strip()]


def flag(name: str, value: object = "") -> str:
    """An option, as a message names it."""
    return f"--{name.replace('_', '-')} (in Python, {name}={value})"
