"""A fit's settings, as the options that a user would give for them."""

from typing import Any

from torchlong.data.covariates import stored
from torchlong.data.events import EventColumns
from torchlong.data.visit_covariates import CURVE_COLUMNS, VISIT_COVARIATES

_INTERNAL: tuple[str, ...] = (
    "manifold",
    "flat",
    "laws",
    "linked",
    "effects",
    "event",
    "reads",
    "start",
)
_INTERNAL += (VISIT_COVARIATES, CURVE_COLUMNS, "positive", "random")


def part_options(settings: dict[str, Any]) -> dict[str, list[str]]:
    """Those of an equation, the noise, the visit covariates and the event, each as its words."""
    laws, event = settings.get("laws", {}).items(), settings.get("event")
    limits = {
        k: ("" if end is None else repr(end) for end in x["censor"])
        for k, x in laws
        if "censor" in x
    }
    covariates = ",".join(x.option for x in stored(settings, VISIT_COVARIATES))
    start = (f"{name}={value!r}" for name, value in settings.get("start", {}).items())
    lists = {"start": start, **{name: settings.get(name, ()) for name in ("positive", "random")}}
    options = {
        **{name: [*filter(None, [",".join(words)])] for name, words in lists.items()},
        "noise_law": [
            f"{name}={x['law']}" for name, x in laws if x["law"] not in ("gaussian", "own")
        ],
        "censor": [f"{name}={':'.join(ends)}" for name, ends in limits.items()],
        VISIT_COVARIATES: [covariates] * bool(covariates),
        "event": [EventColumns(*event["columns"]).option] if event else [],
    }
    return {name: words for name, words in options.items() if words}


def in_words(settings: dict[str, Any]) -> dict[str, Any]:
    """Without what only the package reads."""
    plain = {name: x for name, x in settings.items() if name not in _INTERNAL}
    if "equation" in plain:
        del plain["own_curve"]
    return plain | {name: ", ".join(words) for name, words in part_options(settings).items()}
