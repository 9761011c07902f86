"""Visits' names that say when they were due: ``bl``, ``m06``, ``ses-M12``, ``Week 4``."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from torchlong.io.tables.dates import DAYS_PER_YEAR

DAYS = {"years": DAYS_PER_YEAR, "months": DAYS_PER_YEAR / 12, "weeks": 7.0, "days": 1.0}

_LIFE = 150 * DAYS_PER_YEAR  # so Y2010 is no time since baseline
_UNIT = r"y(?:(?:ea)?rs?)?|m(?:o|(?:on)?ths?)?|w(?:(?:ee)?ks?)?|d(?:ays?)?"
_NUMBER = r"\d+(?:\.\d+)?"
CODE = rf"bl|baseline|(?:{_UNIT})[ _-]?{_NUMBER}|{_NUMBER}[ _-]?(?:{_UNIT})"
"""A pattern, to be matched in any letter case."""

_WHOLE = re.compile(rf"(?:ses-)?({CODE})(?:[ _](?:visit|follow[ _-]?up))?(?:_arm_\d+)?", re.I)


class Due(NamedTuple):
    """The baseline has no unit."""

    days: float
    unit: str | None


def due(text: str) -> Due | None:
    if not (match := _WHOLE.fullmatch(text)):
        return None
    code = match[1].lower()
    if not (number := re.search(_NUMBER, code)):
        return Due(0.0, None)
    unit = next(x for x in DAYS if x[0] == re.sub("[^a-z]", "", code)[0])
    days = float(number[0]) * DAYS[unit]
    return Due(days, unit) if days < _LIFE else None


def are_waves(codes: Iterable[str]) -> bool:
    """Whether they count on, as W1, W2, W3 do. Those are seldom weeks."""
    found = [re.fullmatch(r"(?:ses-)?w[ _-]?(\d+)", x, re.I) for x in codes if (due(x) or [0])[0]]
    numbers = {int(match[1]) for match in found if match}
    return all(found) and len(numbers) > 1 and numbers == {*range(1, len(numbers) + 1)}
