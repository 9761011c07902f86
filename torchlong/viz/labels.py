"""The words on pictures: units, and the user's own names made safe to draw."""

import math

import numpy as np
import pandas as pd

from torchlong.inference.results import Result
from torchlong.io.tables import names

_POWERS = {1: "", 2: "²", 3: "³", 4: "⁴"}

MOST_FEATURES = 8
"""That a report puts in words."""


def time_unit(result: Result) -> str | None:
    """As given, or as the column's name tells. An age is in years, if it is of an adult's size."""
    if given := result.settings.get("time_unit"):
        return given
    first, plus, _ = result.columns.time.partition("+")  # a sum is in the unit of its age
    name = names.plain(first)
    if name in names.STUDY_DAY:
        return "days"
    for unit in ("year", "month", "week", "day"):
        if unit in name and "log" not in name:
            return unit + "s"
    is_adult = name in names.AGE and 30 < result.visits["time"].median() < 100
    return "years" if plus or is_adult else None


def times(result: Result) -> str:
    """What follows a duration's number."""
    return time_unit(result) or f"units of {result.columns.time}"


def per_time(result: Result) -> str:
    unit = time_unit(result)
    return f"per {unit.removesuffix('s') or unit}" if unit else f"per unit of {result.columns.time}"


def length(result: Result, power: int = 1) -> str:
    return result.settings.get("length_unit", "mesh units") + _POWERS[power]


def rate_unit(result: Result, power: int = 1) -> str:
    return f"{length(result, power)} {per_time(result)}"


def round_below(most: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that is no more."""
    power = 10.0 ** math.floor(math.log10(most))
    return max(x * power for x in (1, 2, 5) if x * power <= most * (1 + 1e-9))


def volume(dimension: int) -> str:
    return "volume" if dimension == 3 else "area"


def time_axis(result: Result, name: str | None = None) -> str:
    name, unit = name or result.columns.time, time_unit(result)
    return name if not unit or unit.removesuffix("s") in name.casefold() else f"{name} ({unit})"


def when(result: Result, age: float, digits: int | None = None) -> str:
    """Such as "age 71.5" or "time 300 days". By default the digits suit the data's span."""
    name, unit = result.columns.time, time_unit(result)
    digits = decimals(float(np.ptp(result.ages(2)))) if digits is None else digits
    obvious = time_axis(result) == name or (unit == "years" and names.plain(name) in names.AGE)
    return f"{name} {age:.{digits}f}" + f" {unit}" * (not obvious)


def decimals(span: float) -> int:
    """Enough to tell apart a few dozen values across a span."""
    return max(0, 1 - math.floor(math.log10(span / 2.5))) if span > 0 else 2


def number(value: float, digits: int = 3) -> str:
    """To so many significant digits, with an exponent only where it is very large or small."""
    if not math.isfinite(value):
        return "–"
    size = math.floor(math.log10(abs(value))) if value else digits - 1
    text = f"{value:,.{max(0, digits - 1 - size)}f}" if -5 < size < 9 else f"{value:.{digits - 1}e}"
    return text.replace("-", "−")


def drawn(text: object, most: int = 200) -> str:
    """Cut short, and with nothing that matplotlib or VTK would take for mathematics."""
    plain = "".join(x if x.isprintable() or x == "\n" else " " for x in str(text))
    return short(plain, most).replace("$", r"\$")


def short(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def scale(result: Result, feature: str) -> str:
    """What a feature's curve is of."""
    scores = result.of_scores
    return feature if scores.has_shapes else scores.model.noise.scale_of(feature)


def estimate(table: pd.DataFrame, name: str, unit: str, decimals: int | None = None) -> str:
    """A row of the table of parameters, with its interval."""

    def spelt(x: float) -> str:
        return number(x) if decimals is None else f"{x:.{decimals}f}".replace("-", "−")

    value, _, low, high = table.loc[name]
    interval = f" ({spelt(low)} to {spelt(high)})" if np.isfinite(low) else ""
    return f"{spelt(value)} {unit}".strip() + interval
