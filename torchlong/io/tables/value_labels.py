"""The labels that Stata, SPSS and R give to a column's values."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchlong.data.missing_words import UNANSWERED
from torchlong.io.tables.reading import Reading, listed
from torchlong.io.tables.table import Table, text_of

_OUTCOME = re.compile(r"(?i)(no response|declined)\b")  # or else the lack of an answer
_STATUS = re.compile(r"(?i)dead|death|died|deceased|alive|living|surviv|censor|event")


def with_labels(table: Table, labels: Mapping[str, Mapping[Any, str]], reading: Reading) -> Table:
    """A label makes no value missing, unless the user names it.

    A code such as -9 for "Refused" is no number either, so its cell gets the label as its text.
    """
    cells, categories = table.cells.copy(), {}
    missing = {word.casefold() for word in listed(reading.missing)}
    for name, given in labels.items():
        words = {code: label.replace(",", "").strip() for code, label in given.items()}
        named = [x for x in words if {text_of(x), words[x].casefold()} & missing]
        cells[name] = cells[name].mask(cells[name].isin(named)).infer_objects()
        if cells[name].dtype.kind not in "iuf":
            continue
        seen = set(cells[name].dropna())
        if texts := {code: words[code] for code in _off_the_scale(seen, words)}:
            cells[name] = cells[name].astype(object).replace(texts)
        # Nought and one serve as they are, unless their labels say which is an event.
        if seen <= given.keys() and (
            seen - {0, 1, *texts} or _STATUS.search(" ".join(words.values()))
        ):
            categories[name] = {texts.get(x, x): given[x].strip() for x in sorted(seen)}
    return replace(table, cells=cells, categories=categories)


def _off_the_scale(seen: set[float], words: Mapping[float, str]) -> list[float]:
    """Of the codes whose labels may mean missing, those that are no step of the column's scale."""
    outcomes = {x for x in words if _OUTCOME.match(words[x])}
    unclear = outcomes | {x for x in words if UNANSWERED.fullmatch(words[x])}
    scale = [0, *(x for x in {*seen, *words} - unclear if not isinstance(x, str))]
    steps = unclear if seen <= words.keys() else outcomes
    return [x for x in unclear & seen if x not in steps or not min(scale) <= x <= max(scale) + 1]
