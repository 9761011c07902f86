"""The report's rates by group."""

from typing import NamedTuple

import pandas as pd

from torchlong.shapes import groups
from torchlong.shapes.groups import Groups
from torchlong.shapes.results import ShapeResult
from torchlong.viz.studies import adds_to_contrasts, adjustment, fitted_groups, shown

_LEVEL, _MOST = 0.95, 4


class GroupSection(NamedTuple):
    """``shown`` are the rates, the contrasts and the tests, as text."""

    groups: Groups
    adjustment: str
    table: pd.DataFrame
    shown: list[pd.DataFrame]


def group_sections(result: ShapeResult) -> list[GroupSection]:
    sections = []
    for own, means in fitted_groups(result)[:_MOST]:
        tables = [make(own, means, _LEVEL) for make in (groups.rate_table, groups.contrast_table)]
        if adds_to_contrasts(own, tests := groups.factor_tests(own, means)):
            tables.append(tests)
        as_text = [shown(result, x, own.name) for x in tables]
        sections.append(GroupSection(own, adjustment(own), tables[0], as_text))
    return sections
