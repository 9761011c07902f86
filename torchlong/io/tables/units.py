"""The columns that state the unit of another, row by row."""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from torchlong.errors import InputError
from torchlong.io.tables import names
from torchlong.io.tables.numbers import Numbers
from torchlong.io.tables.reading import Reading
from torchlong.io.tables.table import Table

_OF_UNITS = re.compile(r"(.*?)(?:units?(?:ofmeasure\w*|label)?|uom)|units?(?:of)?(.+)|(..+)u")
_USUAL = re.compile(
    r".*[%°].*|.*(g|mol|[lum\d]|eq|cell|beat)s?/.+|([kcdmun]?(g|m|l|mol|s|pa)|cc|lb|oz|ft|st(one)?"
    r"|in(che?)?|[cf]|mmhg|sec|min|point|percent|z|\w*(gram|meter|metre|liter|litre))[23]?"
)
_SHARED = re.compile("|result|value|score|measure(ment)?|name|label|(source|concept).*")
_SYNONYMS = {"kilogram": "kg", "pound": "lb", "centimeter": "cm", "iu/l": "u/l"}


def unit_of(table: Table, column: str, rows: np.ndarray, feature: str | None) -> str | None:
    """The one unit of a column in those rows, if any is stated. ``feature`` is what they hold."""
    for name in _columns_of_units(table, column, feature is not None):
        texts = table.texts(name)
        own = np.flatnonzero(rows & ~Numbers(table, Reading()).gaps(name))[::-1]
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


def may_state_units(table: Table) -> bool:
    """By the names of its columns alone. Most tables do not, and their cells need no look."""
    return bool(_candidates((*table.cells.columns,)))


def spelling(unit: str) -> str:
    """One for kg, KG and kgs, and for µg and ug."""
    text = unicodedata.normalize("NFKC", unit).casefold().replace("μ", "u")
    return _SYNONYMS.get(text := re.sub(r"[\s.^_-]|(?<=\w\w)s$", "", text), text)


def _columns_of_units(table: Table, column: str, is_feature: bool) -> Iterator[str]:
    """``weight_unit``, ``AVALU`` and ``LBSTRESU`` belong to one column; ``unit`` to any feature.

    A ward is a unit too, and ``alcohol_units`` a measure, so their cells are looked at as well.
    """
    own = names.stem(column)
    for name, owner in _candidates((*table.cells.columns,)):
        # wt is short for weight, and the analysis value is the standardised result.
        short = owner[:1] == own[:1] and re.match(".*?".join(owner), own)
        if name == column or not (
            short
            or (is_feature and _SHARED.fullmatch(owner))
            or (own, owner[-5:]) == ("aval", "stres")
        ):
            continue
        kinds = {*map(spelling, table.texts(name))} - {"", "na"}
        coded = "unit" in name.lower() and short and kinds <= {*"0123"}
        usual = 2 * sum(bool(_USUAL.fullmatch(x)) for x in kinds) >= len(kinds)
        worded = not any(re.fullmatch(r"[\d,]+", x) for x in kinds)
        if coded or (worded and (usual or own.startswith(owner or "?") or names.is_value(column))):
            yield name


@lru_cache(maxsize=8)
def _candidates(columns: tuple[str, ...]) -> list[tuple[str, str]]:
    """Each with what its name says that it is the unit of."""
    forms = ((x, form) for x in columns if (form := _OF_UNITS.fullmatch(names.stem(x))))
    return [(x, "".join(form.groups(""))) for x, form in forms if columns.count(x) == 1]
