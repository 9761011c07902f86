"""The ranges of bounded scores."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError

Ranges = Mapping[str, tuple[float, float]] | Sequence[str] | str | None

UNIT_RANGE = (0.0, 1.0)
"""That of a score which was given none."""

# How far past its bounds, as a share of its range, noise may carry a score: often, and ever.
_OFTEN, _EVER = 0.3, 1.0


def check_ranges(ranges: dict[str, tuple[float, float]], cohort: Cohort, gaussian: bool) -> None:
    """Against the scores' values.

    They bound the curves. Noise that is not ``gaussian`` may carry many values far past them.
    """
    problems = []
    for name, (start, end) in ranges.items():
        values = cohort.numbers[name]
        excess = np.abs((values - start) / (end - start) - 0.5) - 0.5
        often = np.nanquantile(excess, 0.98 if gaussian else 0.5) > _OFTEN
        if not often and (np.nanmax(excess) <= _EVER or not gaussian):
            continue
        if often or ranges[name] is UNIT_RANGE:
            problems.append(
                f"{name!r} runs from {np.nanmin(values):g} to {np.nanmax(values):g}, well outside "
                f"{start:g} to {end:g}. Say where it starts and ends with --range {name}=START:END "
                f"(in Python, range={{{name!r}: (START, END)}}); 30:0 is a score that falls."
            )
        else:
            visit = int(np.nanargmax(excess))
            problems.append(
                f"{name!r} is {values[visit]:g} for {cohort.describe(visit)}, far outside "
                f"{start:g}:{end:g}. If that means missing, leave the cell empty."
            )
    if problems:
        raise InputError("\n".join(problems))


def named_ranges(given: Ranges, features: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Those that were given, under the features' own spelling."""
    own = {name.casefold(): name for name in features}
    ranges = {k if k in features else own.get(k.casefold(), k): v for k, v in _parse(given).items()}
    for name in ranges.keys() - set(features):
        raise InputError(
            f"There is a range for {name!r}, but the features are {', '.join(features)}."
        )
    return ranges


def _parse(given: Ranges) -> dict[str, tuple[float, float]]:
    entries: list[tuple[str, object]] = []
    if isinstance(given, Mapping):
        entries = list(given.items())
    else:
        for text in [given] if isinstance(given, str) else given or []:
            name, _, ends = str(text).rpartition("=")
            entries.append((name.strip() or ends, ends))
    ranges = {}
    for name, pair in entries:
        try:
            start, end = map(float, re.split(":", pair) if isinstance(pair, str) else pair)  # type: ignore[call-overload]
        except (TypeError, ValueError):
            start = end = math.nan
        if not math.isfinite(end - start) or start == end or name in ranges:
            raise InputError(
                f"The range {pair!r} of {name!r} is not understood. Give each score one range "
                "of two different numbers, as in MMSE=30:0."
            )
        ranges[name] = (start, end)
    return ranges
