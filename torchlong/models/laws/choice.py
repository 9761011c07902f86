"""From the options ``noise_law`` and ``censor``, and a cohort's values, to its noise law."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.messages import counted, refuse, some, warn
from torchlong.models.laws.features import CONTINUOUS, FeatureLaws
from torchlong.models.noise_laws import NoiseLaw, describe_law
from torchlong.models.options import CommonOptions
from torchlong.models.validation import check_choice

LAWS = (*CONTINUOUS, "ordinal")
_UNBOUNDED = (-math.inf, math.inf)
_MOST_LEVELS = 100
_ANCHORS = (0.2, 0.8)  # the quantiles near which two thresholds are held


def choose_law(model: CommonOptions, cohort: Cohort, shared: bool, linked: bool) -> NoiseLaw | None:
    """``None`` for plain Gaussian noise. ``linked`` curves are of any log-normal's logarithm."""
    features = list(cohort.numbers)
    limits = {k: _limits(k, x) for k, x in _by_feature(model.censor, "censor", features).items()}
    if law := model._own_law:
        if limits or cohort.censored is not None:
            raise InputError(
                "Censored values need a built-in noise law. With a law of your own, leave out "
                "censor and cells such as <8, and let log_prob allow for the limits."
            )
        return law
    kinds = law_names(model, features)
    if set(kinds.values()) <= {"gaussian"} and not limits and cohort.censored is None:
        return None
    if (
        shared
        and len(features) > 1
        and (len(set(kinds.values())) > 1 or "ordinal" in kinds.values())
    ):
        raise InputError(
            "Shared noise needs one law for all the features, and not the ordinal one. Use "
            "--noise per-feature (in Python, noise='per-feature')."
        )
    sides = np.zeros((len(cohort), len(features))) if cohort.censored is None else cohort.censored
    entries = {
        name: _entry(name, kinds[name], limits.get(name), values, marks)
        for (name, values), marks in zip(cohort.numbers.items(), sides.T, strict=True)
    }
    for name, words in cohort.levels.items():
        if "levels" in entries[name]:
            entries[name]["names"] = [words[int(number)] for number in entries[name]["levels"]]
    return FeatureLaws(entries, shared, linked)


def law_names(model: CommonOptions, features: list[str]) -> dict[str, str]:
    if model._own_law:
        return dict.fromkeys(features, "own")
    given = _by_feature(model.noise_law, "noise law", features)
    for kind in given.values():
        check_choice("noise law", str(kind), LAWS)
    return dict.fromkeys(features, "gaussian") | given


def on_curves_scale(law: NoiseLaw | None, cohort: Cohort) -> Cohort:
    """With values as the law takes them, and all the censored ones marked."""
    if not law:
        return cohort
    check_values(law, cohort)
    values, sides = law._working(np.asarray(cohort.values), cohort.censored)
    return replace(cohort, values=values, censored=sides)


def law_settings(law: NoiseLaw | None) -> dict[str, Any]:
    if isinstance(law, FeatureLaws):
        return {"laws": law.entries, "linked": law.linked}
    return describe_law(law)


def stored_laws(settings: dict[str, Any]) -> FeatureLaws | None:
    if "laws" not in settings:
        return None
    return FeatureLaws(settings["laws"], settings.get("noise") == "shared", settings["linked"])


def check_values(law: NoiseLaw | None, cohort: Cohort) -> None:
    """That the law allows them."""
    if not isinstance(law, FeatureLaws):
        if law and cohort.censored is not None:
            raise InputError("A noise law of your own takes no censored cell, such as <8.")
        return
    problems = []
    for k, (name, values) in enumerate(cohort.numbers.items()):
        wrong, why = np.zeros(len(values), bool), ""
        if name in law.ordinals:
            levels = law.ordinals[name].levels
            wrong = np.isfinite(values) & ~np.isin(values, levels)
            wrong |= cohort.censored is not None and cohort.censored[:, k] != 0
            known = some(law.level_names(name), 30)
            why = f"The model knows the levels {known}, and no censored one."
        elif law.entries[name]["law"] == "lognormal":
            wrong = values.clip(*law.censor[:, k]) <= 0
            why = (
                "A log-normal value is positive. If that means too low to detect, give the limit "
                f"with --censor {name}=LIMIT: (in Python, censor=)."
            )
        if visits := np.flatnonzero(wrong).tolist():
            words = dict(enumerate(cohort.levels.get(name, ())))
            cells = ((words.get(values[v], f"{values[v]:g}"), cohort.describe(v)) for v in visits)
            which = some((f"{cell} for {visit}" for cell, visit in cells), 4)
            problems.append(f"{name!r} is {which}. {why}")
    refuse(problems)


