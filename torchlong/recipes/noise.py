"""From the options ``noise_law`` and ``censor``, and a cohort's values, to the outcome block."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchlong.blocks.outcomes.continuous import KINDS, Continuous
from torchlong.blocks.outcomes.custom import Custom, NoiseLaw
from torchlong.blocks.outcomes.distribution import Distribution
from torchlong.blocks.outcomes.measurements import Measurements, combined_limits
from torchlong.blocks.outcomes.ordinal import Ordinal
from torchlong.blocks.outcomes.serial import Serial
from torchlong.data.cohort import Cohort
from torchlong.data.covariates import level_of
from torchlong.errors import InputError
from torchlong.messages import counted, some, warn
from torchlong.model.parameters import tensor
from torchlong.recipes.family import described
from torchlong.recipes.options import CommonOptions, NumberOptions
from torchlong.recipes.serial import SERIAL
from torchlong.sampler.protocol import Values
from torchlong.validation import check_choice

LEAST_NOISE = 1e-4
"""A floor on Gaussian noise, in standard deviations of the values, for data that have none."""

_UNBOUNDED = (-math.inf, math.inf)
_MOST_LEVELS = 100
_ANCHORS = (0.2, 0.8)  # the quantiles near which two thresholds are held


def noise_settings(model: NumberOptions, cohort: Cohort) -> dict[str, Any]:
    """A run's entries for any noise but the plain Gaussian.

    ``laws`` holds each feature's ``law``; any ``censor`` limits that the user gave, and
    ``detection`` limits that cells showed; and for an ordinal one its ``levels``, its ``anchors``,
    and the levels' ``names`` if they were words. ``noise_law`` describes the user's own.
    """
    features, law = list(cohort.numbers), model._own_law
    limits = {k: _limits(k, x) for k, x in _by_feature(model.censor, "censor", features).items()}
    kinds, censored = law_names(model, features), bool(limits) or cohort.censored is not None
    own = {"noise_law": described(law)} if law else {}
    if law and censored and not law._has_tails:
        raise InputError(
            f"Censored values need the probability of a tail, and {type(law).__name__} has no "
            "method log_tail. Write that, or leave out censor and any cell such as <8."
        )
    if not censored and set(kinds.values()) <= {"gaussian", "own"}:
        return own
    if (
        model.noise == "shared"
        and len(features) > 1
        and (len(set(kinds.values())) > 1 or "ordinal" in kinds.values())
    ):
        raise InputError(
            "Shared noise needs one distribution for all the features, and not the ordinal one. "
            "Use --noise per-feature (in Python, noise='per-feature')."
        )
    sides = np.zeros((len(cohort), len(features))) if cohort.censored is None else cohort.censored
    entries = {
        name: _entry(name, kinds[name], limits.get(name), values, marks)
        for (name, values), marks in zip(cohort.numbers.items(), sides.T, strict=True)
    }
    for name, words in cohort.levels.items():
        if "levels" in entries[name]:
            entries[name]["names"] = [words[int(number)] for number in entries[name]["levels"]]
    return own | {"laws": entries, "linked": model._is_linked}


def law_names(model: CommonOptions, features: list[str]) -> dict[str, str]:
    if model._own_law:
        return dict.fromkeys(features, "own")
    given = _by_feature(model.noise_law, "noise_law", features)
    for kind in given.values():
        check_choice("noise distribution", str(kind), (*KINDS, "ordinal"))
    return dict.fromkeys(features, "gaussian") | given


def measurements(
    settings: dict[str, Any],
    features: Sequence[str],
    law: NoiseLaw | None,
    constants: Values | None = None,
    units: Tensor | None = None,
    weights: Tensor | None = None,
) -> Measurements:
    """With no ``constants``, it serves only to read values. The rest are as a family has them."""
    _check_own(settings, law)
    ones = tensor(np.ones(len(features)))
    sizes = constants or {"spreads": ones, "medians": ones, "visits": ones}
    spreads, units = sizes["spreads"], ones if units is None else units
    entries = [settings.get("laws", {}).get(name, {"law": "gaussian"}) for name in features]
    censor, detection = (_stored_limits(entries, key) for key in ("censor", "detection"))
    limits, shared = combined_limits(censor, detection), settings.get("noise") == "shared"
    groups = dict[str, Distribution]()
    if law:
        groups["own"] = Custom(law, [*range(len(features))], limits, shared, units)
    for kind in () if law else KINDS:
        if own := [k for k, entry in enumerate(entries) if entry["law"] == kind]:
            groups[kind] = Continuous(
                kind,
                [features[k] for k in own],
                own,
                limits[:, own],
                shared,
                settings.get("linked", False),
                units[own],
                sizes["medians"][own],
                spreads.new_tensor(
                    [settings.get("range", {}).get(features[k], [0])[0] for k in own]
                ),
                (sizes["visits"] * (LEAST_NOISE * spreads).square())[own],
                None if weights is None else weights[own],
            )
    for k, (name, entry) in enumerate(zip(features, entries, strict=True)):
        if entry["law"] == "ordinal":
            names = entry.get("names") or [level_of(float(x)) for x in entry["levels"]]
            levels = np.array(entry["levels"], float)
            groups[f"ordinal_{k + 1}"] = Ordinal(name, [k], levels, names, entry["anchors"])
    censored = any("censor" in entry or "detection" in entry for entry in entries)
    serial = None
    if chosen := settings.get(SERIAL):
        columns = [features.index(name) for name in chosen["features"]]
        serial = Serial(
            features, columns, chosen["nugget"], shared, spreads.new_tensor(chosen["gap"])
        )
    return Measurements(features, groups, censor, detection, spreads, censored, serial)


def _check_own(settings: dict[str, Any], law: NoiseLaw | None) -> None:
    if not isinstance(law, NoiseLaw | None):
        raise InputError(f"noise_law must be an instance of a torchlong.NoiseLaw, not {law!r}.")
    wanted, given = settings.get("noise_law"), law and described(law)
    if wanted != given:
        kind = "built-in noise distributions" if "laws" in settings else "Gaussian noise"
        raise InputError(
            f"This run has a noise distribution of your own, and not {given or 'Gaussian noise'}. "
            f"A run holds no code, so open it in Python with load(folder, noise_law={wanted})."
            if wanted
            else f"This run has {kind}. Leave out noise_law."
        )


def _stored_limits(entries: list[dict[str, Any]], key: str) -> np.ndarray:
    """``(2, features)``, infinite where there are none."""
    given = np.array([entry.get(key, [None, None]) for entry in entries], float).T
    return np.where(np.isnan(given), [[-np.inf], [np.inf]], given)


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
