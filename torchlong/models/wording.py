"""A fit's settings, as the options that a user would give for them."""

from typing import Any

from torchlong.models.covariates import stored
from torchlong.models.event.hazard import Hazard
from torchlong.models.shifts.design import VISIT_COVARIATES

_INTERNAL = ("manifold", "flat", "laws", "linked", "effects", VISIT_COVARIATES, "event")


def part_options(settings: dict[str, Any]) -> dict[str, list[str]]:
    """Those of the noise laws, the visit covariates and the event, each as its words."""
    laws, hazard = settings.get("laws", {}).items(), Hazard.stored(settings)
    limits = {
        k: ("" if end is None else repr(end) for end in x["censor"])
        for k, x in laws
        if "censor" in x
    }
    covariates = ",".join(x.option for x in stored(settings, VISIT_COVARIATES))
    options = {
        "noise_law": [f"{name}={x['law']}" for name, x in laws if x["law"] != "gaussian"],
        "censor": [f"{name}={':'.join(ends)}" for name, ends in limits.items()],
        VISIT_COVARIATES: [covariates] * bool(covariates),
        "event": [hazard.columns.option] if hazard else [],
    }
    return {name: words for name, words in options.items() if words}


def in_words(settings: dict[str, Any]) -> dict[str, Any]:
    """Without what only the package reads."""
    plain = {name: x for name, x in settings.items() if name not in _INTERNAL}
    return plain | {name: ", ".join(words) for name, words in part_options(settings).items()}