def _entry(
    name: str, kind: str, limits: list[float | None] | None, values: np.ndarray, sides: np.ndarray
) -> dict[str, Any]:
    if kind == "ordinal":
        if limits or sides.any():
            raise InputError(
                f"{name!r} is ordinal, so it cannot be censored too: its lowest and highest levels "
                "already mean there or beyond."
            )
        return {"law": kind, **_levels(name, values[np.isfinite(values)])}
    entry, exact = dict[str, Any](law=kind), values[np.isfinite(values) & (sides == 0)]
    if limits:
        entry["censor"] = limits
        low, high = (end if x is None else x for x, end in zip(limits, _UNBOUNDED, strict=True))
        if beyond := int(((exact < low) | (exact > high)).sum()):
            warn(f"{name!r} has {counted(beyond, 'value')} beyond a limit, each censored at it.")
        exact = exact[(low < exact) & (exact < high)]
    if (limits or sides.any()) and len(np.unique(exact)) < 3:
        raise InputError(
            f"Nearly every value of {name!r} is censored, so its scale is unknown. Check its "
            f"limits, or fit it with --noise-law {name}=ordinal."
        )
    if sides.any():  # a limit holds for new values only if no value was measured beyond it
        lowest = min(values[sides < 0], default=math.inf)
        highest = max(values[sides > 0], default=-math.inf)
        entry["detection"] = [
            float(lowest) if lowest <= exact.min() else None,
            float(highest) if highest >= exact.max() else None,
        ]
    return entry


def _levels(name: str, values: np.ndarray) -> dict[str, Any]:
    levels, counts = np.unique(values, return_counts=True)
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"An ordinal feature has 2 to {_MOST_LEVELS} levels, and {name!r} has "
            f"{counted(len(levels), 'distinct value')}. Name the features that are ordinal, as in "
            "--noise-law NAME=ordinal."
        )
    below = counts.cumsum()[:-1] / len(values)
    first, last = (int(np.abs(below - share).argmin()) for share in _ANCHORS)
    first = max(0, min(first, last - 1))
    return {
        "levels": levels.tolist(),
        "anchors": [first, min(max(last, first + 1), len(below) - 1)],
    }


def _by_feature(given: Any, what: str, features: list[str]) -> dict[str, Any]:
    """From a dictionary, or from words ``NAME=VALUE``. A bare value is for all the others."""
    if isinstance(given, Mapping):
        pairs = [(str(name), value) for name, value in given.items()]
    elif isinstance(given, Sequence) and given and not any(isinstance(x, str) for x in given):
        pairs = [("", given)]
    else:
        entries = [given] if isinstance(given, str) else [*map(str, given or ())]
        # A comma parts two words, unless it is in a feature's name.
        words = [
            y for x in entries for y in ([x] if x.rpartition("=")[0] in features else x.split(","))
        ]
        pairs = [(k.strip(), x.strip()) for k, _, x in (str(x).rpartition("=") for x in words)]
    spelt = {name.casefold(): name for name in features}
    named = [(k if k in features else spelt.get(k.casefold(), k), x) for k, x in pairs]
    for name, _ in named:
        if name and name not in features:
            raise InputError(
                f"The option {what} names {name!r}, but the scores are {some(features, 30)}."
            )
        if [k for k, _ in named].count(name) > 1:
            raise InputError(f"The option {what} is given twice for {name or 'all the features'}.")
    found = dict(named)
    return (dict.fromkeys(features, found.pop("")) if "" in found else {}) | found


def _limits(name: str, given: Any) -> list[float | None]:
    try:
        ends = given.split(":") if isinstance(given, str) else given
        low, high = (
            end if x is None or not str(x).strip() else float(x)
            for x, end in zip(ends, _UNBOUNDED, strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low < high and (math.isfinite(low) or math.isfinite(high))):
        raise InputError(
            f"The limits {given!r} of {name!r} are not understood. Give the lower and then the "
            "upper, as in MMSE=0:30; either may be blank, as in MMSE=:30."
        )
    return [x if math.isfinite(x) else None for x in (low, high)]
