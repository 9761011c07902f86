"""A fit's settings, as the options that a user would give for them."""

from typing import Any

from torchlong.data.covariates import stored
from torchlong.data.events import EventColumns
from torchlong.data.visit_covariates import CURVE_COLUMNS, VISIT_COVARIATES
from torchlong.messages import counted
from torchlong.recipes.serial import SERIAL

_INTERNAL = {"manifold", "flat", "laws", "linked", "effects", "event", SERIAL, VISIT_COVARIATES}
_INTERNAL |= {"reads", "start", "positive", "random", CURVE_COLUMNS}


def main_choices(settings: dict[str, Any]) -> list[str]:
    """Those that a fit's first line names."""
    found = [counted(settings["sources"], "source")] if "sources" in settings else []
    found += ["random intercepts" if "random" in settings else "free slopes"] * (
        "slopes" in settings
    )
    found += [f"the curve {settings.get('own_curve')}"] * ("own_curve" in settings)
    found += [f"{settings.get('classes')} latent classes"] * (settings.get("classes", 1) > 1)
    found += [f"a hazard of {x['columns'][1]}" for x in [settings.get("event")] if x]
    found += ["serial correlation"] * (SERIAL in settings)
    margin = settings.get("margin")
    return [*found, f"margin {margin:.3g}"] if isinstance(margin, float) else found


def needs_code(settings: dict[str, Any]) -> bool:
    """Whether its noise or its curve is the user's own code, which no command can give."""
    return "noise_law" in settings or ("own_curve" in settings and "equation" not in settings)


def part_options(settings: dict[str, Any]) -> dict[str, list[str]]:
    """Those of tensors, an equation, the noise, visit covariates and an event, as their words."""
    laws, event = settings.get("laws", {}).items(), settings.get("event")
    limits = {
        k: ("" if end is None else repr(end) for end in x["censor"])
        for k, x in laws
        if "censor" in x
    }
    covariates = ",".join(x.option for x in stored(settings, VISIT_COVARIATES))
    start = (f"{name}={value!r}" for name, value in settings.get("start", {}).items())
    lists = {"start": start, **{name: settings.get(name, ()) for name in ("positive", "random")}}
    is_log_euclidean = settings.get("manifold", {}).get("kind") == "LogEuclidean"
    options = {
        "metric": ["log-euclidean"] * is_log_euclidean,
        **{name: [*filter(None, [",".join(words)])] for name, words in lists.items()},
        "noise_law": [
            f"{name}={x['law']}" for name, x in laws if x["law"] not in ("gaussian", "own")
        ],
        "censor": [f"{name}={':'.join(ends)}" for name, ends in limits.items()],
        VISIT_COVARIATES: [covariates] * bool(covariates),
        "event": [EventColumns(*event["columns"]).option] if event else [],
        "baseline": ["spline"] * ("knots" in (event or ())),
        "association": ["both" if event["values"] else "slope"] if event and "lag" in event else [],
    }
    if serial := settings.get(SERIAL):
        options[SERIAL] = [] if serial["shown"] else ["nugget" if serial["nugget"] else "on"]
    return {name: words for name, words in options.items() if words}


def in_words(settings: dict[str, Any]) -> dict[str, Any]:
    """Without what only the package reads."""
    plain = {name: x for name, x in settings.items() if name not in _INTERNAL}
    if "equation" in plain:
        del plain["own_curve"]
    return plain | {name: ", ".join(words) for name, words in part_options(settings).items()}
