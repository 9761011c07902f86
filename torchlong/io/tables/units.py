"""The columns that state the unit of another, row by row."""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from torchlong.errors import InputError
from torchlong.io.tables import names
from torchlong.io.tables.table import Table

_OF_UNITS = re.compile(r"(.*?)(?:units?(?:ofmeasure\w*)?|uom)|units?(?:of)?(.+)|(.+)u")
_USUAL = re.compile(
    r".*[/%°].*|([kcdmun]?(g|m|l|mol|s|pa)|cc|lb|oz|ft|st|in|inches|[cf]|mmhg|sec|min|point|pound"
    r"|percent|z|\w*(gram|meter|metre|liter|litre)|celsius|fahrenheit)s?\^?[23]?"
)


def unit_of(table: Table, column: str, rows: np.ndarray, feature: str | None) -> str | None:
    """The one unit of a column in those rows, if any is stated. ``feature`` is what they hold."""
    for name in _columns_of_units(table, column, feature is not None):
        texts = table.texts(name)
        own = np.flatnonzero(rows & (texts != ""))[::-1]
        firsts = sorted({spelling(texts[row]): row for row in own}.values())
        if len(firsts) > 1:
            first, second = firsts[:2]
            raise InputError(
                f"{table.place(second, name)}: {feature or column!r} is in {texts[second]!r}, but "
                f"in {texts[first]!r} on {table.noun} {table.cells.index[first]}. Convert its "
                "values to one unit."
            )
        if firsts:
            return str(texts[firsts[0]])
    return None


def spelling(unit: str) -> str:
    """One for kg, KG and kgs, and for µg and ug."""
    text = unicodedata.normalize("NFKC", unit).casefold().replace("μ", "u")
    return re.sub(r"[\s.^_-]|(?<=\w\w)s$", "", text)


def _columns_of_units(table: Table, column: str, is_feature: bool) -> Iterator[str]:
    """``weight_unit``, ``AVALU`` and ``LBSTRESU`` belong to one column; ``unit`` to any feature.

    A ward is a unit too, and ``alcohol_units`` a measure, so their cells are looked at as well.
    """
    own = re.sub("(?<=stres)[nc]$", "", names.stem(column))
    for name, owner, affix in _candidates((*table.cells.columns,)):
        kinds = {*map(spelling, table.texts(name))} - {""} if owner in (own, None) else {"0"}
        worded = not any(re.fullmatch(r"[\d,]+", kind) for kind in kinds)
        usual = any(map(_USUAL.fullmatch, kinds)) or names.is_value(column)
        if (worded or affix == "unit") if owner == own else (is_feature and worded and usual):
            yield name


@lru_cache(maxsize=8)
def _candidates(columns: tuple[str, ...]) -> list[tuple[str, str | None, str]]:
    """Each with the column that it belongs to, if the table has that, and the rest of its name."""
    owners = {re.sub("(?<=stres)[nc]$", "", names.stem(name)) for name in columns}
    forms = ((x, form) for x in columns if (form := _OF_UNITS.fullmatch(names.stem(x))))
    parts = ((x, "".join(form.groups("")), form) for x, form in forms if columns.count(x) == 1)
    return [
        (name, owner if owner and owner in owners else None, form[0].replace(owner, "", 1))
        for name, owner, form in parts
        if owner in owners or not form[3]
    ]
